// The letter's Algorithm 1, s = Psi^-1 H^H r with Psi = H^H H + no I, and its error covariance.
#pragma once

#include <optional>

#include "equalization/lags.h"
#include "equalization/normal_equations.h"
#include "modulation/transform.h"

namespace afdm {

template <class T, class Equations = NormalEquations<T>>
struct BandedMmseJob {
  Reception<T> rx;
  // If `stride` is 0, error[a] is the mean diagonal of C = no Psi^-1 for stream a. Otherwise
  // `error` holds the lag sums of C: error[d + b % stride] sums pre[a] C(a, b) conj(pre[b]) over
  // the lower triangle, for the lags d = a - b (mod n) that are multiples of `stride`. Entries on
  // the diagonal count half.
  Index stride;
  const std::complex<T>* pre;
  std::complex<T>*s, *error;
  std::optional<Fourier<T>> fourier;  // Demodulates s while it is still in the lanes.

  Index NumItems() const { return NumGroups<T>(rx.batch); }

  class Worker {
   public:
    explicit Worker(const BandedMmseJob& job)
        : job_(job),
          system_(job.rx),
          traces_(job.rx.num_tx),
          inverse_(job.stride ? system_.n : 0, job.stride ? system_.w : 0) {
      if (job.stride) lags_.emplace(system_.time, system_.w, job.stride);
    }

    void Run(Index item) {
      const Group group = GroupAt<T>(item, job_.rx.batch);
      const Index n = system_.n;
      Band<T>& factor = system_.Factor(group);
      Band<T>& inverse = job_.stride ? inverse_ : factor;
      const auto& fourier = job_.fourier;
      Complex<T>* s = system_.Spare();
      const Index streams = traces_.size();
      std::fill(traces_.begin(), traces_.end(), Complex<T>{});
      for (Index p = n - 1, a = streams - 1; p >= 0; --p, a = (a ? a : streams) - 1) {
        traces_[a].re += system_.Substitute(factor[p], inverse[p], p);
        const Index j = system_.time[p];
        s[j] = fourier ? fourier->Prepare(j, system_.Solution()[p]) : system_.Solution()[p];
      }
      fourier ? fourier->Finish(s, job_.s, group) : Scatter(s, n, job_.s, n, group);
      if (lags_) {
        for (Index p = 0; p < n; ++p)
          lags_->weights[p] = Splat(job_.pre[system_.time[p]]) * Sqrt<T>(system_.loading[p]);
        lags_->Run(factor, inverse);
        Scatter(lags_->sums.data(), n, job_.error, n, group);
      } else {
        for (Complex<T>& trace : traces_) trace.re /= T(job_.rx.n);
        Scatter(traces_.data(), streams, job_.error, streams, group);
      }
    }

   private:
    const BandedMmseJob& job_;
    Equations system_;
    Complexes<T> traces_;
    Band<T> inverse_;
    std::optional<LagSums<T>> lags_;
  };
};

}  // namespace afdm
