// Conditions the MMSE estimate on symbols that are known to be zero. covariance.py has the steps.
#pragma once

#include "equalization/covariance.h"
#include "modulation/transform.h"

namespace afdm {

template <class T, class Equations>
struct KnownZerosJob {
  Reception<T> rx;
  Fourier<T> modulator, demodulator;
  Index count, steps;         // If they are equal, each step uses one known symbol.
  const std::int32_t* known;  // [count]
  const std::complex<T>* x;   // [batch, tx n]
  std::complex<T>* x_out;
  T* reduction;  // The decrease of each symbol's error variance.

  Index NumItems() const { return NumGroups<T>(rx.batch); }

  class Worker {
   public:
    explicit Worker(const KnownZerosJob& job)
        : job_(job),
          size_(job.rx.n * job.rx.num_tx),
          covariance_(job.rx),
          x_(size_),
          probe_(job.count),
          work_(job.rx.n),
          columns_(job.steps * size_),
          reduction_(size_) {}

    void Run(Index item) {
      const Group group = GroupAt<T>(item, job_.rx.batch);
      Read(group);
      for (Index step = 0; step < job_.steps; ++step) {
        ChooseProbe(step);
        Condition(step);
      }
      Scatter(x_.data(), size_, job_.x_out, size_, group);
      Scatter(&reduction_[0], size_, job_.reduction, size_, group);
    }

   protected:
    struct Learnt {
      Complex<T> surprise;
      Vec<T> scale;
    };

    void Read(Group group) {
      covariance_.Start(group);
      Gather(job_.x, size_, group, size_, x_.data());
      for (Index i = 0; i < size_; ++i) reduction_[i] = Vec<T>{};
    }

    // Sets the probe, the combination of the known symbols from first_ to last_ that this step
    // uses. Returns the factor that normalised the probe.
    Vec<T> ChooseProbe(Index step) {
      if (job_.steps == job_.count) {
        first_ = step, last_ = step + 1, probe_[step] = Splat(std::complex<T>(1));
        return Splat(T(1));
      }
      first_ = 0, last_ = job_.count;
      Vec<T> energy = Splat(kTiny<T>);
      for (Index i = 0; i < last_; ++i) energy += x_[job_.known[i]].Norm();
      const Vec<T> scale = T(1) / Sqrt<T>(energy);
      for (Index i = 0; i < last_; ++i) probe_[i] = x_[job_.known[i]] * scale;
      return scale;
    }

    Complex<T> Project(const Complex<T>* v) const {
      Complex<T> sum{};
      for (Index i = first_; i < last_; ++i) sum.AddConj(probe_[i], v[job_.known[i]]);
      return sum;
    }

    void Transform(const Fourier<T>& fourier, Complex<T>* v) {
      for (Index a = 0; a < job_.rx.num_tx; ++a) fourier.Apply(v + a * job_.rx.n, work_.data());
    }

    Learnt Condition(Index step) {
      Complex<T>* u = &columns_[step * size_];
      std::fill(u, u + size_, Complex<T>{});
      for (Index i = first_; i < last_; ++i) u[job_.known[i]] = probe_[i];
      Transform(job_.modulator, u), covariance_.Apply(u), Transform(job_.demodulator, u);
      const Vec<T> least = Project(u).re * (64 * std::numeric_limits<T>::epsilon());
      for (const Complex<T>* earlier = columns_.data(); earlier < u; earlier += size_) {
        const Complex<T> share = Project(earlier).Conj();
        for (Index i = 0; i < size_; ++i) u[i].Subtract(earlier[i], share);
      }
      const Vec<T> variance = Project(u).re;
      const Vec<T> scale = variance > least + kTiny<T> ? T(1) / Sqrt<T>(variance) : Vec<T>{};
      const Complex<T> surprise = Project(x_.data()) * scale;
      for (Index i = 0; i < size_; ++i) {
        u[i] = u[i] * scale;
        x_[i].Subtract(u[i], surprise), reduction_[i] += u[i].Norm();
      }
      return {surprise, scale};
    }

    const KnownZerosJob& job_;
    const Index size_;
    Covariance<T, Equations> covariance_;
    Complexes<T> x_, probe_, work_, columns_;
    Reals<T> reduction_;
    Index first_ = 0, last_ = 0;
  };
};

}  // namespace afdm
