// Runs every kernel on awkward sizes, in buffers with no slack, for the sanitizers to watch.
#include <cstdio>
#include <cstdlib>
#include <random>

#include "channel/channel.h"
#include "channel/noise.h"
#include "equalization/antenna_mrc.h"
#include "equalization/banded_mmse.h"
#include "equalization/determinant.h"
#include "equalization/dissection.h"
#include "equalization/known_zeros.h"
#include "equalization/message_passing.h"
#include "equalization/mrc_error.h"
#include "equalization/mrc_td.h"
#include "equalization/narrow_band.h"
#include "equalization/symbol_errors.h"
#include "equalization/tree_search.h"
#include "estimation/sparse_bayes.h"
#include "fec/ldpc_decode.h"
#include "fec/ldpc_encode.h"
#include "gradients/backpropagate.h"
#include "gradients/bayes_gradient.h"
#include "gradients/demap_gradient.h"
#include "gradients/error_gradient.h"
#include "gradients/solve.h"
#include "gradients/zeros_gradient.h"
#include "long_frames/iterative_mmse.h"
#include "modulation/bits.h"
#include "modulation/demap.h"
#include "modulation/index.h"
#include "modulation/transform.h"

using namespace afdm;

// clang-format off
AFDM_EXPORT_STEPS(1); AFDM_EXPORT_STEPS(2); AFDM_EXPORT_STEPS(3); AFDM_EXPORT_STEPS(4);
AFDM_EXPORT_STEPS(5); AFDM_EXPORT_STEPS(6); AFDM_EXPORT_STEPS(7); AFDM_EXPORT_STEPS(8);
AFDM_EXPORT_STEPS(9); AFDM_EXPORT_STEPS(10); AFDM_EXPORT_STEPS(11); AFDM_EXPORT_STEPS(12);
AFDM_EXPORT_STEPS(13); AFDM_EXPORT_STEPS(14); AFDM_EXPORT_STEPS(15); AFDM_EXPORT_STEPS(16);
AFDM_EXPORT_STEPS(17); AFDM_EXPORT_STEPS(18); AFDM_EXPORT_STEPS(19); AFDM_EXPORT_STEPS(20);
// clang-format on

template <class Job>
void Run(const Job& job) {
  typename Job::Worker worker{job};
  for (Index item = 0; item < job.NumItems(); ++item) worker.Run(item);
}

// Starts as NaN, and ends the program unless the kernel has filled it with finite numbers.
template <class E>
struct Output {
  explicit Output(Index size) : values(size, E(NAN)) {}
  ~Output() {
    for (const E& value : values)
      if (!std::isfinite(std::abs(value))) std::abort();
  }
  operator E*() { return values.data(); }
  std::vector<E> values;
};

// The kernels of the MMSE's backward pass.
template <class T, class Equations>
void RunGradients(const Reception<T>& rx) {
  using C = std::complex<T>;
  const Index batch = rx.batch, n = rx.n, size = batch * n * rx.num_tx;
  const Index taps = rx.taps.batch * rx.samples * (rx.q + 1);
  const std::vector<C> x(size, 1), matrix(n * n, 1), ones(n, 1);
  const std::vector<T> of_streams(batch * rx.num_tx, 1), of_symbols(size, 1);
  Run(BandedSolveJob<T, Equations>{rx, x.data(), Output<C>(size)});
  Run(ErrorGradientJob<T, Equations>{rx, of_streams.data(), nullptr, Output<T>(batch),
                                     Output<C>(taps), nullptr});
  Run(ErrorGradientJob<T, Equations>{rx, of_symbols.data(), matrix.data(), Output<T>(batch),
                                     Output<C>(taps), Output<C>(batch * n * n)});
  const Fourier<T> fourier(n, n / (n & -n), false, ones.data(), ones.data());
  const std::int32_t known[] = {0, std::int32_t(n * rx.num_tx - 1), 0};
  for (Index steps : {2, 3})
    Run(ZerosGradientJob<T, Equations>{{rx, fourier, fourier, 3, steps, known, x.data()},
                                       x.data(),
                                       of_symbols.data(),
                                       Output<C>(size),
                                       Output<T>(batch),
                                       Output<C>(taps)});
}

