// A Fourier transform in each lane, without the factor 1 / sqrt(length).
#pragma once

#include "simd/elementary.h"

namespace afdm {

// Two radix-2 stages of decimation in frequency on p[0], p[quarter], ..., or their adjoint.
// twiddle(m) is the m-th power of the twiddle factor, if there is one.
template <bool IsBackward, class T, class Twiddle = std::nullptr_t>
AFDM_INLINE void Butterfly(Complex<T>* p, Index quarter, Twiddle twiddle = nullptr) {
  const auto turn = [&](int power, const Complex<T>& x) AFDM_INLINED {
    if constexpr (std::is_null_pointer_v<Twiddle>) {
      return x;
    } else {
      const Complex<T> t = Splat(twiddle(power));
      if (!IsBackward) return x * t;
      return Complex<T>{x.re * t.re + x.im * t.im, x.im * t.re - x.re * t.im};
    }
  };
  const Complex<T> w = p[0], x = p[quarter], y = p[2 * quarter], z = p[3 * quarter];
  if constexpr (IsBackward) {
    const Complex<T> x2 = turn(2, x), y1 = turn(1, y), z3 = turn(3, z);
    const Complex<T> a = w + x2, c = w - x2, b = y1 + z3, d = y1 - z3, rotated{-d.im, d.re};
    p[0] = a + b, p[quarter] = c + rotated, p[2 * quarter] = a - b, p[3 * quarter] = c - rotated;
  } else {
    const Complex<T> a = w + y, b = w - y, c = x + z, d = x - z, rotated{d.im, -d.re};
    const Complex<T> x2 = turn(2, a - c), y1 = turn(1, b + rotated), z3 = turn(3, b - rotated);
    p[0] = a + c, p[quarter] = x2, p[2 * quarter] = y1, p[3 * quarter] = z3;
  }
}

// exp(-j 2 pi k / 16), for k < 10.
template <class T>
AFDM_INLINE std::complex<T> Sixteenth(int k) {
  constexpr T c = 0.92387953251128675613, r = 0.70710678118654752440, s = 0.38268343236508977173;
  constexpr T re[] = {1, c, r, s, 0, -s, -r, -c, -1, -c}, im[] = {0, s, r, c, 1, c, r, s, 0, -s};
  return {re[k], -im[k]};
}

// A transform of up to 16 values, unrolled so that it can run in the registers.
template <bool IsBackward, int Length, class T>
AFDM_INLINE void ShortFft(Complex<T>* z) {
  if constexpr (Length == 2) {
    const Complex<T> a = z[0], b = z[1];
    z[0] = a + b, z[1] = a - b;
  } else if constexpr (Length > 2) {
    constexpr int kQuarter = Length / 4;
    const auto parts = [&]() AFDM_INLINED {
      AFDM_UNROLL for (int i = 0; i < 4; ++i) ShortFft<IsBackward, kQuarter>(z + i * kQuarter);
    };
    if (IsBackward) parts();
    Butterfly<IsBackward>(z, kQuarter);
    AFDM_UNROLL for (int k = 1; k < kQuarter; ++k) {
      const auto twiddle = [k](int m) AFDM_INLINED { return Sixteenth<T>(m * k * 16 / Length); };
      Butterfly<IsBackward>(z + k, kQuarter, twiddle);
    }
    if (!IsBackward) parts();
  }
}

// Transforms `stride` interleaved sequences in place. Their length is a power of two, and their
// spectra are in bit-reversed order.
template <class T>
class LaneFft {
 public:
  explicit LaneFft(Index length, Index stride = 1)
      : length_(length), stride_(stride), twiddles_(length), reversed_(length) {
    for (Index k = 0, reversed = 0; k < length; ++k) {
      twiddles_[k] = std::polar(1.0, -2 * kPi * k / length);
      reversed_[k] = reversed;
      for (Index bit = length / 2; bit && !((reversed ^= bit) & bit);) bit /= 2;
    }
  }

  // The index at which frequency k is stored, and also the frequency that is stored at index k.
  Index Reversed(Index k) const { return reversed_[k]; }

  void Forward(Complex<T>* z) const { Transform<false>(z, length_); }
  void Backward(Complex<T>* z) const { Transform<true>(z, length_); }

 private:
  // The recursion is depth first, so that the small transforms run in the L1 cache.
  template <bool IsBackward>
  void Transform(Complex<T>* z, Index length) const {
    if (length == 2) Leaves<IsBackward, 2>(z);
    if (length == 4) Leaves<IsBackward, 4>(z);
    if (length == 8) Leaves<IsBackward, 8>(z);
    if (length == 16) Leaves<IsBackward, 16>(z);
    if (length <= 16) return;
    if (!IsBackward) Radix4<false>(z, length);
    for (int part = 0; part < 4; ++part)
      Transform<IsBackward>(z + part * (length / 4) * stride_, length / 4);
    if (IsBackward) Radix4<true>(z, length);
  }

  template <bool IsBackward, int Length>
  AFDM_INLINE void Leaves(Complex<T>* z) const {
    for (const Complex<T>* end = z + stride_; z < end; ++z) {
      Complex<T> values[Length];
      AFDM_UNROLL for (int k = 0; k < Length; ++k)
          values[k] = {z[k * stride_].re, z[k * stride_].im};
      ShortFft<IsBackward, Length>(values);
      AFDM_UNROLL for (int k = 0; k < Length; ++k) z[k * stride_] = {values[k].re, values[k].im};
    }
  }

  template <bool IsBackward>
  AFDM_INLINE void Radix4(Complex<T>* z, Index length) const {
    const Index stride = stride_, quarter = length / 4 * stride, step = length_ / length;
    const std::complex<T>* twiddles = twiddles_.data();
    for (Index k = 0; k < length / 4; ++k) {
      const auto twiddle = [&](int m) AFDM_INLINED { return twiddles[m * k * step]; };
      for (const Complex<T>* end = z + stride; z < end; ++z)
        Butterfly<IsBackward>(z, quarter, twiddle);
    }
  }

  Index length_, stride_;
  std::vector<std::complex<T>> twiddles_;
  std::vector<Index> reversed_;
};

}  // namespace afdm
