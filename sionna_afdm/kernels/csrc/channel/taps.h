// Rows of taps for a group of frames: read from a tensor, or formed from paths or from a basis.
#pragma once

#include <optional>

#include "simd/elementary.h"
#include "simd/lanes.h"

namespace afdm {

// One of three forms:
// - h itself;
// - paths: h[n, l] = sum over the paths p with delay l of gain_p exp(-j 2 pi frequency_p n), where
//   the rows may have times other than n, and then also factors;
// - an expansion: h[n, l] = sum_k basis[n, k] coefficients[k, l].
// The last two may be multiplied by scales[n].
template <class T>
struct Taps {
  Index batch, samples, count;  // h is [batch, samples, count]
  const std::complex<T>* h;
  Index paths = 0;
  const std::complex<T>* gains = nullptr;
  const T* frequencies = nullptr;  // in cycles per sample
  const std::int32_t* delays = nullptr;
  Index terms = 0;
  const std::complex<T>* coefficients = nullptr;  // [batch, terms, count]
  const T* basis = nullptr;                       // [samples, terms]
  const T* scales = nullptr;                      // [batch, samples]
  Index pairs = 1;                                // Frames lie this many entries apart.
  const std::int32_t* times = nullptr;            // [samples]
  const std::complex<T>* factors = nullptr;       // [period, paths]
  Index period = 1;

  Index Time(Index n) const { return times ? times[n] : n; }
  std::complex<T> Factor(Index n, Index path) const { return factors[n % period * paths + path]; }

  // With times: for each row, how many rows from there on follow each other and need no factor.
  std::vector<Index> Runs() const {
    std::vector<Index> runs(times ? samples : 0);
    for (Index n = Index(runs.size()) - 1; n >= 0; --n) {
      const std::complex<T>* row = factors + n % period * paths;
      const bool goes_on = n + 1 < samples && times[n + 1] == times[n] + 1;
      if (std::count(row, row + paths, T(1)) == paths) runs[n] = 1 + (goes_on ? runs[n + 1] : 0);
    }
    return runs;
  }

  // The taps of one pair of antennas, if the batch holds `all` pairs for each frame.
  Taps Pair(Index pair, Index all) const {
    Taps one = *this;
    one.batch /= all, one.pairs = all;
    if (h) one.h += pair * samples * count;
    if (paths) one.gains += pair * paths, one.frequencies += pair * paths;
    if (terms) one.coefficients += pair * terms * count;
    if (scales) one.scales += pair * samples;
    return one;
  }

  // The delays whose taps may be other than zero.
  std::vector<Index> FilledDelays() const {
    std::vector<Index> filled;
    for (Index l = 0; l < count; ++l)
      if (!paths || std::count(delays, delays + paths, l)) filled.push_back(l);
    return filled;
  }
};

template <class T>
class TapReader {
 public:
  static constexpr Index kRows = 8;

  explicit TapReader(const Taps<T>& taps)
      : taps_(taps),
        rows_(kRows * taps.count),
        gains_(taps.paths),
        steps_(taps.paths),
        current_(taps.paths),
        coefficients_(taps.terms * taps.count),
        weights_(taps.terms * kRows),
        frequencies_(taps.paths),
        scales_(taps.scales ? taps.samples : 0),
        runs_(taps.Runs()) {
    for (Index p = 0; p < taps.paths; ++p)
      shares_delay_.push_back(std::count(taps.delays, taps.delays + p, taps.delays[p]) > 0);
    for (Index l = 0; taps.paths && l < taps.count; ++l)
      if (!std::count(taps.delays, taps.delays + taps.paths, l)) empty_.push_back(l);
  }

  void Start(Group group) {
    group_ = group, next_.reset();
    const Index size = coefficients_.size();
    if (size) Gather(taps_.coefficients, size * taps_.pairs, group, size, coefficients_.data());
    if (taps_.scales)
      Gather(taps_.scales, taps_.samples * taps_.pairs, group, taps_.samples, &scales_[0]);
    if (!taps_.paths) return;
    Gather(taps_.gains, taps_.paths * taps_.pairs, group, taps_.paths, gains_.data());
    Gather(taps_.frequencies, taps_.paths * taps_.pairs, group, taps_.paths, &frequencies_[0]);
    for (Index p = 0; p < taps_.paths; ++p) steps_[p] = Phasor<T>(-frequencies_[p]);
  }

  // Rows first ... first + count - 1, for count <= kRows. They are valid until the next call.
  const Complex<T>* Rows(Index first, Index count) {
    Fill(first, count, rows_.data());
    return rows_.data();
  }

