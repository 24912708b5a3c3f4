// The letter's Algorithm 2: Gauss-Seidel sweeps on Psi s = H^H r that keep the residual r - H s.
#pragma once

#include "equalization/columns.h"
#include "simd/elementary.h"

namespace afdm {

template <class T>
struct MrcTdJob {
  Reception<T> rx;
  Index num_iter;
  const T* tol;  // [batch]
  std::complex<T>* s;
  T* sweeps;  // The number of sweeps that each frame took.

  Index NumItems() const { return NumGroups<T>(rx.batch); }

  class Worker {
   public:
    explicit Worker(const MrcTdJob& job)
        : job_(job), rx_(job.rx), columns_(rx_), s_(rx_.n), inverse_(rx_.n), energy_(rx_.q + 1) {}

    void Run(Index item) {
      const Group group = GroupAt<T>(item, rx_.batch);
      no_ = rx_.Noise(group);
      columns_.Start(group);
      Prepare();
      Ints<T> running = no_ == no_;
      Vec<T> sweeps{}, tol;
      Gather(job_.tol, 1, group, 1, &tol);
      for (Index k = 0; k < job_.num_iter && Any(running); ++k) {
        sweeps = running ? sweeps + T(1) : sweeps;
        running &= ~(Sweep(running) < tol * tol);
      }
      Scatter(s_.data(), rx_.n, job_.s, rx_.n, group);
      Scatter(&sweeps, 1, job_.sweeps, 1, group);
    }

   private:
    // Lines 1 and 5 of Algorithm 2. It also lists the delays whose taps are not all zero.
    void Prepare() {
      for (Index l = 0; l <= rx_.q; ++l) energy_[l] = Vec<T>{};
      for (Index j = 0; j < rx_.n; ++j) {
        columns_.LoadColumn(j);
        Vec<T> d = no_;
        for (Index l = 0; l <= rx_.q; ++l) {
          const Vec<T> power = columns_.band[j][l].Norm();
          d += power, energy_[l] += power;
        }
        inverse_[j] = T(1) / d, s_[j] = Complex<T>{};
      }
      delays_.clear();
      for (Index l = 0; l <= rx_.q; ++l)
        if (Any(energy_[l] != T(0))) delays_.push_back(l);
    }

    // Lines 3 to 10. Returns the squared norm of the change. Lanes that have stopped do not change.
    Vec<T> Sweep(Ints<T> running) {
      const Index n = rx_.n, wrap = rx_.cyclic ? n : n + rx_.q;
      Complex<T>* residual = columns_.r.data();
      Vec<T> change{};
      for (Index j = 0; j < n; ++j) {
        const Complex<T>* column = columns_.band[j];
        const auto row = [&](Index l) -> Complex<T>& {
          return residual[j + l < wrap ? j + l : j + l - wrap];
        };
        Complex<T> g = s_[j] * -no_;
        for (Index l : delays_) g = g + column[l].Conj() * row(l);
        const Complex<T> step = Select<T>(running, g * inverse_[j], Complex<T>{}), back = -step;
        for (Index l : delays_) row(l).Add(column[l], back);
        s_[j] = s_[j] + step;
        change += step.Norm();
      }
      return change;
    }

    const MrcTdJob& job_;
    const Reception<T>& rx_;
    Columns<T> columns_;
    Complexes<T> s_;
    Reals<T> inverse_, energy_;
    std::vector<Index> delays_;
    Vec<T> no_{};
  };
};

}  // namespace afdm
