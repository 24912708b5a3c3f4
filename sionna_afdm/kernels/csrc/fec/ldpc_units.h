// The LDPC decoder's 16-bit numbers. One unit is K / 128, where K = 4 log 2, and a positive value
// stands for the bit 0. No sum of 30 messages overflows.
#pragma once

#include "fec/lifted.h"
#include "simd/elementary.h"

namespace afdm {

constexpr Short kKnee = 128, kLargestMessage = 1000;
constexpr double kUnitsPerLlr = kKnee / (4 * kLn2);

template <class T>
AFDM_INLINE Vec<T> Rounded(Vec<T> x) {
  return (x + kRounder<T>)-kRounder<T>;
}

// LLRs as whole numbers, with `gain` units for an LLR of 1.
template <class T>
AFDM_INLINE Vec<T> ToUnits(Vec<T> llr, T gain) {
  const Vec<T> limit = Splat(T(kLargestMessage)), y = Max(-limit, llr * -gain);
  return Rounded<T>(y < limit ? y : limit);
}

}  // namespace afdm
