// The XLA handlers of the equalizers and detectors.
#pragma once

#include <variant>

#include "channel/handlers.h"
#include "equalization/antenna_equations.h"
#include "equalization/antenna_mrc.h"
#include "equalization/banded_mmse.h"
#include "equalization/determinant.h"
#include "equalization/dissection.h"
#include "equalization/known_zeros.h"
#include "equalization/message_passing.h"
#include "equalization/mrc_error.h"
#include "equalization/mrc_td.h"
#include "equalization/symbol_errors.h"
#include "equalization/tree_search.h"
#include "modulation/handlers.h"

namespace afdm {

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

template <class T, class Equations>
BandedMmseJob<T, Equations> Mmse(const Call& call, const Reception<T>& rx) {
  const Index n = rx.n * rx.num_tx, stride = call.Option("stride");
  const bool exact = call.Option("exact");
  Require(stride > 0 && n % stride == 0, "the stride must divide n");
  BandedMmseJob<T, Equations> job{rx, exact ? stride : 0, call.In<C<T>>(4, {n}),
                                  call.Out<C<T>>(0, {rx.batch, n}),
                                  call.Out<C<T>>(1, {rx.batch, exact ? n : rx.num_tx})};
  if (call.Option("demodulate")) job.fourier = FourierAt<T>(call, 4, n, false);
  return job;
}

template <class T>
auto banded_mmse(const Call& call) {
  return Mmse<T, NormalEquations<T>>(call, Received<T>(call, 6));
}

template <class T>
std::variant<BandedMmseJob<T>, DissectedMmseJob<T>> dissected_mmse(const Call& call) {
  BandedMmseJob<T> job = banded_mmse<T>(call);
  if (job.stride == 1 && job.fourier && job.rx.cyclic &&
      DissectedMmseJob<T>::NumSegments(job.rx) > 1)
    return DissectedMmseJob<T>{std::move(job)};
  return job;
}

template <class T>
auto antenna_mmse(const Call& call) {
  return Mmse<T, AntennaEquations<T>>(call, Received<T>(call, 6, true));
}

template <class T, class Equations>
SymbolErrorsJob<T, Equations> Errors(const Call& call, const Reception<T>& rx) {
  const Index n = rx.n * rx.num_tx;
  return {rx, call.In<C<T>>(4, {n, n}), call.Out<T>(0, {rx.batch, n})};
}

template <class T>
auto symbol_errors(const Call& call) {
  return Errors<T, NormalEquations<T>>(call, Received<T>(call, 5));
}

template <class T>
auto antenna_errors(const Call& call) {
  return Errors<T, AntennaEquations<T>>(call, Received<T>(call, 5, true));
}

template <class T>
LogDeterminantJob<T> log_determinant(const Call& call) {
  const Reception<T> rx = Received<T>(call, 4, true);
  return {rx, call.Out<T>(0, {rx.batch})};
}

template <class T>
AntennaMrcJob<T> antenna_mrc(const Call& call) {
  const Reception<T> rx = Received<T>(call, 5, true);
  return {rx, call.Option("num_iter"), call.In<T>(4, {rx.batch}),
          call.Out<C<T>>(0, {rx.batch, rx.n * rx.num_tx}), call.Out<T>(1, {rx.batch})};
}

template <class T>
MrcTdJob<T> mrc_td(const Call& call) {
  const Reception<T> rx = Received<T>(call, 5);
  return {rx, call.Option("num_iter"), call.In<T>(4, {rx.batch}),
          call.Out<C<T>>(0, {rx.batch, rx.n}), call.Out<T>(1, {rx.batch})};
}

template <class T>
MrcErrorJob<T> mrc_error(const Call& call) {
  const Taps<T> taps = TapsAt<T>(call, 1, 3, call.Option("samples"));
  const Index batch = taps.batch, bins = call.Option("bins"), first = call.Option("first");
  const Index step = call.Option("step"), snapshots = call.Option("snapshots");
  Require(bins > 0 && first >= 0 && step > 0 && snapshots > 0 &&
              first + (snapshots - 1) * step < taps.samples,
          "the grid does not fit the frame");
  return {taps,
          first,
          step,
          snapshots,
          bins,
          call.Option("num_iter"),
          Noise<T>(call, 0, batch),
          call.In<T>(2, {batch}),
          call.Out<T>(0, {batch, bins}),
          call.Out<T>(1, {batch, bins})};
}

// The caller adds the results to this job.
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

template <class T, class Equations>
KnownZerosJob<T, Equations> Zeros(const Call& call, const Reception<T>& rx) {
  KnownZerosJob<T, Equations> job = ZerosProblem<Equations>(call, rx);
  job.x_out = call.Out<C<T>>(0, {rx.batch, rx.n * rx.num_tx});
  job.reduction = call.Out<T>(1, {rx.batch, rx.n * rx.num_tx});
  return job;
}

template <class T>
auto known_zeros(const Call& call) {
  return Zeros<T, NormalEquations<T>>(call, Received<T>(call, 8));
}

template <class T>
auto antenna_zeros(const Call& call) {
  return Zeros<T, AntennaEquations<T>>(call, Received<T>(call, 8, true));
}

template <class T>
CovarianceRowsJob<T, AntennaEquations<T>> covariance_rows(const Call& call) {
  const Reception<T> rx = Received<T>(call, 5, true);
  const Index size = rx.n * rx.num_tx;
  return {rx, call.In<C<T>>(4, {rx.n, rx.n}), call.Out<C<T>>(0, {rx.batch, size, size})};
}

template <class T>
TreeSearchJob<T> tree_search(const Call& call) {
  const Index batch = call.Dim(0, 0), n = call.Dim(0, 1), k = call.Option("k");
  const Index points = call.Dim(2, 0);
  Require(n > 0 && k > 0 && points > 0, "there is nothing to search");
  return {batch,
          n,
          k,
          points,
          call.In<C<T>>(0, {batch, n, n}),
          call.In<C<T>>(1, {batch, n}),
          call.In<C<T>>(2, {points}),
          call.Out<T>(0, {batch, k}),
          call.Out<std::int32_t>(1, {batch, k, n})};
}

template <class T>
MessagePassingJob<T> pass_messages(const Call& call) {
  const Index batch = call.Dim(2, 0), rows = call.Dim(2, 1), edges = call.Dim(2, 2);
  const Index count = call.Option("count"), num_iter = call.Option("num_iter");
  const int axes = call.Option("axes"), bits = call.Option("axis_bits");
  Require(axes >= 0 && axes <= 2 && bits > 0 && bits <= kMaxAxisBits, "no such constellation");
  Require(num_iter > 0 && count > 0, "message passing needs a symbol and an iteration");
  const Index points = Index{1} << bits;
  return {batch,
          rows,
          edges,
          count,
          num_iter,
          axes,
          bits,
          call.In<C<T>>(0, {batch, rows}),
          call.In<T>(1, {batch, rows}),
          call.In<C<T>>(2, {batch, rows, edges}),
          call.In<std::int32_t>(3, {batch, rows, edges}),
          axes ? call.In<T>(4, {points}) : reinterpret_cast<const T*>(call.In<C<T>>(4, {points})),
          call.In<T>(5, {2})[0],
          call.In<T>(5, {2})[1],
          call.Out<C<T>>(0, {batch, count}),
          call.Out<T>(1, {batch, count})};
}

}  // namespace afdm