  // The same rows, written to `out`.
  void Read(Index first, Index count, Complex<T>* out) {
    for (Index l : empty_)
      for (Index n = 0; n < count; ++n) out[n * taps_.count + l] = Complex<T>{};
    Fill(first, count, out);
  }

  // Prefetches one row of h. Calls that are spread over the arithmetic hide the memory latency.
  void Prefetch(Index row) const {
    if (!taps_.h || row >= taps_.samples) return;
    const Index stride = taps_.samples * taps_.count * taps_.pairs,
                step = 64 / sizeof(std::complex<T>);
    const std::complex<T>* first = taps_.h + group_.first * stride;
    const Index end = (row + 1) * taps_.count;
    for (Index i = (row * taps_.count + step - 1) / step * step; i < end; i += step)
      for (int f = 0; f < group_.size; ++f) __builtin_prefetch(first + f * stride + i, 0, 2);
  }

 private:
  // Does not write the delays that no path has.
  void Fill(Index first, Index count, Complex<T>* rows) {
    const Index width = taps_.count;
    if (taps_.paths) return Form(first, count, rows);
    if (taps_.terms) return Expand(first, count, rows);
    Gather(taps_.h + first * width, taps_.samples * width * taps_.pairs, group_, count * width,
           rows);
  }

  // The sums of several rows stay in registers, and share the loads of the coefficients.
  void Expand(Index first, Index count, Complex<T>* rows) {
    constexpr int kAtOnce = kRegisters / 4;
    const Index width = taps_.count, terms = taps_.terms;
    for (Index n = 0; n < count; ++n)
      for (Index k = 0; k < terms; ++k)
        weights_[k * kRows + n] = taps_.basis[(first + n) * terms + k];
    for (Index top = 0; top < count; top += kAtOnce)
      for (Index l = 0; l < width; ++l) {
        Complex<T> sums[kAtOnce] = {};
        for (Index k = 0; k < terms; ++k) {
          const Complex<T> c = coefficients_[k * width + l];
#pragma GCC unroll 8
          for (int n = 0; n < kAtOnce; ++n)
            sums[n] = sums[n] + c * Splat(weights_[k * kRows + top + n]);
        }
#pragma GCC unroll 8
        for (int n = 0; n < kAtOnce; ++n) {
          if (top + n >= count) break;
          if (taps_.scales) sums[n] = sums[n] * scales_[first + top + n];
          rows[(top + n) * width + l] = Complex<T>{sums[n].re, sums[n].im};
        }
      }
  }

  void Form(Index first, Index count, Complex<T>* rows) {
    if (!taps_.times) return FormRun(first, count, rows);
    for (Index n = first, length; n < first + count; n += length) {
      Complex<T>* row = rows + (n - first) * taps_.count;
      length = std::clamp<Index>(runs_[n], 1, first + count - n);
      FormRun(n, length, row);
      for (Index p = 0; p < taps_.paths && !runs_[n]; ++p)
        if (!shares_delay_[p])
          row[taps_.delays[p]] = row[taps_.delays[p]] * Splat(taps_.Factor(n, p));
    }
  }

  // Each path is rotated by one step per row. Its phasor is recomputed regularly, which bounds the
  // rounding error.
  void FormRun(Index first, Index count, Complex<T>* rows) {
    const Index time = taps_.Time(first);
    if (time != next_ || time - fresh_ >= 32) {
      for (Index p = 0; p < taps_.paths; ++p)
        current_[p] = gains_[p] * Phasor<T>(-frequencies_[p] * T(time));
      fresh_ = time;
    }
    const Index width = taps_.count;
    for (Index p = 0; p < taps_.paths; ++p) {
      Complex<T> tap = current_[p], *out = rows + taps_.delays[p];
      const Complex<T> step = steps_[p];
      if (shares_delay_[p]) {
        for (Index n = 0; n < count; ++n, tap = tap * step) out[n * width] = out[n * width] + tap;
      } else {
        for (Index n = 0; n < count; ++n, tap = tap * step) out[n * width] = tap;
      }
      current_[p] = tap;
    }
    next_ = time + count;
    if (!taps_.scales) return;
    for (Index p = 0; p < taps_.paths; ++p)
      for (Index n = 0; n < count && !shares_delay_[p]; ++n) {
        Complex<T>& tap = rows[n * width + taps_.delays[p]];
        tap = tap * scales_[first + n];
      }
  }

  const Taps<T> taps_;
  Complexes<T> rows_, gains_, steps_, current_, coefficients_;
  std::vector<T> weights_;
  Reals<T> frequencies_, scales_;
  std::vector<char> shares_delay_;
  std::vector<Index> runs_, empty_;
  Group group_{};
  std::optional<Index> next_;  // The time of `current_`.
  Index fresh_ = 0;
};

}  // namespace afdm