template <class T>
void RunAll(Index batch, Index n, Index q) {
  using C = std::complex<T>;
  std::mt19937 generator(1);
  std::normal_distribution<T> normal;
  const auto random = [&](Index size) {
    std::vector<C> z(size);
    for (C& value : z) value = {normal(generator), normal(generator)};
    return z;
  };
  const Index samples = n + q, size = batch * n;
  const auto r = random(batch * samples), h = random(batch * samples * (q + 1)), x = random(size);
  const auto wrap = random(q + 1), pre = random(n), gains = random(batch * 3), points = random(8);
  const std::vector<T> no(batch, 0.5), frequencies(batch * 3, 0.01), sweeps(batch, 2);
  const std::vector<T> variances(size, 0.5), levels{1, 3, -1, -3}, bits(size * 3, 1);
  const std::int32_t delays[] = {std::int32_t(q), 0, 0};
  const std::uint32_t key[] = {1, 2};
  const Taps<T> stored{batch, samples, q + 1, h.data()};
  const Taps<T> paths{batch, samples, q + 1, nullptr, 3, gains.data(), frequencies.data(), delays};
  const Fourier<T> fourier(n, n / (n & -n), q % 2 == 1, pre.data(), pre.data());
  const auto coefficients = random(batch * 3 * (q + 1)), matrix = random(n * n);
  const std::vector<T> basis(samples * 3, 0.5);
  Taps<T> expansion{batch, samples, q + 1, nullptr};
  expansion.terms = 3, expansion.coefficients = coefficients.data(), expansion.basis = basis.data();
  const std::vector<T> scales(batch * samples, 2);
  if (n % 2) expansion.scales = scales.data();
  for (const Taps<T>& taps : {stored, paths, expansion}) {
    Run(FormTapsJob<T>{taps, Output<C>(h.size())});
    Run(ConvolveJob<T>{taps, r.data(), Output<C>(r.size())});
    Run(BackpropagateJob<T>{taps, r.data(), Output<C>(r.size())});
    Run(MrcErrorJob<T>{taps, q, 1, n, 5, 3, no.data(), sweeps.data(), Output<T>(batch * 5),
                       Output<T>(batch * 5)});
    for (int kind = 0; kind < (q < n ? 3 : 2); ++kind) {
      const bool cyclic = kind == 2;
      const Reception<T> rx{batch,  samples,  q,    n,         cyclic ? q : 0, kind ? n : n + q,
                            cyclic, r.data(), taps, no.data(), wrap.data()};
      for (Index stride : {Index{0}, Index{1}, n})
        Run(BandedMmseJob<T>{rx, stride, pre.data(), Output<C>(size),
                             Output<C>(stride ? size : batch),
                             stride ? std::nullopt : std::optional(fourier)});
      Run(SymbolErrorsJob<T>{rx, matrix.data(), Output<T>(size)});
      if (taps.h) RunGradients<T, NormalEquations<T>>(rx);
      Run(MrcTdJob<T>{rx, 3, no.data(), Output<C>(size), Output<T>(batch)});
    }
  }
  Run(TransformJob<T>{batch, n, fourier, x.data(), Output<C>(size)});
  const std::vector<std::int32_t> words(batch * ((n + 31) / 32), -5);
  Run(UnpackBitsJob<T>{batch, n, words.data(), Output<T>(size)});
  Run(NoiseJob<T>{batch, n, x.data(), no.data(), key, Output<C>(size)});
  for (Index width : {2, 3})
    Run(MapBitsJob<T>{size, width, bits.data() + (3 - width) * size, points.data(),
                      Output<C>(size)});
  const Index groups = n % 3 ? 1 : 3, area = n * n / groups / groups, k = std::min<Index>(n, 5);
  const std::vector<C> gram(size * (n + 1) / 2, 1);
  Run(SparseBayesJob<T>{batch, groups, n / groups, 2, reinterpret_cast<const T*>(gram.data()),
                        x.data(), variances.data(), Output<C>(size), Output<T>(batch * area),
                        Output<T>(batch * groups)});
  const std::vector<T> of_errors(batch * area, 1);
  Run(BayesGradientJob<T>{{batch, groups, n / groups, 2, reinterpret_cast<const T*>(gram.data()),
                           x.data(), variances.data()},
                          x.data(),
                          of_errors.data(),
                          variances.data(),
                          Output<T>(2 * gram.size()),
                          Output<C>(size),
                          Output<T>(batch * groups)});
  std::vector<C> covariance(size * n, 0.1);
  for (Index i = 0; i < size; ++i) covariance[i * n + i % n] = 1;
  Run(TreeSearchJob<T>{batch, n, k, 8, covariance.data(), x.data(), points.data(),
                       Output<T>(batch * k), std::vector<std::int32_t>(size * k).data()});
  const NoisySymbols<T> custom{
      size, 0, 3, x.data(), variances.data(), reinterpret_cast<const T*>(points.data())};
  Run(DemapJob<T>{custom, false, true, Output<T>(size * 3)});
  Run(DemapGradientJob<T>{custom, true, bits.data(), Output<C>(size), Output<T>(size),
                          Output<C>(kPointSums * 8)});
  Run(MomentsJob<T>{custom, Output<C>(size), Output<T>(size)});
  Run(MomentsGradientJob<T>{custom, x.data(), variances.data(), Output<C>(size), Output<T>(size),
                            Output<C>(kPointSums * 8)});
  for (int axes : {1, 2}) {
    for (int axis_bits : {1, 2}) {
      const NoisySymbols<T> symbols{size,         axes, axis_bits, x.data(), variances.data(),
                                    levels.data()};
      Run(DemapJob<T>{symbols, false, false, Output<T>(size * axes * axis_bits)});
      Run(MomentsJob<T>{symbols, Output<C>(size), Output<T>(size)});
      const std::vector<T> of_llr(size * axes * axis_bits, 1);
      Run(DemapGradientJob<T>{symbols, false, of_llr.data(), Output<C>(size), Output<T>(size),
                              nullptr});
      Run(MomentsGradientJob<T>{symbols, x.data(), variances.data(), Output<C>(size),
                                Output<T>(size), nullptr});
    }
  }
}

