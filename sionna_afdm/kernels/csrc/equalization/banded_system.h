// Solves Psi s = b for a Hermitian band matrix Psi = G + no I. It finds the Cholesky factor, the
// solution and the band of the inverse. Step numbers refer to the letter's Algorithm 1.
#pragma once

#include "equalization/cholesky.h"
#include "equalization/narrow_steps.h"
#include "equalization/reception.h"

namespace afdm {

// Row p of Psi belongs to unknown time[p]. A subclass fills the band and b, and calls Eliminate.
template <class T>
class BandedSystem {
 public:
  BandedSystem(std::vector<Index> order, Index width)
      : n(order.size()),
        w(width),
        time(std::move(order)),
        loading(n),
        solution_(n + 2 * w),
        work_(w + 1) {}

  const Index n, w;
  const std::vector<Index> time;
  Reals<T> loading;  // What was added to each diagonal entry.

  // Holds b at first, then L^-1 b, and finally s.
  Complex<T>* Solution() { return solution_.data() + w; }

  void Start(Vec<T> no) { no_ = no; }

  // Steps 1 to 4 in one pass, which overwrites rows of H with a column of L. Returns false, and
  // does nothing, if w is too large for the steps of narrow_band.h.
  AFDM_INLINE bool EliminateFromTaps(Complex<T>* column, const Complex<T>* r, Index p) {
    if (narrow_.from_taps) loading[p] = no_ = narrow_.from_taps(column, r, Solution() + p, no_);
    return narrow_.from_taps;
  }

  // Steps 2 and 4. The diagonal loading never decreases, because a weak column inherits the
  // rounding errors of the strong columns before it.
  AFDM_INLINE void Eliminate(Complex<T>* column, Index p) {
    if (narrow_.from_psi) {
      loading[p] = no_ = narrow_.from_psi(column, nullptr, Solution() + p, no_);
      return;
    }
    loading[p] = no_ = Loading<T>(no_, column[0].re);
    column[0].re += no_;
    FactorColumn(column, w, no_, work_.data());
    SubstituteForward(column, w, Solution() + p);
  }

  // Step 5, and column p of the inverse's band, for p from n - 1 down. Returns (no Psi^-1)(p, p).
  AFDM_INLINE Vec<T> Substitute(const Complex<T>* column, Complex<T>* inverse, Index p) {
    if (narrow_.backward) {
      narrow_.backward(column, Solution() + p, inverse);
    } else {
      SubstituteBackward(column, w, Solution() + p);
      InvertColumn(column, w, inverse, work_.data());
    }
    return inverse[0].re * loading[p];
  }

 private:
  const NarrowSteps<T> narrow_ = NarrowSteps<T>::For(w);
  Complexes<T> solution_, work_;
  Vec<T> no_{};
};

// The order 0, n - 1, 1, n - 2, ... turns a band with corners into a band twice as wide.
inline Index Position(Index j, Index n, bool cyclic) {
  return !cyclic ? j : 2 * j < n ? 2 * j : 2 * (n - 1 - j) + 1;
}

// The unknown of each row, with the samples of several streams interleaved.
inline std::vector<Index> TimeOrder(Index n, bool cyclic, Index streams = 1) {
  std::vector<Index> time(n * streams);
  for (Index u = 0; u < n * streams; ++u)
    time[Position(u / streams, n, cyclic) * streams + u % streams] = u;
  return time;
}

}  // namespace afdm
