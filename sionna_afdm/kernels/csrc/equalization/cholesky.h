// One column at a time of Psi = L D L^H for a Hermitian band matrix, and of what follows from it.
//
// This is the letter's Cholesky factor without its square roots. A column of the band holds
// Psi(j + d, j) for d = 0 ... w before it is factored. Afterwards it holds L(j + d, j) for d > 0,
// and D(j) and 1 / D(j) as the two parts of entry 0. The columns next to it are w + 1 entries away.
#pragma once

#include "simd/simd.h"

namespace afdm {

// sum_k a[k * stride] b[k * b_stride] over k < count, or with conj(a). Four sums hide the latency.
template <bool Conjugate, class T>
AFDM_INLINE Complex<T> Dot(const Complex<T>* a, Index stride, const Complex<T>* b, Index count,
                           Index b_stride = 1) {
  Vec<T> rr{}, ii{}, ri{}, ir{};
  for (Index k = count - 1; k >= 0; --k) {
    const Complex<T> x = a[k * stride], y = b[k * b_stride];
    rr += x.re * y.re, ii += x.im * y.im, ri += x.re * y.im, ir += x.im * y.re;
  }
  return Conjugate ? Complex<T>{rr + ii, ri - ir} : Complex<T>{rr - ii, ri + ir};
}

// out[d] = sum over k < count - d of a[k * step + d * stride] b[k], or with conj(a), for d < count.
// Outputs go four at a time, which share the loads of b.
template <bool Conjugate, class T, class Emit>
AFDM_INLINE void Triangle(const Complex<T>* a, Index step, Index stride, const Complex<T>* b,
                          Index b_step, Index count, Emit emit) {
  const auto add = [](Complex<T>& sum, const Complex<T>& x, const Complex<T>& y) {
    Conjugate ? sum.AddConj(x, y) : sum.Add(x, y);
  };
  Index d = 0;
  for (; d + 4 <= count; d += 4) {
    Complex<T> sums[4] = {};
    const Complex<T>* x = a + d * stride;
    const Index shared = count - d - 3;
    for (Index k = 0; k < shared; ++k) {
#pragma GCC unroll 4
      for (int i = 0; i < 4; ++i) add(sums[i], x[k * step + i * stride], b[k * b_step]);
    }
#pragma GCC unroll 3
    for (int k = 0; k < 3; ++k) {
#pragma GCC unroll 3
      for (int i = 0; i < 3 - k; ++i)
        add(sums[i], x[(shared + k) * step + i * stride], b[(shared + k) * b_step]);
    }
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) emit(d + i, sums[i]);
  }
  for (; d < count; ++d) {
    Complex<T> sum{};
    for (Index k = 0; k < count - d; ++k) add(sum, a[k * step + d * stride], b[k * b_step]);
    emit(d, sum);
  }
}

// What is added to a diagonal entry: `no`, but never less than the entry's rounding error.
template <class T>
AFDM_INLINE Vec<T> Loading(Vec<T> no, Vec<T> diagonal) {
  return Max(no, diagonal * (16 * std::numeric_limits<T>::epsilon()));
}

// Step 2. No pivot of Psi is below its diagonal loading, so `least` only undoes rounding errors.
template <class T>
AFDM_INLINE void FactorColumn(Complex<T>* column, Index w, Vec<T> least, Complex<T>* work) {
  for (Index k = 1; k <= w; ++k) work[k - 1] = column[-k * w].Conj() * column[-k * (w + 1)].re;
  Triangle<false>(column - w, -w, 1, work, 1, w,
                  [&](Index d, const Complex<T>& sum) { column[d] = column[d] - sum; });
  const Vec<T> pivot = Max(column[0].re, least), inverse = T(1) / pivot;
  column[0] = {pivot, inverse};
  for (Index d = 1; d <= w; ++d) column[d] = column[d] * inverse;
}

// Step 4: turns b(j) at `z` into z(j), with L z = b.
template <class T>
AFDM_INLINE void SubstituteForward(const Complex<T>* column, Index w, Complex<T>* z) {
  z[0] = z[0] - Dot<false>(column - w * w, w, z - w, w);
}

// Step 5: turns z(j) at `s` into s(j), with D L^H s = z.
template <class T>
AFDM_INLINE void SubstituteBackward(const Complex<T>* column, Index w, Complex<T>* s) {
  s[0] = s[0] * column[0].im - Dot<true>(column + 1, 1, s + 1, w);
}

// Takahashi's recursion: the band of column j of Z = Psi^-1, from the columns after it.
// `z` may be `column` itself.
template <class T>
AFDM_INLINE void InvertColumn(const Complex<T>* column, Index w, Complex<T>* z, Complex<T>* work) {
  const Complex<T>* l = column + 1;
  // Z(j + d, j) = -sum_k Z(j + d, j + k) L(j + k, j). Each stored entry serves both triangles.
  const Complex<T>* next = z + w + 1;
  for (Index k = 0; k < w; ++k) work[k] = l[k] * next[k * (w + 1)].re;
  Index k = 0;
  for (; k + 2 <= w; k += 2) {
    const Complex<T>*a = next + k * w, *b = a + w, la = l[k], lb = l[k + 1];
    Complex<T> sum_a = work[k], sum_b = work[k + 1];
    sum_a.AddConj(a[k + 1], lb), sum_b.Add(a[k + 1], la);
    for (Index d = k + 2; d < w; ++d) {
      Complex<T> sum = work[d];
      sum.Add(a[d], la), sum.Add(b[d], lb);
      sum_a.AddConj(a[d], l[d]), sum_b.AddConj(b[d], l[d]);
      work[d] = sum;
    }
    work[k] = sum_a, work[k + 1] = sum_b;
  }
  Vec<T> diagonal = column[0].im;
  for (Index d = 0; d < w; ++d) {
    diagonal += l[d].re * work[d].re + l[d].im * work[d].im;
    z[d + 1] = -work[d];
  }
  z[0] = {diagonal, Vec<T>{}};
}

}  // namespace afdm