// Two transmit and three receive antennas.
template <class T>
void RunAntennas(Index batch, Index n, Index q) {
  using C = std::complex<T>;
  using Equations = AntennaEquations<T>;
  const Index samples = n + q, size = batch * 2 * n;
  std::vector<C> h(batch * 6 * samples * (q + 1));
  for (std::size_t i = 0; i < h.size(); ++i) h[i] = std::polar<T>(1, i * i % 97);
  const std::vector<C> r(batch * 3 * samples, 1), ones(4 * n * n + q, 1), x(size, 1);
  const std::vector<T> no(batch, 0.5);
  const std::int32_t known[] = {0, std::int32_t(2 * n - 1)};
  const Taps<T> taps{batch * 6, samples, q + 1, h.data()};
  const Fourier<T> fourier(n, n / (n & -n), false, ones.data(), ones.data());
  Run(ConvolveJob<T>{taps, r.data(), Output<C>(r.size()), 3, 2});
  Run(BackpropagateJob<T>{taps, r.data(), Output<C>(2 * batch * samples), 3, 2});
  for (int kind = 0; kind < (q < n ? 3 : 2); ++kind) {
    const bool cyclic = kind == 2;
    const Reception<T> rx{batch,  samples,  q,    n,         cyclic ? q : 0, kind ? n : n + q,
                          cyclic, r.data(), taps, no.data(), ones.data(),    3,
                          2};
    for (Index stride : {0, 2})
      Run(BandedMmseJob<T, Equations>{rx, stride, ones.data(), Output<C>(size),
                                      Output<C>(stride ? size : 2 * batch)});
    Run(SymbolErrorsJob<T, Equations>{rx, ones.data(), Output<T>(size)});
    RunGradients<T, Equations>(rx);
    Run(LogDeterminantJob<T>{rx, Output<T>(batch)});
    Run(AntennaMrcJob<T>{rx, 2, no.data(), Output<C>(size), Output<T>(batch)});
    Run(CovarianceRowsJob<T, Equations>{rx, ones.data(), Output<C>(size * 2 * n)});
    for (Index steps : {1, 2})
      Run(KnownZerosJob<T, Equations>{rx, fourier, fourier, 2, steps, known, x.data(),
                                      Output<C>(size), Output<T>(size)});
  }
}

