// The band of Z' = -Z W Z with Z = Psi^-1: how Z changes as a multiple of W is added to Psi.
#pragma once

#include "equalization/banded_system.h"

namespace afdm {

// For a diagonal W, each step of cholesky.h is computed together with its derivative. `slope` first
// holds the derivative of the factor. At the end, `slope` holds Z' and `factor` holds Z.
template <class T>
void DiagonalSlope(Band<T>& factor, Index n, Index w, const Reals<T>& diagonal, Band<T>& slope,
                   Complexes<T>& work) {
  Complex<T>*a = work.data(), *b = a + w, *c = b + w;
  for (Index p = 0; p < n; ++p) {
    const Complex<T>* l = factor[p];
    Complex<T>* dl = slope[p];
    for (Index k = 1; k <= w; ++k) {
      const Vec<T> pivot = l[-k * (w + 1)].re;
      a[k - 1] = l[-k * w].Conj() * pivot;
      b[k - 1] = (dl[-k * w] * pivot + l[-k * w] * dl[-k * (w + 1)].re).Conj();
    }
    dl[0] = dl[w] = Complex<T>{};
    Triangle<false>(dl - w, -w, 1, a, 1, w, [&](Index d, const Complex<T>& sum) { dl[d] = sum; });
    Triangle<false>(l - w, -w, 1, b, 1, w,
                    [&](Index d, const Complex<T>& sum) { dl[d] = dl[d] + sum; });
    const Vec<T> pivot = diagonal[p] - dl[0].re, inverse = l[0].im;
    dl[0] = {pivot, -(pivot * inverse) * inverse};
    for (Index d = 1; d <= w; ++d) dl[d] = (dl[d] + l[d] * pivot) * -inverse;
  }
  for (Index p = n - 1; p >= 0; --p) {
    Complex<T>*z = factor[p], *dz = slope[p];
    HermitianProduct(z + w + 1, w, z + 1, a);
    HermitianProduct(z + w + 1, w, dz + 1, b);
    HermitianProduct(dz + w + 1, w, z + 1, c);
    Vec<T> own = z[0].im, change = dz[0].im;
    for (Index d = 0; d < w; ++d) {
      const Complex<T> l = z[d + 1], dl = dz[d + 1], sum = b[d] + c[d];
      own += RealDot(l, a[d]);
      change += RealDot(dl, a[d]) + RealDot(l, sum);
      z[d + 1] = -a[d], dz[d + 1] = -sum;
    }
    z[0] = {own, Vec<T>{}}, dz[0] = {change, Vec<T>{}};
  }
}

// The sums of one solve depend on each other, so several solves are computed together.
constexpr int kSolvesAtOnce = 4;

// Solves in place for the vectors v[p * kSolvesAtOnce + i], which have w rows of zeros at each end.
template <class T>
void SolveSeveral(Band<T>& factor, Index n, Index w, Complex<T>* v) {
  constexpr int kCount = kSolvesAtOnce;
  for (Index p = 0; p < n; ++p) {
    Complex<T> sums[kCount], *own = v + p * kCount;
    AFDM_UNROLL for (int i = 0; i < kCount; ++i) sums[i] = {own[i].re, own[i].im};
    for (Index k = w; k > 0; --k) {
      const Complex<T> l = factor[p - k][k];
      AFDM_UNROLL for (int i = 0; i < kCount; ++i) sums[i].Subtract(l, own[i - k * kCount]);
    }
    AFDM_UNROLL for (int i = 0; i < kCount; ++i) own[i] = {sums[i].re, sums[i].im};
  }
  for (Index p = n - 1; p >= 0; --p) {
    Complex<T> sums[kCount], *own = v + p * kCount;
    AFDM_UNROLL for (int i = 0; i < kCount; ++i) sums[i] = own[i] * factor[p][0].im;
    for (Index k = w; k > 0; --k) {
      const Complex<T> l = factor[p][k];
      AFDM_UNROLL for (int i = 0; i < kCount; ++i) sums[i].SubtractConj(l, own[i + k * kCount]);
    }
    AFDM_UNROLL for (int i = 0; i < kCount; ++i) own[i] = {sums[i].re, sums[i].im};
  }
}

// For W = sum_i weight_i a_i a_i^H, Z' = -sum_i weight_i v_i v_i^H with v_i = Z a_i. This adds the
// terms of the vectors of SolveSeveral to the first `count` diagonals.
template <class T>
void AddRankSlope(const Complex<T>* v, const Vec<T>* weights, Index n, Index count,
                  Band<T>& slope) {
  constexpr int kCount = kSolvesAtOnce;
  for (Index p = 0; p < n; ++p, v += kCount) {
    Complex<T> own[kCount];
    AFDM_UNROLL for (int i = 0; i < kCount; ++i) own[i] = v[i] * weights[i];
    for (Index d = 0; d < count; ++d) {
      Complex<T> sum = slope[p][d];
      AFDM_UNROLL for (int i = 0; i < kCount; ++i) sum.SubtractConj(own[i], v[d * kCount + i]);
      slope[p][d] = sum;
    }
  }
}

}  // namespace afdm
