// Elementary functions on vectors: range reduction, then a Taylor series to rounding error.
#pragma once

#include <cmath>

#include "simd/simd.h"

namespace afdm {

constexpr double kPi = 3.14159265358979323846;
constexpr double kLn2 = 0.69314718055994530942;

template <class T>
constexpr int kMantissaBits = std::numeric_limits<T>::digits - 1;

template <class T>
constexpr int kExponentBias = std::numeric_limits<T>::max_exponent - 1;

// Adding this constant rounds a number to an integer, which is then in the low bits of the sum.
template <class T>
constexpr T kRounder = T(1.5) * T(std::int64_t{1} << kMantissaBits<T>);

template <class T>
AFDM_INLINE Vec<T> Sqrt(Vec<T> x) {
  for (int i = 0; i < kLanes<T>; ++i) x[i] = std::sqrt(x[i]);
  return x;
}

// exp(x) for x <= 0. The result is clamped just above the smallest normal number.
template <class T>
AFDM_INLINE Vec<T> Exp(Vec<T> x) {
  x = Max(x, Splat(T((2 - kExponentBias<T>)*kLn2)));
  const Vec<T> shifted = x * T(1 / kLn2) + kRounder<T>;
  const Vec<T> rest = x - (shifted - kRounder<T>)*T(kLn2);
  Vec<T> sum = Splat(T(1));
#pragma GCC unroll 16
  for (int k = sizeof(T) == 4 ? 7 : 13; k > 0; --k) sum = T(1) + sum * (rest * T(1.0 / k));
  const Ints<T> power = (Ints<T>)shifted - (Ints<T>)Splat(kRounder<T>);
  return sum * (Vec<T>)((power + kExponentBias<T>) << kMantissaBits<T>);
}

// log(x) for normal x > 0, from log(m) = 2 atanh((m - 1) / (m + 1)) with m near 1.
template <class T>
AFDM_INLINE Vec<T> Log(Vec<T> x) {
  const Ints<T> power = ((Ints<T>)x - (Ints<T>)Splat(T(0.70710678118654752))) >> kMantissaBits<T>;
  const Vec<T> m = (Vec<T>)((Ints<T>)x - power * (Ints<T>)Splat(std::numeric_limits<T>::min()));
  const Vec<T> t = (m - T(1)) / (m + T(1));
  Vec<T> sum{};
#pragma GCC unroll 16
  for (int k = sizeof(T) == 4 ? 9 : 21; k > 0; k -= 2) sum = T(2.0 / k) + sum * (t * t);
  return sum * t + __builtin_convertvector(power, Vec<T>) * T(kLn2);
}

// exp(j 2 pi turns).
template <class T>
AFDM_INLINE Complex<T> Phasor(Vec<T> turns) {
  const Vec<T> shifted = turns * T(4) + kRounder<T>;
  const Vec<T> x = (turns * T(4) - (shifted - kRounder<T>)) * T(kPi / 2);
  Vec<T> cos = Splat(T(1)), sinc = cos;
#pragma GCC unroll 16
  for (int k = sizeof(T) == 4 ? 8 : 16; k > 0; k -= 2) {
    cos = T(1) - cos * (x * x * T(1.0 / (k * (k - 1))));
    sinc = T(1) - sinc * (x * x * T(1.0 / (k * (k + 1))));
  }
  const Ints<T> quadrant = (Ints<T>)shifted;
  Complex<T> z{cos, sinc * x};
  z = Select<T>((quadrant & 1) != 0, {-z.im, z.re}, z);
  return Select<T>((quadrant & 2) != 0, -z, z);
}

}  // namespace afdm
