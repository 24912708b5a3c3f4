// LLRs and posterior moments, for constellations that are a PAM on each of one or two axes. If
// `axes` is 0, `levels` holds arbitrary complex points, as pairs of real and imaginary parts.
#pragma once

#include "simd/elementary.h"
#include "simd/lanes.h"

namespace afdm {

constexpr int kMaxAxisBits = 6;

template <class T>
struct NoisySymbols {
  static constexpr Index kPerItem = 4096;
  Index size;
  int axes, axis_bits;
  const std::complex<T>* y;
  const T *no, *levels;  // levels[i] carries the bits of i, the first bit highest

  Index NumItems() const { return (size + kPerItem - 1) / kPerItem; }

  // Calls visit(index, count, y, 1 / no) for each run of symbols of a work item.
  template <class Visit>
  AFDM_INLINE void ForEachRun(Index item, Visit visit) const {
    const Index end = std::min(size, (item + 1) * kPerItem);
    Vec<T> zeros{};  // Zero times a number is zero, unless the number is not finite.
    for (Index i = item * kPerItem; i < end; i += kLanes<T>) {
      const int count = std::min<Index>(kLanes<T>, end - i);
      const Complex<T> value = LoadRun(y + i, count);
      const Vec<T> precision = T(1) / Max(LoadRun(no + i, count), Splat(kTiny<T>));
      zeros += (value.re + value.im + precision) * T(0);
      visit(i, count, value, precision);
    }
    Require(!Any(zeros != T(0)),
            "the symbols to decide, or their variances, hold NaN or infinity. Look for non-finite "
            "values in the samples, the taps or a part of yours.");
  }

  // -(y - level)^2 / no, without the term that all levels share.
  AFDM_INLINE void Logits(Vec<T> value, Vec<T> precision, Vec<T>* logits) const {
    for (int i = 0; i < 1 << axis_bits; ++i)
      logits[i] = (value * T(2) - levels[i]) * levels[i] * precision;
  }

  // Logits, for a constellation of arbitrary complex points.
  AFDM_INLINE void PointLogits(const Complex<T>& value, Vec<T> precision, Vec<T>* logits) const {
    for (int i = 0; i < 1 << axis_bits; ++i) {
      const T re = levels[2 * i], im = levels[2 * i + 1];
      logits[i] = (value.re * (2 * re) + value.im * (2 * im) - (re * re + im * im)) * precision;
    }
  }

  // Finds the levels' probabilities on one axis, returns their mean, and adds their variance.
  AFDM_INLINE Vec<T> Posterior(const Vec<T>* logits, Vec<T>* weights, Vec<T>& spread) const {
    const int count = 1 << axis_bits;
    Vec<T> best = logits[0], total{}, first{}, second{};
    for (int i = 1; i < count; ++i) best = Max(best, logits[i]);
    for (int i = 0; i < count; ++i) {
      weights[i] = Exp<T>(logits[i] - best);
      total += weights[i], first += weights[i] * levels[i];
    }
    const Vec<T> share = T(1) / total, centre = first * share;
    for (int i = 0; i < count; ++i) {
      second += weights[i] * (centre - levels[i]) * (centre - levels[i]);
      weights[i] *= share;
    }
    spread += second * share;
    return centre;
  }

  AFDM_INLINE Complex<T> Point(int i) const {
    return Splat(std::complex<T>(levels[2 * i], levels[2 * i + 1]));
  }

  // Posterior, for a constellation of arbitrary complex points.
  AFDM_INLINE Complex<T> PointPosterior(const Vec<T>* logits, Vec<T>* weights,
                                        Vec<T>& spread) const {
    const int count = 1 << axis_bits;
    Vec<T> best = logits[0], total{};
    for (int i = 1; i < count; ++i) best = Max(best, logits[i]);
    for (int i = 0; i < count; ++i) total += weights[i] = Exp<T>(logits[i] - best);
    const Vec<T> share = T(1) / total;
    Complex<T> centre{};
    for (int i = 0; i < count; ++i) centre = centre + Point(i) * (weights[i] *= share);
    for (int i = 0; i < count; ++i) spread += weights[i] * (Point(i) - centre).Norm();
    return centre;
  }
};

template <class T>
struct DemapJob {
  NoisySymbols<T> symbols;
  bool maxlog, hard;
  T* llr;  // [size, axes * axis_bits], the axes alternating

  Index NumItems() const { return symbols.NumItems(); }

  AFDM_INLINE Vec<T> Output(Vec<T> value) const {
    return !hard ? value : value > T(0) ? Splat(T(1)) : Vec<T>{};
  }

