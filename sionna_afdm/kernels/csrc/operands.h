// Reads and checks the operands that several handlers share.
#pragma once

#include "equalization/known_zeros.h"
#include "estimation/sparse_bayes.h"
#include "launch.h"
#include "long_frames/conjugate_gradients.h"
#include "long_frames/convolve.h"
#include "modulation/demap.h"
#include "modulation/index.h"
#include "modulation/transform.h"

namespace afdm {

// A compiled graph drops TensorFlow's assertions, so this is the last place to notice.
template <class T>
const T* Noise(const Call& call, int operand, Index batch) {
  const T* no = call.In<T>(operand, {batch});
  Require(std::all_of(no, no + batch, [](T v) { return v >= 0 && std::isfinite(v); }),
          "no must be finite and >= 0. It is a linear variance: use frame.ebnodb2no(...).");
  return no;
}

// Operand `at` is h, its coefficients, or the gains of its paths. Any scales and the basis, or
// the paths' frequencies and delays, then come last, from `rest` on.
template <class T>
Taps<T> TapsAt(const Call& call, int at, int rest, Index samples, Index pairs = 1) {
  const Index batch = call.Dim(0, 0) * pairs;
  if (call.Operand(at).dimensions().size() != 2) {
    Taps<T> taps{batch, samples, call.Dim(at, 2), nullptr};
    Require(taps.count > 0 && call.Dim(at, 1) > 0, "there must be a tap");
    if (Index(call.args.size()) > rest) {
      taps.terms = call.Dim(at, 1);
      taps.coefficients = call.In<std::complex<T>>(at, {batch, taps.terms, taps.count});
      if (Index(call.args.size()) > rest + 1) taps.scales = call.In<T>(rest++, {batch, samples, 1});
      taps.basis = call.In<T>(rest, {samples, taps.terms});
    } else {
      taps.h = call.In<std::complex<T>>(at, {batch, samples, taps.count});
    }
    return taps;
  }
  const Index paths = call.Dim(at, 1);
  const std::int32_t* delays = call.In<std::int32_t>(rest + 1, {paths});
  Require(paths > 0 && *std::min_element(delays, delays + paths) >= 0, "a delay is negative");
  const Index count = Index{*std::max_element(delays, delays + paths)} + 1;
  return {batch,
          samples,
          count,
          nullptr,
          paths,
          call.In<std::complex<T>>(at, {batch, paths}),
          call.In<T>(rest, {batch, paths}),
          delays};
}

// Signals are [batch, antennas * samples].
inline std::pair<Index, Index> Antennas(const Call& call) {
  const Index rx = call.Option("rx"), tx = call.Option("tx");
  Require(rx > 0 && tx > 0, "there must be an antenna at each end");
  return {rx, tx};
}

template <class T>
Reception<T> Received(const Call& call, int rest, bool antennas = false) {
  const auto [num_rx, num_tx] = antennas ? Antennas(call) : std::pair<Index, Index>{1, 1};
  const Taps<T> taps = TapsAt<T>(call, 1, rest, call.Dim(0, 1) / num_rx, num_rx * num_tx);
  const Index batch = call.Dim(0, 0), samples = taps.samples, q = taps.count - 1;
  const Index n = call.Option("n"), offset = call.Option("offset"), rows = call.Option("rows");
  const bool cyclic = call.Option("cyclic");
  Require(n > 0 && q >= 0 && offset >= 0 && rows >= n && rows <= n + q &&
              offset + rows <= samples && (!cyclic || (rows == n && q < n)),
          "the band does not fit the frame");
  return {batch,
          samples,
          q,
          n,
          offset,
          rows,
          cyclic,
          call.In<std::complex<T>>(0, {batch, num_rx * samples}),
          taps,
          Noise<T>(call, 2, batch),
          call.In<std::complex<T>>(3, {q + 1}),
          num_rx,
          num_tx};
}

template <class T>
NoisySymbols<T> Symbols(const Call& call) {
  const Index size = call.Dim(0, 0), axes = call.Option("axes"), bits = call.Option("axis_bits");
  Require(axes >= 0 && axes <= 2 && bits > 0 && bits <= kMaxAxisBits, "bad constellation");
  const T* levels =
      axes ? call.In<T>(2, {Index{1} << bits})
           : reinterpret_cast<const T*>(call.In<std::complex<T>>(2, {Index{1} << bits}));
  return {size,  int(axes), int(bits), call.In<std::complex<T>>(0, {size}), call.In<T>(1, {size}),
          levels};
}

inline Index Radix2Stride(const Call& call, Index n) {
  const Index stride = call.Option("stride");
  Require(n > 0 && stride > 0 && n % stride == 0 && !((n / stride) & (n / stride - 1)),
          "the transform length must be a power of two");
  return stride;
}

// Operands `at` and `at + 1` are the two diagonals.
template <class T>
Fourier<T> FourierAt(const Call& call, int at, Index n, bool inverse) {
  return {n, Radix2Stride(call, n), inverse, call.In<std::complex<T>>(at, {n}),
          call.In<std::complex<T>>(at + 1, {n})};
}

// With a frame in each lane, a small batch leaves lanes idle, and long frames leave the cache.
template <class T>
bool SuitsOneFrameAtATime(Index batch, Index samples) {
  return samples >= (batch < kLanes<T> ? 1024 : 4096);
}

// Operands 4 to 6 are the windows' shapes, their starts and the instants.
template <class T>
Windows<T> WindowsOf(const Call& call, const Reception<T>& rx) {
  const Index count = call.Dim(4, 0), size = call.Dim(4, 1), num_instants = count - !rx.cyclic;
  const std::int32_t* starts = call.In<std::int32_t>(5, {count});
  const std::int32_t* instants = call.In<std::int32_t>(6, {num_instants});
  const Index earliest = -std::min(size, rx.n);
  const auto is_start = [&](Index m) { return m >= earliest && m < rx.n; };
  const auto is_row = [&](Index m) { return m >= 0 && m < rx.rows; };
  Require(num_instants > 0 && size == FftSizeFor(size) && size > rx.q &&
              std::all_of(starts, starts + count, is_start) &&
              std::all_of(instants, instants + num_instants, is_row),
          "the windows do not fit the frame");
  return {count, num_instants, call.In<T>(4, {count, size}), starts, instants, FrameFft<T>(size)};
}

// Operands 4 to 6 are the windows. `at` and `at + 1` are a transform's chirp and the data's mask.
template <class T>
SystemPlan<T> PlanOf(const Call& call, const Reception<T>& rx, int at, bool transforms) {
  const Index n = rx.n, num_data = call.Option("num_data");
  const T* is_data = call.In<T>(at + 1, {n});
  SystemPlan<T> plan{{rx.taps, rx.num_rx, rx.num_tx, rx.offset, rx.rows, SuitsFft(rx.taps)},
                     WindowsOf(call, rx),
                     n,
                     rx.cyclic ? rx.wrap : nullptr};
  if (transforms || num_data < n)
    plan.fourier.emplace(n, call.Option("stride") == 1 ? 1 : Radix2Stride(call, n),
                         call.In<std::complex<T>>(at, {n}));
  if (num_data < n) {
    T* lanes = reinterpret_cast<T*>(&plan.is_data.emplace(plan.fourier->vectors)[0]);
    for (Index i = 0; i < n; ++i) lanes[plan.fourier->places[i]] = is_data[i];
  }
  return plan;
}

// The channel or its adjoint, by the job that suits the sizes. `InLanes` has a frame in each lane.
template <class T, class InLanes, bool Adjoint,
          class ByFft = FrameConvolveJob<T, FftChannel<T>, Adjoint>,
          class ByDiagonals = FrameConvolveJob<T, DiagonalChannel<T>, Adjoint>>
std::variant<InLanes, ByFft, ByDiagonals> Convolution(const Call& call) {
  const auto [rx, tx] = Antennas(call);
  const Index from = Adjoint ? rx : tx, to = Adjoint ? tx : rx;
  const Index batch = call.Dim(0, 0), samples = call.Dim(0, 1) / from;
  const Taps<T> taps = TapsAt<T>(call, 1, 2, samples, rx * tx);
  const auto* input = call.In<std::complex<T>>(0, {batch, from * samples});
  auto* output = call.Out<std::complex<T>>(0, {batch, to * samples});
  if (SuitsFft(taps) && samples >= kShortestFft)
    return ByFft{{taps, rx, tx, 0, samples, true}, input, output};
  if (batch < kLanes<T> && SuitsOneFrameAtATime<T>(batch, samples))
    return ByDiagonals{{taps, rx, tx, 0, samples, false}, input, output};
  return InLanes{taps, input, output, rx, tx};
}

// These two jobs still lack their results.
template <class Equations, class T>
KnownZerosJob<T, Equations> ZerosProblem(const Call& call, const Reception<T>& rx) {
  const Index size = rx.n * rx.num_tx, count = call.Dim(7, 0), steps = call.Option("steps");
  const std::int32_t* known = call.In<std::int32_t>(7, {count});
  const auto is_inside = [&](Index i) { return i >= 0 && i < size; };
  Require(steps > 0 && steps <= count && std::all_of(known, known + count, is_inside),
          "the known symbols do not fit the frame");
  return {rx,
          FourierAt<T>(call, 4, rx.n, true),
          FourierAt<T>(call, 4, rx.n, false),
          count,
          steps,
          known,
          call.In<std::complex<T>>(6, {rx.batch, size})};
}

template <class T>
SparseBayesJob<T> BayesProblem(const Call& call) {
  const Index batch = call.Dim(0, 0), n = call.Dim(1, 1), groups = call.Dim(2, 1);
  const Index solves = call.Option("solves");
  Require(n > 0 && groups > 0 && n % groups == 0 && solves > 0, "the groups do not fit");
  return {batch,
          groups,
          n / groups,
          solves,
          call.In<T>(0, {batch, n * (n + 1)}),
          call.In<std::complex<T>>(1, {batch, n}),
          call.In<T>(2, {batch, groups})};
}

// The operand `at` holds the points, and the next one the patterns.
inline IndexPatterns PatternsAt(const Call& call, int at, Index group_size) {
  const auto bits_of = [](Index count) {
    int bits = 0;
    while (Index{1} << bits < count) ++bits;
    Require(Index{1} << bits == count && bits <= 16, "no such index modulation");
    return bits;
  };
  const Index count = call.Dim(at + 1, 0), num_active = call.Dim(at + 1, 1);
  const std::int32_t* positions = call.In<std::int32_t>(at + 1, {count, num_active});
  Require(num_active > 0 && num_active <= group_size && group_size <= 1 << 16,
          "no such index modulation");
  for (Index i = 0; i < count * num_active; ++i)
    Require(positions[i] >= 0 && positions[i] < group_size, "a position lies outside its group");
  return {int(group_size), int(num_active), bits_of(count), bits_of(call.Dim(at, 0)), positions};
}

template <class T>
NoisyGroups<T> Groups(const Call& call) {
  const Index size = call.Dim(0, 0), n = call.Dim(0, 1);
  const IndexPatterns patterns = PatternsAt(call, 2, n);
  return {size,
          patterns,
          call.In<std::complex<T>>(0, {size, n}),
          call.In<std::complex<T>>(2, {patterns.NumPoints()}),
          call.In<T>(1, {size, n}),
          call.args.size() > 4 ? call.In<T>(4, {size, patterns.NumBits()}) : nullptr};
}

}  // namespace afdm
