// A Fourier transform in each lane, without the factor 1 / sqrt(length).
#pragma once

#include "simd/elementary.h"

namespace afdm {

// It transforms `stride` interleaved sequences in place. Their length is a power of two, and their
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

  // The place of frequency k, and also the frequency in place k.
  Index Reversed(Index k) const { return reversed_[k]; }

  void Forward(Complex<T>* z) const { Recurse<false>(z, length_); }
  void Backward(Complex<T>* z) const { Recurse<true>(z, length_); }

 private:
  // Two radix-2 stages of decimation in frequency, or their adjoint. `turn(m, z)` applies the m-th
  // power of the twiddle factor.
  template <bool IsBackward, class Turn>
  static AFDM_INLINE void Butterfly(Complex<T>* p, Index quarter, Turn turn) {
    Complex<T>&w = p[0], &x = p[quarter], &y = p[2 * quarter], &z = p[3 * quarter];
    if constexpr (IsBackward) {
      const Complex<T> x2 = turn(2, x), y1 = turn(1, y), z3 = turn(3, z);
      const Complex<T> a = w + x2, c = w - x2, b = y1 + z3, d = y1 - z3, rotated{-d.im, d.re};
      w = a + b, x = c + rotated, y = a - b, z = c - rotated;
    } else {
      const Complex<T> a = w + y, b = w - y, c = x + z, d = x - z, rotated{d.im, -d.re};
      w = a + c, x = turn(2, a - c), y = turn(1, b + rotated), z = turn(3, b - rotated);
    }
  }

  template <bool IsBackward>
  AFDM_INLINE void Radix4(Complex<T>* z, Index length) const {
    const Index quarter = length / 4 * stride_, step = length_ / length;
    const auto unturned = [](int, const Complex<T>& x) AFDM_INLINED { return x; };
    for (Index m = 0; m < stride_; ++m) Butterfly<IsBackward>(z + m, quarter, unturned);
    for (Index k = 1; k < length / 4; ++k) {
      const auto turn = [&](int power, const Complex<T>& x) AFDM_INLINED {
        const Complex<T> twiddle = Splat(twiddles_[power * k * step]);
        return x * (IsBackward ? twiddle.Conj() : twiddle);
      };
      for (Index m = 0; m < stride_; ++m) Butterfly<IsBackward>(z + k * stride_ + m, quarter, turn);
    }
  }

  AFDM_INLINE void Radix2(Complex<T>* z) const {
    for (Index m = 0; m < stride_; ++m) {
      const Complex<T> a = z[m], b = z[m + stride_];
      z[m] = a + b, z[m + stride_] = a - b;
    }
  }

  template <bool IsBackward>
  AFDM_INLINE void Recurse(Complex<T>* z, Index length) const {
    if (length == 2) Radix2(z);
    if (length == 4) Radix4<IsBackward>(z, 4);
    if (length > 4) Split<IsBackward>(z, length);
  }

  // Depth first, so that the small transforms run in L1.
  template <bool IsBackward>
  void Split(Complex<T>* z, Index length) const {
    if (!IsBackward) Radix4<false>(z, length);
    for (int part = 0; part < 4; ++part)
      Recurse<IsBackward>(z + part * (length / 4) * stride_, length / 4);
    if (IsBackward) Radix4<true>(z, length);
  }

  Index length_, stride_;
  std::vector<std::complex<T>> twiddles_;
  std::vector<Index> reversed_;
};

}  // namespace afdm
