// The XLA handlers of the backward pass.
#pragma once

#include <variant>

#include "estimation/handlers.h"
#include "gradients/backpropagate.h"
#include "gradients/bayes_gradient.h"
#include "gradients/demap_gradient.h"
#include "gradients/error_gradient.h"
#include "gradients/solve.h"
#include "gradients/zeros_gradient.h"
#include "long_frames/handlers.h"

namespace afdm {

template <class T>
auto backpropagate(const Call& call) {
  return Convolution<T, BackpropagateJob<T>, true>(call);
}

template <class T, template <class, class> class Job>
using Factored = std::variant<Job<T, NormalEquations<T>>, Job<T, AntennaEquations<T>>>;

// One pair of antennas has faster equations.
template <class T, template <class, class> class Job, class... Members>
Factored<T, Job> Factor(const Reception<T>& rx, Members... members) {
  if (rx.num_rx * rx.num_tx == 1) return Job<T, NormalEquations<T>>{rx, members...};
  return Job<T, AntennaEquations<T>>{rx, members...};
}

template <class T>
auto banded_solve(const Call& call) {
  const Reception<T> rx = Received<T>(call, 5, true);
  const Index size = rx.n * rx.num_tx;
  return Factor<T, BandedSolveJob>(rx, call.In<C<T>>(4, {rx.batch, size}),
                                   call.Out<C<T>>(0, {rx.batch, size}));
}

template <class T>
auto error_gradient(const Call& call) {
  const bool exact = call.Option("exact"), of_taps = call.Option("of_taps");
  const Reception<T> rx = Received<T>(call, 6, true);
  const Index batch = rx.batch, n = rx.n, pairs = rx.num_rx * rx.num_tx;
  const bool of_subcarriers = exact && call.Option("of_subcarriers");
  return Factor<T, ErrorGradientJob>(
      rx, call.In<T>(4, {batch, rx.num_tx * (exact ? n : 1)}),
      exact ? call.In<C<T>>(5, {n, n}) : nullptr, call.Out<T>(0, {batch}),
      of_taps ? call.Out<C<T>>(1, {batch, pairs, rx.samples, rx.q + 1}) : nullptr,
      of_subcarriers ? call.Out<C<T>>(1 + of_taps, {batch, n, n}) : nullptr);
}

template <class T, class Channel>
IterativeSolveJob<T, Channel> IterativeSolve(const Call& call, const Reception<T>& rx) {
  const Index size = rx.n * rx.num_tx;
  return {rx,
          PlanOf(call, rx, 8),
          call.Option("most_steps"),
          call.In<C<T>>(7, {rx.batch, size}),
          call.Out<C<T>>(0, {rx.batch, size}),
          call.Out<T>(1, {rx.batch})};
}

template <class T>
std::variant<IterativeSolveJob<T, FftChannel<T>>, IterativeSolveJob<T, DiagonalChannel<T>>>
iterative_solve(const Call& call) {
  const Reception<T> rx = Received<T>(call, 10, true);
  if (SuitsFft(rx.taps)) return IterativeSolve<T, FftChannel<T>>(call, rx);
  return IterativeSolve<T, DiagonalChannel<T>>(call, rx);
}

template <class T, class Equations>
ZerosGradientJob<T, Equations> ZerosGradient(const Call& call, const Reception<T>& rx) {
  const Index batch = rx.batch, size = rx.n * rx.num_tx, pairs = rx.num_rx * rx.num_tx;
  const bool of_taps = call.Option("of_taps"), of_no = of_taps || call.Option("of_no");
  return {ZerosProblem<Equations>(call, rx),
          call.In<C<T>>(8, {batch, size}),
          call.In<T>(9, {batch, size}),
          call.Out<C<T>>(0, {batch, size}),
          of_no ? call.Out<T>(1, {batch}) : nullptr,
          of_taps ? call.Out<C<T>>(2, {batch, pairs, rx.samples, rx.q + 1}) : nullptr};
}

template <class T>
Factored<T, ZerosGradientJob> zeros_gradient(const Call& call) {
  const Reception<T> rx = Received<T>(call, 10, true);
  if (rx.num_rx * rx.num_tx == 1) return ZerosGradient<T, NormalEquations<T>>(call, rx);
  return ZerosGradient<T, AntennaEquations<T>>(call, rx);
}

template <class T>
BayesGradientJob<T> bayes_gradient(const Call& call) {
  const SparseBayesJob<T> job = BayesProblem<T>(call);
  const Index batch = job.batch, n = job.groups * job.size;
  return {job,
          call.In<C<T>>(3, {batch, n}),
          call.In<T>(4, {batch, job.size * job.size}),
          call.In<T>(5, {batch, job.groups}),
          call.Out<T>(0, {batch, n * (n + 1)}),
          call.Out<C<T>>(1, {batch, n}),
          call.Out<T>(2, {batch, job.groups})};
}

template <class T>
C<T>* OfPoints(const Call& call, const NoisySymbols<T>& in) {
  return in.axes ? nullptr : call.Out<C<T>>(2, {kPointSums, Index{1} << in.axis_bits});
}

template <class T>
DemapGradientJob<T> demap_gradient(const Call& call) {
  const NoisySymbols<T> in = Symbols<T>(call);
  return {in,
          call.Option("maxlog") != 0,
          call.In<T>(3, {in.size, std::max(in.axes, 1) * in.axis_bits}),
          call.Out<C<T>>(0, {in.size}),
          call.Out<T>(1, {in.size}),
          OfPoints(call, in)};
}

template <class T>
MomentsGradientJob<T> moments_gradient(const Call& call) {
  const NoisySymbols<T> in = Symbols<T>(call);
  return {in,
          call.In<C<T>>(3, {in.size}),
          call.In<T>(4, {in.size}),
          call.Out<C<T>>(0, {in.size}),
          call.Out<T>(1, {in.size}),
          OfPoints(call, in)};
}

}  // namespace afdm