  AFDM_INLINE Vec<T> BitLlr(const Vec<T>* logits, int bit) const {
    const int count = 1 << symbols.axis_bits;
    Vec<T> best[] = {logits[0], logits[bit]}, sums[2] = {};
    for (int i = 0; i < count; i = (i + bit + 1) & ~bit)
      best[0] = Max(best[0], logits[i]), best[1] = Max(best[1], logits[i | bit]);
    if (maxlog) return best[1] - best[0];
    for (int i = 0; i < count; i = (i + bit + 1) & ~bit)
      sums[0] += Exp<T>(logits[i] - best[0]), sums[1] += Exp<T>(logits[i | bit] - best[1]);
    return best[1] - best[0] + Log<T>(sums[1] / sums[0]);
  }

  // Writes the output for each bit, `step` entries apart. Hard decisions need only the signs of the
  // LLRs, which takes only one exponential per point.
  AFDM_INLINE void Decide(Vec<T>* logits, Vec<T>* out, int step) const {
    const int count = 1 << symbols.axis_bits;
    if (!hard || maxlog) {
      for (int bit = count / 2; bit; bit /= 2, out += step) *out = Output(BitLlr(logits, bit));
      return;
    }
    Vec<T> best = logits[0];
    for (int i = 1; i < count; ++i) best = Max(best, logits[i]);
    for (int i = 0; i < count; ++i) logits[i] = Exp<T>(logits[i] - best);
    for (int bit = count / 2; bit; bit /= 2, out += step) {
      Vec<T> excess{};
      for (int i = 0; i < count; i = (i + bit + 1) & ~bit) excess += logits[i | bit] - logits[i];
      *out = Output(excess);
    }
  }

  struct Worker {
    const DemapJob& job;

    void Run(Index item) const {
      if (!job.symbols.axes) return RunPoints(item);
      job.symbols.axis_bits == 1 ? RunBinary(item) : RunGeneral(item);
    }

    void RunPoints(Index item) const {
      const NoisySymbols<T> in = job.symbols;
      in.ForEachRun(item, [&](Index at, int count, const Complex<T>& y, Vec<T> precision) {
        Vec<T> logits[1 << kMaxAxisBits], llrs[kMaxAxisBits];
        in.PointLogits(y, precision, logits);
        job.Decide(logits, llrs, 1);
        StoreRun(llrs, in.axis_bits, job.llr + at * in.axis_bits, count);
      });
    }

    // With two levels, the LLR is linear in y.
    void RunBinary(Index item) const {
      const NoisySymbols<T> in = job.symbols;
      const T slope = 2 * (in.levels[1] - in.levels[0]), middle = (in.levels[0] + in.levels[1]) / 2;
      in.ForEachRun(item, [&](Index at, int count, const Complex<T>& y, Vec<T> precision) {
        const Vec<T> llrs[] = {job.Output((y.re - middle) * slope * precision),
                               job.Output((y.im - middle) * slope * precision)};
        StoreRun(llrs, in.axes, job.llr + at * in.axes, count);
      });
    }

    void RunGeneral(Index item) const {
      const NoisySymbols<T> in = job.symbols;
      const int width = in.axes * in.axis_bits;
      in.ForEachRun(item, [&](Index at, int count, const Complex<T>& y, Vec<T> precision) {
        Vec<T> logits[1 << kMaxAxisBits], llrs[2 * kMaxAxisBits];
        for (int axis = 0; axis < in.axes; ++axis) {
          in.Logits(axis ? y.im : y.re, precision, logits);
          job.Decide(logits, llrs + axis, in.axes);
        }
        StoreRun(llrs, width, job.llr + at * width, count);
      });
    }
  };
};

template <class T>
struct MomentsJob {
  NoisySymbols<T> symbols;
  std::complex<T>* mean;
  T* variance;

  Index NumItems() const { return symbols.NumItems(); }

  // Returns the mean of one axis, and adds its variance.
  AFDM_INLINE Vec<T> AxisMean(Vec<T> value, Vec<T> precision, Vec<T>& spread) const {
    Vec<T> weights[1 << kMaxAxisBits];
    symbols.Logits(value, precision, weights);
    return symbols.Posterior(weights, weights, spread);
  }

  AFDM_INLINE Complex<T> Mean(const Complex<T>& y, Vec<T> precision, Vec<T>& spread) const {
    if (symbols.axes) {
      const Vec<T> re = AxisMean(y.re, precision, spread);
      return {re, symbols.axes == 2 ? AxisMean(y.im, precision, spread) : Vec<T>{}};
    }
    Vec<T> weights[1 << kMaxAxisBits];
    symbols.PointLogits(y, precision, weights);
    return symbols.PointPosterior(weights, weights, spread);
  }

  struct Worker {
    const MomentsJob& job;

    void Run(Index item) const {
      job.symbols.ForEachRun(item, [&](Index at, int count, const Complex<T>& y, Vec<T> precision) {
        Vec<T> spread{};
        StoreRun(job.Mean(y, precision, spread), job.mean + at, count);
        StoreRun(&spread, 1, job.variance + at, count);
      });
    }
  };
};

}  // namespace afdm
