// The XLA handlers of long frames and wide channels.
#pragma once

#include <variant>

#include "equalization/handlers.h"
#include "long_frames/conjugate_gradients.h"
#include "long_frames/convolve.h"
#include "long_frames/iterative_mmse.h"

namespace afdm {

// With a frame in each lane, a small batch leaves lanes idle, and long frames leave the cache.
// 1024 is also LONG_FRAME in kernels/transforms.py.
template <class T>
bool SuitsOneFrameAtATime(Index batch, Index samples) {
  return samples >= (batch < kLanes<T> ? 1024 : 4096);
}

template <class T>
std::variant<TransformJob<T>, FrameTransformJob<T>> long_transform(const Call& call) {
  const Index batch = call.Dim(0, 0), n = call.Dim(0, 1), stride = Radix2Stride(call, n);
  if (!SuitsOneFrameAtATime<T>(batch, n) || (stride > 1 && stride < kLanes<T>))
    return transform<T>(call);
  const bool inverse = call.Option("inverse");
  const C<T>* x = call.In<C<T>>(0, {batch, n});
  C<T>* y = call.Out<C<T>>(0, {batch, n});
  FrameFourier<T> fourier(n, stride, call.In<C<T>>(1, {n}));
  return FrameTransformJob<T>{batch, n, std::move(fourier), inverse, call.In<C<T>>(2, {n}), x, y};
}

// The channel or its adjoint, by the job that suits the sizes.
template <class T, class InLanes, bool Adjoint,
          class ByFft = FrameConvolveJob<T, FftChannel<T>, Adjoint>,
          class ByDiagonals = FrameConvolveJob<T, DiagonalChannel<T>, Adjoint>>
std::variant<InLanes, ByFft, ByDiagonals> Convolution(const Call& call) {
  const InLanes job = ConvolutionInLanes<T, InLanes, Adjoint>(call);
  const auto& [taps, input, output, rx, tx] = job;
  const Index batch = call.Dim(0, 0), samples = taps.samples;
  if (SuitsFft(taps) && samples >= kShortestFft)
    return ByFft{{taps, rx, tx, 0, samples, true}, input, output};
  if (batch < kLanes<T> && SuitsOneFrameAtATime<T>(batch, samples))
    return ByDiagonals{{taps, rx, tx, 0, samples, false}, input, output};
  return job;
}

template <class T>
auto long_propagate(const Call& call) {
  return Convolution<T, ConvolveJob<T>, false>(call);
}

template <class T>
CorrelateJob<T> correlate(const Call& call) {
  const auto [rx, tx] = Antennas(call);
  const Index batch = call.Dim(0, 0), samples = call.Dim(2, 0);
  Taps<T> taps{batch * rx * tx, samples, call.Option("taps"), nullptr};
  taps.terms = call.Dim(2, 1), taps.basis = call.In<T>(2, {samples, taps.terms});
  Require(taps.count > 0 && taps.terms > 0 && samples > 0, "there must be a tap");
  return {{taps, rx, tx, 0, samples, true},
          call.In<C<T>>(0, {batch, tx * samples}),
          call.In<C<T>>(1, {batch, rx * samples}),
          call.Out<C<T>>(0, {batch, rx * tx, taps.terms, taps.count})};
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
SystemPlan<T> PlanOf(const Call& call, const Reception<T>& rx, int at) {
  const Index n = rx.n, num_data = call.Option("num_data");
  const T* is_data = call.In<T>(at + 1, {n});
  SystemPlan<T> plan{{rx.taps, rx.num_rx, rx.num_tx, rx.offset, rx.rows, SuitsFft(rx.taps)},
                     WindowsOf(call, rx),
                     n,
                     rx.cyclic ? rx.wrap : nullptr};
  if (num_data < n) {
    plan.fourier.emplace(n, call.Option("stride") == 1 ? 1 : Radix2Stride(call, n),
                         call.In<std::complex<T>>(at, {n}));
    T* lanes = reinterpret_cast<T*>(&plan.is_data.emplace(plan.fourier->vectors)[0]);
    for (Index i = 0; i < n; ++i) lanes[plan.fourier->places[i]] = is_data[i];
  }
  return plan;
}

template <class T, class Channel>
IterativeMmseJob<T, Channel> Iterative(const Call& call, const Reception<T>& rx) {
  const Index n = rx.n, size = n * rx.num_tx;
  return {rx,
          PlanOf(call, rx, 8),
          call.Option("num_data"),
          call.Option("most_steps"),
          std::min(call.Option("most_probes"), kMostProbes),
          call.In<C<T>>(7, {n + kMostProbes * rx.num_tx}),
          call.Out<C<T>>(0, {rx.batch, size}),
          call.Out<T>(1, {rx.batch, rx.num_tx}),
          call.Out<T>(2, {rx.batch})};
}

template <class T>
std::variant<IterativeMmseJob<T, FftChannel<T>>, IterativeMmseJob<T, DiagonalChannel<T>>>
iterative_mmse(const Call& call) {
  const Reception<T> rx = Received<T>(call, 10, true);
  if (SuitsFft(rx.taps)) return Iterative<T, FftChannel<T>>(call, rx);
  return Iterative<T, DiagonalChannel<T>>(call, rx);
}

}  // namespace afdm
