// The letter's Algorithm 2 for several antennas: each sample is combined over all receive antennas.
#pragma once

#include "equalization/columns.h"

namespace afdm {

template <class T>
struct AntennaMrcJob {
  Reception<T> rx;
  Index num_iter;
  const T* tol;        // [batch]
  std::complex<T>* s;  // [batch, n, num_tx]
  T* sweeps;           // The number of sweeps that each frame took.

  Index NumItems() const { return NumGroups<T>(rx.batch); }

  class Worker {
   public:
    explicit Worker(const AntennaMrcJob& job)
        : job_(job), rx_(job.rx), tx_(rx_.num_tx), s_(rx_.n * tx_), inverse_(rx_.n * tx_) {
      for (Index pair = 0; pair < rx_.num_rx * tx_; ++pair)
        pairs_.emplace_back(rx_.Pair(pair / tx_, pair % tx_));
    }

    void Run(Index item) {
      const Group group = GroupAt<T>(item, rx_.batch);
      no_ = rx_.Noise(group);
      Prepare(group);
      Ints<T> running = no_ == no_;
      Vec<T> sweeps{}, tol;
      Gather(job_.tol, 1, group, 1, &tol);
      for (Index k = 0; k < job_.num_iter && Any(running); ++k) {
        sweeps = running ? sweeps + T(1) : sweeps;
        running &= ~(Sweep(running) < tol * tol);
      }
      Scatter(s_.data(), s_.size(), job_.s, s_.size(), group);
      Scatter(&sweeps, 1, job_.sweeps, 1, group);
    }

   private:
    // Lines 1 and 5 of Algorithm 2.
    void Prepare(Group group) {
      for (Index u = 0; u < rx_.n * tx_; ++u) inverse_[u] = no_, s_[u] = Complex<T>{};
      for (Index pair = 0; pair < Index(pairs_.size()); ++pair) {
        pairs_[pair].Start(group);
        for (Index j = 0; j < rx_.n; ++j) {
          pairs_[pair].LoadColumn(j);
          for (Index l = 0; l <= rx_.q; ++l)
            inverse_[j * tx_ + pair % tx_] += pairs_[pair].band[j][l].Norm();
        }
      }
      for (Index u = 0; u < rx_.n * tx_; ++u) inverse_[u] = T(1) / inverse_[u];
    }

    // visit(tap, residual) for each entry of the column of sample j and antenna a.
    template <class Visit>
    AFDM_INLINE void ForColumn(Index j, Index a, Visit visit) {
      const Index wrap = rx_.cyclic ? rx_.n : rx_.n + rx_.q;
      for (Index i = 0; i < rx_.num_rx; ++i) {
        const Complex<T>* column = pairs_[i * tx_ + a].band[j];
        Complex<T>* residual = pairs_[i * tx_].r.data();
        for (Index l = 0; l <= rx_.q; ++l)
          visit(column[l], residual[j + l < wrap ? j + l : j + l - wrap]);
      }
    }

    // Lines 3 to 10. Returns the squared norm of the change. Lanes that have stopped do not change.
    Vec<T> Sweep(Ints<T> running) {
      Vec<T> change{};
      for (Index j = 0, u = 0; j < rx_.n; ++j)
        for (Index a = 0; a < tx_; ++a, ++u) {
          Complex<T> g = s_[u] * -no_;
          ForColumn(j, a,
                    [&](const Complex<T>& tap, Complex<T>& rest) { g = g + tap.Conj() * rest; });
          const Complex<T> step = Select<T>(running, g * inverse_[u], Complex<T>{});
          ForColumn(j, a,
                    [&](const Complex<T>& tap, Complex<T>& rest) { rest.Subtract(tap, step); });
          s_[u] = s_[u] + step;
          change += step.Norm();
        }
      return change;
    }

    const AntennaMrcJob& job_;
    const Reception<T>& rx_;
    const Index tx_;
    std::vector<Columns<T>> pairs_;
    Complexes<T> s_;
    Reals<T> inverse_;
    Vec<T> no_{};
  };
};

}  // namespace afdm
