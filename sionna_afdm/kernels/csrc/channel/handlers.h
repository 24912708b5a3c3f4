// The XLA handlers of the channel and the noise.
#pragma once

#include "call.h"
#include "channel/channel.h"
#include "channel/noise.h"

namespace afdm {

// A compiled graph drops TensorFlow's assertions, so this is the last place to notice.
template <class T>
const T* Noise(const Call& call, int operand, Index batch) {
  const T* no = call.In<T>(operand, {batch});
  Require(std::all_of(no, no + batch, [](T v) { return v >= 0 && std::isfinite(v); }),
          "no must be finite and >= 0. It is a linear variance: use frame.ebnodb2no(...).");
  return no;
}

// Operand `at` is h, its coefficients, or the gains of its paths. The other operands of a compact
// form come last, from `rest` on, in the order of `compact_taps.py`.
template <class T>
Taps<T> TapsAt(const Call& call, int at, int rest, Index samples, Index pairs = 1) {
  const Index batch = call.Dim(0, 0) * pairs;
  if (call.Rank(at) != 2) {
    Taps<T> taps{batch, samples, call.Dim(at, 2), nullptr};
    Require(taps.count > 0 && call.Dim(at, 1) > 0, "there must be a tap");
    if (call.NumOperands() > rest) {
      taps.terms = call.Dim(at, 1);
      taps.coefficients = call.In<std::complex<T>>(at, {batch, taps.terms, taps.count});
      if (call.NumOperands() > rest + 1) taps.scales = call.In<T>(rest++, {batch, samples, 1});
      taps.basis = call.In<T>(rest, {samples, taps.terms});
    } else {
      taps.h = call.In<std::complex<T>>(at, {batch, samples, taps.count});
    }
    return taps;
  }
  const Index paths = call.Dim(at, 1);
  const int last = call.NumOperands() - 1, optional = last - 1 - rest;
  const std::int32_t* delays = call.In<std::int32_t>(last, {paths});
  Require(paths > 0 && *std::min_element(delays, delays + paths) >= 0, "a delay is negative");
  const Index count = Index{*std::max_element(delays, delays + paths)} + 1;
  Taps<T> taps{batch, samples, count, nullptr, paths};
  taps.gains = call.In<std::complex<T>>(at, {batch, paths});
  taps.frequencies = call.In<T>(last - 1, {batch, paths});
  taps.delays = delays;
  if (optional % 2) taps.scales = call.In<T>(rest++, {batch, samples, 1});
  if (optional >= 2) {
    taps.times = call.In<std::int32_t>(rest, {samples});
    taps.period = call.Dim(rest + 1, 0);
    Require(taps.period > 0, "there must be a row of factors");
    taps.factors = call.In<std::complex<T>>(rest + 1, {taps.period, paths});
  }
  return taps;
}

// Signals are [batch, antennas * samples].
inline std::pair<Index, Index> Antennas(const Call& call) {
  const Index rx = call.Option("rx"), tx = call.Option("tx");
  Require(rx > 0 && tx > 0, "there must be an antenna at each end");
  return {rx, tx};
}

template <class T>
FormTapsJob<T> path_taps(const Call& call) {
  const Taps<T> taps = TapsAt<T>(call, 0, 1, call.Option("samples"));
  return {taps, call.Out<C<T>>(0, {taps.batch, taps.samples, taps.count})};
}

template <class T>
FormTapsJob<T> expand_taps(const Call& call) {
  return path_taps<T>(call);
}

// The channel or its adjoint, as a job of the type `InLanes`, which has a frame in each lane.
template <class T, class InLanes, bool Adjoint>
InLanes ConvolutionInLanes(const Call& call) {
  const auto [rx, tx] = Antennas(call);
  const Index from = Adjoint ? rx : tx, to = Adjoint ? tx : rx;
  const Index batch = call.Dim(0, 0), samples = call.Dim(0, 1) / from;
  return {TapsAt<T>(call, 1, 2, samples, rx * tx),
          call.In<std::complex<T>>(0, {batch, from * samples}),
          call.Out<std::complex<T>>(0, {batch, to * samples}), rx, tx};
}

template <class T>
auto propagate(const Call& call) {
  return ConvolutionInLanes<T, ConvolveJob<T>, false>(call);
}

template <class T>
NoiseJob<T> add_noise(const Call& call) {
  const Index batch = call.Dim(0, 0), samples = call.Dim(0, 1);
  return {batch,
          samples,
          call.In<C<T>>(0, {batch, samples}),
          Noise<T>(call, 1, batch),
          call.In<std::uint32_t>(2, {2}),
          call.Out<C<T>>(0, {batch, samples})};
}

}  // namespace afdm
