// Factors a Hermitian band matrix as Psi = L D L^H, and solves with it, one column at a time.
//
// This is the letter's Cholesky factor without its square roots. Before it is factored, a column of
// the band holds Psi(j + d, j) for d = 0 ... w. Afterwards it holds L(j + d, j) for d > 0, and
// entry 0 holds D(j) as its real part and 1 / D(j) as its imaginary part. Neighbouring columns lie
// w + 1 entries apart.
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

// Calls visit(first, size) for blocks that cover 0 ... count - 1. The size is a constant, so that
// a block's sums can stay in registers.
template <int Size, class Visit>
AFDM_INLINE void ForEachBlock(Index count, Visit visit, Index first = 0) {
  for (; first + Size <= count; first += Size) visit(first, std::integral_constant<int, Size>{});
  if constexpr (Size > 1) ForEachBlock<Size / 2>(count, visit, first);
}

constexpr int kBlockSize = kRegisters * 3 / 8;

// out[d] = sum over k < count - d of a[k * step + d * stride] b[k], or with conj(a), for d < count.
template <bool Conjugate, class T, class Emit>
AFDM_INLINE void Triangle(const Complex<T>* a, Index step, Index stride, const Complex<T>* b,
                          Index b_step, Index count, Emit emit) {
  ForEachBlock<kBlockSize>(count, [&](Index first, auto block) AFDM_INLINED {
    constexpr int kSize = decltype(block)::value;
    Complex<T> sums[kSize] = {};
    const Complex<T>*x = a + first * stride, *y = b;
    const auto add_row = [&](int length) AFDM_INLINED {
      const Complex<T> shared = *y;
      AFDM_UNROLL
      for (int i = 0; i < length; ++i)
        Conjugate ? sums[i].AddConj(x[i * stride], shared) : sums[i].Add(x[i * stride], shared);
      x += step, y += b_step;
    };
    for (Index k = count - first; k >= kSize; --k) add_row(kSize);
    AFDM_UNROLL
    for (int length = kSize - 1; length > 0; --length) {
      add_row(length);
      AFDM_FENCE;
    }
    AFDM_UNROLL
    for (int i = 0; i < kSize; ++i) emit(first + i, Complex<T>{sums[i].re, sums[i].im});
  });
}

// What is added to a diagonal entry: `no`, but never less than the entry's rounding error.
template <class T>
AFDM_INLINE Vec<T> Loading(Vec<T> no, Vec<T> diagonal) {
  return Max(no, diagonal * (16 * std::numeric_limits<T>::epsilon()));
}

// Step 2. In exact arithmetic no pivot of Psi is below its diagonal loading, so raising a pivot to
// `least` only corrects rounding errors.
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

// out = Z l, for the w rows and columns of a Hermitian band Z that begin at the column `next`. Each
// stored entry is used for both the lower and the upper triangle.
template <class T>
AFDM_INLINE void HermitianProduct(const Complex<T>* next, Index w, const Complex<T>* l,
                                  Complex<T>* out) {
  ForEachBlock<kBlockSize>(w, [&](Index first, auto block) AFDM_INLINED {
    constexpr int kSize = decltype(block)::value;
    Complex<T> sums[kSize] = {};
    const Complex<T>* own = next + first * w;  // own[i * w + k] is Z(k, first + i).
    for (Index k = w - 1; k >= first + kSize; --k) {
      AFDM_UNROLL
      for (int i = 0; i < kSize; ++i) sums[i].AddConj(own[i * w + k], l[k]);
    }
    AFDM_UNROLL
    for (int k = kSize - 1; k >= 0; --k) {
      const Complex<T> factor = l[first + k];
      AFDM_UNROLL
      for (int i = 0; i < kSize; ++i) {
        if (i > k) sums[i].Add(own[k * w + first + i], factor);
        if (i < k) sums[i].AddConj(own[i * w + first + k], factor);
        if (i == k) sums[i] = sums[i] + factor * own[k * w + first + k].re;
      }
      AFDM_FENCE;
    }
    for (Index k = first - 1; k >= 0; --k) {
      AFDM_UNROLL
      for (int i = 0; i < kSize; ++i) sums[i].Add(next[k * w + first + i], l[k]);
    }
    AFDM_UNROLL
    for (int i = 0; i < kSize; ++i) out[first + i] = Complex<T>{sums[i].re, sums[i].im};
  });
}

// Takahashi's recursion: the band of column j of Z = Psi^-1, from the columns after it.
// `z` may be `column` itself.
template <class T>
AFDM_INLINE void InvertColumn(const Complex<T>* column, Index w, Complex<T>* z, Complex<T>* work) {
  const Complex<T>* l = column + 1;
  HermitianProduct(z + w + 1, w, l, work);  // Z(j + d, j) = -sum_k Z(j + d, j + k) L(j + k, j)
  Vec<T> diagonal = column[0].im;
  for (Index d = 0; d < w; ++d) {
    diagonal += l[d].re * work[d].re + l[d].im * work[d].im;
    z[d + 1] = -work[d];
  }
  z[0] = {diagonal, Vec<T>{}};
}

}  // namespace afdm
