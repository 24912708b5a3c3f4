// The letter's Algorithm 1, s = Psi^-1 H^H r with Psi = H^H H + no I, and its error covariance.
#pragma once

#include <optional>

#include "equalization/cholesky.h"
#include "equalization/lags.h"
#include "equalization/narrow_band.h"
#include "equalization/rows.h"
#include "modulation/transform.h"
#include "simd/elementary.h"

namespace afdm {

template <class T>
struct BandedMmseJob {
  Reception<T> rx;
  // With `stride` 0, error[0] is the mean diagonal of C = no Psi^-1. Otherwise, error[d + b %
  // stride] sums pre[a] C(a, b) conj(pre[b]) over the lower triangle, with half the diagonal, for
  // those lags d = a - b (mod n) that are multiples of `stride`.
  Index stride;
  const std::complex<T>* pre;
  std::complex<T>*s, *error;
  std::optional<Fourier<T>> fourier;  // Demodulates s while it is still in the lanes.

  Index NumItems() const { return NumGroups<T>(rx.batch); }

  class Worker {
   public:
    explicit Worker(const BandedMmseJob& job)
        : job_(job),
          rx_(job.rx),
          n_(rx_.n),
          w_(rx_.cyclic ? std::min(2 * rx_.q, n_ - 1) : rx_.q),
          rows_(rx_),
          folded_(rx_.cyclic ? n_ : 0, rx_.cyclic ? w_ : 0),
          inverse_(job.stride ? n_ : 0, job.stride ? w_ : 0),
          solution_(n_ + 2 * w_),
          work_(w_ + 1),
          loading_(n_),
          time_(n_) {
      for (Index j = 0; j < n_; ++j) time_[Position(j)] = j;
      if (job.stride) lags_.emplace(time_, w_, job.stride);
    }

    void Run(Index item) {
      const Group group = GroupAt<T>(item, rx_.batch);
      no_ = rx_.Noise(group);
      rows_.Start(group);
      rx_.cyclic ? FactorCyclic() : FactorLinear();
      Band<T>& factor = rx_.cyclic ? folded_ : rows_.band;
      Band<T>& inverse = job_.stride ? inverse_ : factor;
      const auto& fourier = job_.fourier;
      Complex<T> trace{}, *s = rows_.r.data();
      for (Index p = n_ - 1; p >= 0; --p) {
        if (narrow_.backward) {
          narrow_.backward(factor[p], Solution() + p, inverse[p]);
        } else {
          SubstituteBackward(factor[p], w_, Solution() + p);
          InvertColumn(factor[p], w_, inverse[p], work_.data());
        }
        trace.re += inverse[p][0].re * loading_[p];
        const Index j = time_[p];
        s[j] = fourier ? fourier->Prepare(j, Solution()[p]) : Solution()[p];
      }
      fourier ? fourier->Finish(s, job_.s, group) : Scatter(s, n_, job_.s, n_, group);
      if (lags_) {
        for (Index p = 0; p < n_; ++p)
          lags_->weights[p] = Splat(job_.pre[time_[p]]) * Sqrt<T>(loading_[p]);
        lags_->Run(factor, inverse);
        Scatter(lags_->sums.data(), n_, job_.error, n_, group);
      } else {
        trace.re /= T(n_);
        Scatter(&trace, 1, job_.error, 1, group);
      }
    }

   private:
    // The order 0, n - 1, 1, n - 2, ... turns a band with corners into a band twice as wide.
    Index Position(Index j) const {
      return !rx_.cyclic ? j : 2 * j < n_ ? 2 * j : 2 * (n_ - 1 - j) + 1;
    }

    Complex<T>* Solution() { return solution_.data() + w_; }

    // Step 3: b(j). A column of H runs along a diagonal of its rows.
    AFDM_INLINE void Match(Index j) {
      Solution()[Position(j)] = Dot<true>(rows_.band[j], rx_.q + 2, &rows_.r[j], rx_.q + 1);
    }

    // Step 1: emit(d, (H^H H)(j + d, j)). Row j is not read once d = 0 has been emitted.
    template <class Emit>
    AFDM_INLINE void Correlate(Index j, Emit emit) {
      const Index q = rx_.q;
      const Complex<T>* last = rows_.band[j + q] + q;
      Triangle<true>(last, -q - 2, -1, last, -q - 2, q + 1, emit);
    }

    // Steps 2 and 4.
    AFDM_INLINE void Eliminate(Complex<T>* column, Index p) {
      if (narrow_.from_psi) {
        loading_[p] = narrow_.from_psi(column, nullptr, Solution() + p, no_);
        return;
      }
      loading_[p] = Loading<T>(no_, column[0].re);
      column[0].re += loading_[p];
      FactorColumn(column, w_, loading_[p], work_.data());
      SubstituteForward(column, w_, Solution() + p);
    }

    // One pass: each row of H gives way to a column of Psi, and that to one of L, in place.
    void FactorLinear() {
      for (Index j = 0; j < n_; ++j) {
        rows_.LoadColumn(j);
        Complex<T>* column = rows_.band[j];
        if (narrow_.from_taps) {
          loading_[j] = narrow_.from_taps(column, &rows_.r[j], Solution() + j, no_);
          continue;
        }
        Match(j);
        Correlate(j, [&](Index d, const Complex<T>& psi) { column[d] = psi; });
        Eliminate(column, j);
      }
      std::fill(rows_.band[n_], rows_.band[n_ + w_], Complex<T>{});  // The margin held rows of H.
    }

    void FactorCyclic() {
      rows_.LoadColumn(n_ - 1);
      folded_.Clear();
      for (Index j = 0; j < n_; ++j) {
        Match(j);
        Correlate(j, [&](Index d, const Complex<T>& psi) {
          const Index a = Position(j + d < n_ ? j + d : j + d - n_), b = Position(j);
          Complex<T>& entry = a >= b ? folded_[b][a - b] : folded_[a][b - a];
          entry = entry + (a >= b ? psi : psi.Conj());
        });
      }
      for (Index p = 0; p < n_; ++p) Eliminate(folded_[p], p);
    }

    const BandedMmseJob& job_;
    const Reception<T>& rx_;
    const Index n_, w_;
    const NarrowSteps<T> narrow_ = NarrowSteps<T>::For(w_);
    Rows<T> rows_;
    Band<T> folded_, inverse_;
    Complexes<T> solution_, work_;
    Reals<T> loading_;
    std::vector<Index> time_;
    std::optional<LagSums<T>> lags_;
    Vec<T> no_{};
  };
};

}  // namespace afdm
