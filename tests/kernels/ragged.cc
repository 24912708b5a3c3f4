// Runs every kernel on awkward sizes, in buffers with no slack, for the sanitizers to watch.
#include <cstdio>
#include <cstdlib>
#include <random>

#include "channel/channel.h"
#include "channel/noise.h"
#include "equalization/banded_mmse.h"
#include "equalization/inverse.h"
#include "equalization/mrc_error.h"
#include "equalization/mrc_td.h"
#include "equalization/symbol_errors.h"
#include "modulation/bits.h"
#include "modulation/demap.h"
#include "modulation/transform.h"

using namespace afdm;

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
  const T tol = 0.1;
  const Taps<T> stored{batch, samples, q + 1, h.data()};
  const Taps<T> paths{batch, samples, q + 1, nullptr, 3, gains.data(), frequencies.data(), delays};
  const Fourier<T> fourier(n, n / (n & -n), q % 2 == 1, pre.data(), pre.data());
  const auto coefficients = random(batch * 3 * (q + 1)), matrix = random(n * n);
  const std::vector<T> basis(samples * 3, 0.5);
  Taps<T> expansion{batch, samples, q + 1, nullptr};
  expansion.terms = 3, expansion.coefficients = coefficients.data(), expansion.basis = basis.data();
  for (const Taps<T>& taps : {stored, paths, expansion}) {
    Run(FormTapsJob<T>{taps, Output<C>(h.size())});
    Run(ConvolveJob<T>{taps, r.data(), Output<C>(r.size())});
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
      Run(MrcTdJob<T>{rx, 3, &tol, Output<C>(size), Output<T>(batch)});
    }
  }
  Run(TransformJob<T>{batch, n, fourier, x.data(), Output<C>(size)});
  const std::vector<std::int32_t> words(batch * ((n + 31) / 32), -5);
  Run(UnpackBitsJob<T>{batch, n, words.data(), Output<T>(size)});
  Run(NoiseJob<T>{batch, n, x.data(), no.data(), key, Output<C>(size)});
  for (Index width : {2, 3})
    Run(MapBitsJob<T>{size, width, bits.data() + (3 - width) * size, points.data(),
                      Output<C>(size)});
  Run(InverseJob<T>{batch, n, std::vector<C>(size * n, 1).data(), Output<C>(size * n)});
  for (int axes : {1, 2}) {
    for (int axis_bits : {1, 2}) {
      const NoisySymbols<T> symbols{size,         axes, axis_bits, x.data(), variances.data(),
                                    levels.data()};
      Run(DemapJob<T>{symbols, false, false, Output<T>(size * axes * axis_bits)});
      Run(MomentsJob<T>{symbols, Output<C>(size), Output<T>(size)});
    }
  }
}

int main() {
  int cases = 0;
  for (Index batch : {1, 16, 19})
    for (Index n : {1, 2, 7, 24, 32, 33})
      for (Index q : {0, 1, 6, 9, 31})
        RunAll<float>(batch, n, q), RunAll<double>(batch, n, q), ++cases;
  std::printf("%d cases\n", cases);
}
