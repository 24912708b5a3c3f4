// The gradients of demap.h. Each job finds the logits' gradients, from which the others follow.
#pragma once

#include "long_frames/signal.h"
#include "modulation/demap.h"

namespace afdm {

// From the gradients of the logits (2 Re(conj(point) y) - |point|^2) / no to those of y and no.
template <class T>
struct LogitChain {
  Complex<T> of_y{};
  Vec<T> of_no{};

  AFDM_INLINE void Add(Vec<T> gradient, Vec<T> logit, T re, T im) {
    of_y.re += gradient * re, of_y.im += gradient * im, of_no -= gradient * logit;
  }

  // A variance that was raised to kTiny gets a zero gradient.
  AFDM_INLINE void Store(Vec<T> precision, std::complex<T>* y, T* no, int count) const {
    const Vec<T> slope = precision < T(1) / kTiny<T> ? of_no * precision : Vec<T>{};
    StoreRun(of_y * (precision * T(2)), y, count), StoreRun(&slope, 1, no, count);
  }
};

// The symbols are split into this many parts, each with separate sums for the points' gradients.
// symbols.py has the same number.
constexpr Index kPointSums = 16;

// Runs a job on one such part. The job adds half of each point's gradient to the sums.
template <class T, class Job>
struct PartWorker {
  const Job& job;
  Complexes<T> sums = Complexes<T>(1 << job.symbols.axis_bits);

  void Run(Index part) {
    std::fill(sums.begin(), sums.end(), Complex<T>{});
    for (Index item = part; item < job.symbols.NumItems(); item += kPointSums)
      job.symbols.axes ? job.RunAxes(item) : job.RunPoints(item, sums.data());
    for (std::size_t i = 0; job.of_points && i < sums.size(); ++i)
      job.of_points[part * sums.size() + i] = {2 * Sum<T>(sums[i].re), 2 * Sum<T>(sums[i].im)};
  }
};

template <class T>
struct DemapGradientJob {
  NoisySymbols<T> symbols;
  bool maxlog;
  const T* of_llr;
  std::complex<T>* of_y;
  T* of_no;
  std::complex<T>* of_points;  // [kPointSums, points] for symbols without axes, or null

  Index NumItems() const { return kPointSums; }

  // The derivative of an LLR with respect to a logit is, up to its sign, that point's probability
  // among the points with the same value of the bit.
  AFDM_INLINE void AddBit(const Vec<T>* logits, int bit, Vec<T> upstream, Vec<T>* out) const {
    const int count = 1 << symbols.axis_bits;
    for (int value : {0, bit}) {
      Vec<T> best = logits[value], total{}, shares[1 << kMaxAxisBits];
      for (int i = 0; i < count; i = (i + bit + 1) & ~bit) best = Max(best, logits[i | value]);
      for (int i = 0; i < count; i = (i + bit + 1) & ~bit) {
        const Vec<T> gap = logits[i | value] - best;
        total += shares[i] = !maxlog ? Exp<T>(gap) : gap == T(0) ? Splat(T(1)) : Vec<T>{};
      }
      const Vec<T> scale = (value ? upstream : -upstream) / total;
      for (int i = 0; i < count; i = (i + bit + 1) & ~bit) out[i | value] += shares[i] * scale;
    }
  }

  // For the bits of one axis, of `count` symbols from `at` on. Spare lanes get zeros.
  AFDM_INLINE void OfLogits(const Vec<T>* logits, Index at, int count, int axis,
                            Vec<T>* out) const {
    const int bits = symbols.axis_bits, step = std::max(symbols.axes, 1);
    std::fill_n(out, 1 << bits, Vec<T>{});
    for (int k = 0; k < bits; ++k) {
      Vec<T> upstream{};
      for (int i = 0; i < count; ++i) upstream[i] = of_llr[((at + i) * bits + k) * step + axis];
      if (bits == 1)
        out[0] = -upstream, out[1] = upstream;
      else
        AddBit(logits, 1 << (bits - 1 - k), upstream, out);
    }
  }

  void RunAxes(Index item) const {
    const NoisySymbols<T> in = symbols;
    in.ForEachRun(item, [&](Index at, int count, const Complex<T>& y, Vec<T> precision) {
      Vec<T> logits[1 << kMaxAxisBits], gradients[1 << kMaxAxisBits];
      LogitChain<T> chain;
      for (int axis = 0; axis < in.axes; ++axis) {
        in.Logits(axis ? y.im : y.re, precision, logits);
        OfLogits(logits, at, count, axis, gradients);
        for (int i = 0; i < 1 << in.axis_bits; ++i)
          chain.Add(gradients[i], logits[i], axis ? 0 : in.levels[i], axis ? in.levels[i] : 0);
      }
      chain.Store(precision, of_y + at, of_no + at, count);
    });
  }