template <class T, class Channel>
void RunIterative(const Reception<T>& rx, Index stride, bool by_fft) {
  using C = std::complex<T>;
  const Index n = rx.n, size = rx.batch * rx.num_tx * n, count = rx.cyclic ? 2 : 3;
  const Index fft_size = FftSizeFor(std::max(n, rx.q + 1));
  const std::vector<T> shapes(count * fft_size, 0.5);
  const std::vector<C> chips(n + kMostProbes * rx.num_tx, C(0, 1));
  const std::int32_t starts[] = {std::int32_t(-n), 0, std::int32_t(n - 1)};
  const std::int32_t instants[] = {0, std::int32_t(rx.rows - 1)};
  SystemPlan<T> plan{{rx.taps, rx.num_rx, rx.num_tx, rx.offset, rx.rows, by_fft},
                     {count, 2, shapes.data(), starts, instants, FrameFft<T>(fft_size)},
                     n,
                     rx.cyclic ? rx.wrap : nullptr,
                     FrameFourier<T>(n, stride, chips.data())};
  if (n % 3 == 0) plan.is_data.emplace(plan.fourier->vectors)[0][0] = 1;
  std::vector<C> s(size);  // These windows are no good, so the steps may diverge.
  const std::vector<C> b(size, 1);
  Run(IterativeSolveJob<T, Channel>{rx, plan, 4, b.data(), s.data(), Output<T>(rx.batch)});
  std::vector<T> errors(size);
  Run(IterativeMmseJob<T, Channel>{rx, std::move(plan), n, 6, 2, chips.data(), s.data(),
                                   errors.data(), Output<T>(rx.batch)});
}

// The kernels that take one frame at a time, with two transmit and three receive antennas.
template <class T>
void RunLongFrames(Index n, Index q) {
  using C = std::complex<T>;
  const Index batch = 2, pairs = 6 * batch, samples = n + q, stride = n / (n & -n);
  const std::vector<C> h(pairs * samples * (q + 1), 0.1), r(3 * batch * samples, 1),
      ones(n + q + 1, 1);
  const std::vector<C> coefficients(pairs * 2 * (q + 1), 0.1), gains(pairs * 2, 1);
  const std::vector<T> no(batch, 0.5), basis(samples * 2, 0.5), scales(pairs * samples, 2);
  const std::vector<T> frequencies(pairs * 2, 0.01);
  const std::int32_t delays[] = {std::int32_t(q), 0};
  const Taps<T> stored{pairs, samples, q + 1, h.data()};
  const Taps<T> paths{pairs, samples, q + 1, nullptr, 2, gains.data(), frequencies.data(), delays};
  Taps<T> expansion{pairs, samples, q + 1, nullptr};
  expansion.terms = 2, expansion.coefficients = coefficients.data(), expansion.basis = basis.data();
  const std::vector<C> s(2 * batch * samples, 1), x(batch * n, 1);
  const ChannelPlan<T> by_fft(expansion, 3, 2, 0, samples, true);
  Run(FrameConvolveJob<T, FftChannel<T>>{by_fft, s.data(), Output<C>(r.size())});
  Run(FrameConvolveJob<T, FftChannel<T>, true>{by_fft, r.data(), Output<C>(s.size())});
  Run(CorrelateJob<T>{by_fft, s.data(), r.data(), Output<C>(coefficients.size())});
  expansion.scales = scales.data();
  for (const Taps<T>& taps : {stored, paths, expansion}) {
    const ChannelPlan<T> plan(taps, 3, 2, 0, samples, false);
    Run(FrameConvolveJob<T, DiagonalChannel<T>>{plan, s.data(), Output<C>(r.size())});
    Run(FrameConvolveJob<T, DiagonalChannel<T>, true>{plan, r.data(), Output<C>(s.size())});
    for (int kind = 0; kind < (q < n ? 3 : 2); ++kind) {
      const bool cyclic = kind == 2;
      const Reception<T> rx{batch,  samples,  q,    n,         cyclic ? q : 0, kind ? n : n + q,
                            cyclic, r.data(), taps, no.data(), ones.data(),    3,
                            2};
      RunIterative<T, DiagonalChannel<T>>(rx, stride, false);
      if (taps.terms) RunIterative<T, FftChannel<T>>(rx, 1, true);
    }
  }
  for (bool inverse : {false, true})
    Run(FrameTransformJob<T>{
        batch, n, {n, stride, ones.data()}, inverse, ones.data(), x.data(), Output<C>(x.size())});
  const Reception<T> ring{
      batch,     samples,    q, n, q, n, true, r.data(), {batch, samples, q + 1, h.data()},
      no.data(), ones.data()};
  if (stride == 1 && DissectedMmseJob<T>::NumSegments(ring) > 1)
    Run(DissectedMmseJob<T>{{ring, 1, ones.data(), Output<C>(x.size()), Output<C>(x.size()),
                             Fourier<T>(n, 1, false, ones.data(), ones.data())}});
}

