// Detects LLRs that are scaled too small, and finds the gain that corrects them.
// portable/ldpc_scale.py explains the rules. They use integers, so that both files agree exactly.
#pragma once

#include <array>
#include <cmath>

#include "fec/ldpc_units.h"

namespace afdm {

constexpr double kSmallestLlr = 1e-30, kCertainLlr = 16;
constexpr Index kPeak = 255, kFlat = 1024, kNoiseFlatness = 652, kUnevenFlatness = 768;
constexpr Index kLikelyMargin = 900, kSureMargin = 1560;
constexpr Index kEvidence = 462, kUnitsPerBit = 32, kLargestPeak = 64000;

template <class T>
struct Rescaling {
  T gain = 0;  // Units for an LLR of 1, or 0 if the LLRs are large enough.
  bool is_likely = false, is_sure = false;  // that the LLRs are too small for their signal
};

// Calls visit(sizes) on each vector of |llr|. The last vector is padded with zeros.
template <class T, class Visit>
AFDM_INLINE void ForSizes(const T* llr, Index n, Visit visit) {
  Index i = 0;
  for (; i + kLanes<T> <= n; i += kLanes<T>) visit(Max(Load(llr + i), -Load(llr + i)));
  if (i == n) return;
  Vec<T> last{};
  std::memcpy(&last, llr + i, (n - i) * sizeof(T));
  visit(Max(last, -last));
}

template <class V>
AFDM_INLINE Index SumOfLanes(V values) {
  Index sum = 0;
  for (std::size_t i = 0; i < sizeof(V) / sizeof(values[0]); ++i) sum += Index(values[i]);
  return sum;
}

// The moments of the magnitudes of the LLRs that are neither erased nor certain. The sums count in
// steps of peak / kPeak.
template <class T>
struct SizeMoments {
  T peak = T(kSmallestLlr);
  Index count, num_certain, sum, sum_of_squares;

  SizeMoments(const T* llr, Index n) {
    Vec<T> peaks{};
    Ints<T> present{}, certain{};
    ForSizes(llr, n, [&](Vec<T> size) AFDM_INLINED {
      const Ints<T> is_certain = size >= T(kCertainLlr);
      present -= size > T(kSmallestLlr), certain -= is_certain;
      peaks = Max(peaks, is_certain ? Vec<T>{} : size);
    });
    for (int i = 0; i < kLanes<T>; ++i) peak = std::max(peak, peaks[i]);
    num_certain = SumOfLanes(certain), count = SumOfLanes(present) - num_certain;

    using Wide = typename VectorOf<std::int32_t, 4 * kLanes<T>>::Type;
    Wide sums{}, squares{};
    const T steps_per_llr = T(kPeak) / peak;
    ForSizes(llr, n, [&](Vec<T> size) AFDM_INLINED {
      const Vec<T> scaled = size >= T(kCertainLlr) ? Vec<T>{} : size * steps_per_llr;
      const Wide steps = __builtin_convertvector(Rounded<T>(scaled), Wide);
      sums += steps, squares += steps * steps;
    });
    sum = SumOfLanes(sums), sum_of_squares = SumOfLanes(squares);
  }
};

// The mean magnitude, in units, of `count` LLRs that are just good enough to decode k bits.
inline Index WantedMean(Index k, Index count, Index flatness) {
  const Index for_rate = (23 + 208 * std::min(k, count) / count) * kFlat / flatness;
  const Index unevenness = std::max<Index>(kUnevenFlatness - flatness, 0);
  return for_rate + unevenness * k / (3 * std::max(count - k, k / 16 + 1));
}

template <class T>
Rescaling<T> FindRescaling(const T* llr, Index k, Index n) {
  const SizeMoments<T> sizes(llr, n);
  const Index count = sizes.count, sum = sizes.sum;
  if (count <= sizes.num_certain) return {};
  const Index flatness = std::max<Index>(kFlat * sum * sum / (count * sizes.sum_of_squares), 1);
  const Index wanted_peak = WantedMean(k, count, flatness) * count * kPeak / sum;
  const Index new_peak = std::min(wanted_peak, kLargestPeak);
  const Index old_peak = Index(sizes.peak * T(kUnitsPerLlr));
  if (4 * new_peak <= 5 * old_peak) return {};
  const Index old_mean = old_peak * sum / (kPeak * count);
  const Index excess = std::max<Index>(flatness - kNoiseFlatness - old_mean / 2, 0);
  const auto exceeds = [&](Index margin) {
    return flatness == kFlat || excess * excess * count > margin * margin;
  };
  return {T(new_peak) / sizes.peak, exceeds(kLikelyMargin), exceeds(kSureMargin)};
}

// Whether the LLRs' mean magnitude is below 3/4 of a unit, so that rounding destroys much.
template <class T>
bool Underflows(const T* llr, Index n) {
  Index sum = 0;
  for (Index i = 0; i < n && 4 * sum < 3 * n; i += kLanes<T>)
    ForSizes(llr + i, std::min<Index>(n - i, kLanes<T>),
             [&](Vec<T> size) { sum -= SumOfLanes(ToUnits(size, T(kUnitsPerLlr))); });
  return 4 * sum < 3 * n;
}

// -log P(bit) in units, for an LLR of `agreement` units in favour of that bit.
inline Index Surprise(Index agreement) {
  static const std::array<Short, kPeak + 1> table = [] {
    std::array<Short, kPeak + 1> values;
    for (Index x = 0; x <= kPeak; ++x)
      values[x] = std::lround(kUnitsPerLlr * std::log1p(std::exp(-x / kUnitsPerLlr)));
    return values;
  }();
  return table[std::min(std::abs(agreement), kPeak)] + std::max<Index>(-agreement, 0);
}

// Whether the codeword `posterior` shows that `rescaled` are better LLRs than `given`.
inline bool ConfirmsRescaling(const Short* posterior, const Short* given, const Short* rescaled,
                              Index k, Index n) {
  Index before = 0, after[3] = {};
  for (Index i = 0; i < n; ++i) {
    const Index sign = posterior[i] < 0 ? -1 : 1;
    before += Surprise(sign * given[i]);
    for (int power = 0; power < 3; ++power)
      after[power] += Surprise(sign * rescaled[i] * (1 << power));
  }
  const Index least = *std::min_element(after, after + 3);
  return least + kEvidence < std::min(before, (n - k) * kUnitsPerBit);
}

}  // namespace afdm