  void RunPoints(Index item, Complex<T>* sums) const {
    const NoisySymbols<T> in = symbols;
    in.ForEachRun(item, [&](Index at, int count, const Complex<T>& y, Vec<T> precision) {
      Vec<T> logits[1 << kMaxAxisBits], gradients[1 << kMaxAxisBits];
      LogitChain<T> chain;
      in.PointLogits(y, precision, logits);
      OfLogits(logits, at, count, 0, gradients);
      for (int i = 0; i < 1 << in.axis_bits; ++i) {
        chain.Add(gradients[i], logits[i], in.levels[2 * i], in.levels[2 * i + 1]);
        sums[i] = sums[i] + (y - in.Point(i)) * (gradients[i] * precision);
      }
      chain.Store(precision, of_y + at, of_no + at, count);
    });
  }

  using Worker = PartWorker<T, DemapGradientJob>;
};

template <class T>
struct MomentsGradientJob {
  NoisySymbols<T> symbols;
  const std::complex<T>* of_mean;
  const T* of_variance;
  std::complex<T>* of_y;
  T* of_no;
  std::complex<T>* of_points;  // As for the demapper.

  Index NumItems() const { return kPointSums; }

  // The derivative of a moment with respect to a point's logit is the point's weight times its
  // deviation from that moment.
  AFDM_INLINE void AddAxis(int axis, Vec<T> value, Vec<T> precision, Vec<T> of_centre,
                           Vec<T> of_spread, LogitChain<T>& chain) const {
    Vec<T> logits[1 << kMaxAxisBits], weights[1 << kMaxAxisBits], spread{};
    symbols.Logits(value, precision, logits);
    const Vec<T> centre = symbols.Posterior(logits, weights, spread);
    for (int i = 0; i < 1 << symbols.axis_bits; ++i) {
      const T level = symbols.levels[i];
      const Vec<T> gap = level - centre;
      const Vec<T> gradient = weights[i] * (of_centre * gap + of_spread * (gap * gap - spread));
      chain.Add(gradient, logits[i], axis ? 0 : level, axis ? level : 0);
    }
  }

  void RunAxes(Index item) const {
    symbols.ForEachRun(item, [&](Index at, int count, const Complex<T>& y, Vec<T> precision) {
      const Complex<T> of_centre = LoadRun(of_mean + at, count);
      const Vec<T> of_spread = LoadRun(of_variance + at, count);
      LogitChain<T> chain;
      AddAxis(0, y.re, precision, of_centre.re, of_spread, chain);
      if (symbols.axes == 2) AddAxis(1, y.im, precision, of_centre.im, of_spread, chain);
      chain.Store(precision, of_y + at, of_no + at, count);
    });
  }

  // A point acts on the moments through its logit, and directly by its weight.
  void RunPoints(Index item, Complex<T>* sums) const {
    const NoisySymbols<T> in = symbols;
    in.ForEachRun(item, [&](Index at, int count, const Complex<T>& y, Vec<T> precision) {
      const Complex<T> of_centre = LoadRun(of_mean + at, count), half = of_centre * Splat(T(0.5));
      Vec<T> of_spread = LoadRun(of_variance + at, count);
      // Spare lanes would enter the sums.
      for (int i = count; i < kLanes<T>; ++i) of_spread[i] = 0;
      Vec<T> logits[1 << kMaxAxisBits], weights[1 << kMaxAxisBits], spread{};
      LogitChain<T> chain;
      in.PointLogits(y, precision, logits);
      const Complex<T> centre = in.PointPosterior(logits, weights, spread);
      for (int i = 0; i < 1 << in.axis_bits; ++i) {
        const Complex<T> gap = in.Point(i) - centre;
        const Vec<T> gradient =
            weights[i] * (RealDot(of_centre, gap) + of_spread * (gap.Norm() - spread));
        chain.Add(gradient, logits[i], in.levels[2 * i], in.levels[2 * i + 1]);
        sums[i] = sums[i] + (y - in.Point(i)) * (gradient * precision) +
                  (half + gap * of_spread) * weights[i];
      }
      chain.Store(precision, of_y + at, of_no + at, count);
    });
  }

  using Worker = PartWorker<T, MomentsGradientJob>;
};

}  // namespace afdm