// A small code with fillers and an interleaver. Each row's last edge is its parity column.
template <class T>
void RunCode(Index batch, Index z) {
  const std::int32_t last = z - 1;
  const std::int32_t table[] = {0, last, 1, 0, 2, 1, 4, 0, 1, 1, 3, last, 5, 0, -1, 0};
  for (Index bits : {1, 2}) {
    LiftedCode code{4 * z - 1, 4 * z - 2, z, 4, 6, bits};
    code.SetRows(table, 2, 4);
    const std::vector<T> info(batch * code.k, 1), llr(batch * code.n, 0.7);
    Run(LdpcEncodeJob<T>{batch, code, info.data(), Output<T>(llr.size())});
    Run(LdpcDecodeJob<T>{batch, code, 3, false, llr.data(), Output<T>(info.size()),
                         Output<T>(llr.size()), Output<T>(batch)});
  }
}

template <class T>
void RunMessages(Index edges) {
  using C = std::complex<T>;
  const Index batch = 3, rows = 5, count = 19;
  const std::vector<C> y(batch * rows, C(0.3, -0.2)), gains(y.size() * edges, C(0.1, 0.2));
  const std::vector<std::int32_t> neighbors(gains.size(), count - 1);
  const std::vector<T> noise(y.size(), 0.5), levels{1, -1, 3, -3};
  for (auto [axes, bits] : {std::pair{0, 1}, {1, 1}, {2, 2}})
    Run(MessagePassingJob<T>{batch, rows, edges, count, 3, axes, bits, y.data(), noise.data(),
                             gains.data(), neighbors.data(), levels.data(), T(0.4), T(0.99),
                             Output<C>(batch * count), Output<T>(batch * count)});
}

template <class T>
void RunIndexModulation(Index size) {
  using C = std::complex<T>;
  const std::int32_t positions[] = {0, 1, 2, 1};
  const std::vector<C> y(size * 3, C(0.3, -0.2)), points{1, -1, C(0, 1), C(0, -1)};
  const std::vector<T> no(size * 3, 0.5);
  for (int index_bits : {0, 1}) {
    const IndexPatterns patterns{3, 2, index_bits, 2, positions};
    const std::vector<T> bits(size * patterns.NumBits(), 1);
    Run(IndexMapJob<T>{size, patterns, bits.data(), points.data(), Output<C>(size * 3)});
    for (const T* prior : {bits.data(), static_cast<const T*>(nullptr)}) {
      const NoisyGroups<T> groups{size, patterns, y.data(), points.data(), no.data(), prior};
      Run(IndexDemapJob<T>{groups, !prior, Output<T>(bits.size())});
      Run(IndexMomentsJob<T>{groups, Output<C>(size * 3), Output<T>(size * 3)});
    }
  }
}

int main() {
  for (Index size : {1, 19, 2049})
    RunIndexModulation<float>(size), RunIndexModulation<double>(size);
  for (Index edges : {1, 16, 19}) RunMessages<float>(edges), RunMessages<double>(edges);
  for (Index batch : {1, 19}) {
    for (Index z : {2, 7, 16, 32, 33, 104, 384})
      RunCode<float>(batch, z), RunCode<double>(batch, z);
    for (Index n : {1, 2, 7, 16})
      for (Index q : {0, 1, 9}) RunAntennas<float>(batch, n, q), RunAntennas<double>(batch, n, q);
  }
  for (Index n : {1, 7, 48, 64, 256, 600})
    for (Index q : {0, 1, 17}) RunLongFrames<float>(n, q), RunLongFrames<double>(n, q);
  RunLongFrames<float>(300, 290);
  int cases = 0;
  for (Index batch : {1, 16, 19})
    for (Index n : {1, 2, 7, 24, 32, 33})
      for (Index q : {0, 1, 6, 9, 31})
        RunAll<float>(batch, n, q), RunAll<double>(batch, n, q), ++cases;
  std::printf("%d cases\n", cases);
}
