// Prints this machine's single-precision GFLOP/s and its GB/s of reading, on two threads.
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <thread>

#include "simd/simd.h"

using afdm::Vec;
volatile float sink;

template <class Work>
double BestSeconds(Work work) {
  double best = 1e9;
  for (int round = 0; round < 10; ++round) {
    const auto start = std::chrono::steady_clock::now();
    std::thread other(work, 1);
    work(0);
    other.join();
    const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
    best = std::min(best, taken.count());
  }
  return best;
}

int main() {
  constexpr int kChains = 12, kLanes = afdm::kLanes<float>;
  constexpr long kSteps = 20'000'000, kFloats = 1L << 26;
  const double arithmetic = BestSeconds([](int) {
    Vec<float> chains[kChains];
    const Vec<float> factor = afdm::Splat<float>(sink * 0 + 0.5f);
    for (int i = 0; i < kChains; ++i) chains[i] = factor * float(i);
    for (long step = 0; step < kSteps; ++step) {
#pragma GCC unroll 12
      for (int i = 0; i < kChains; ++i) chains[i] = chains[i] * factor + factor;
    }
    for (int i = 0; i < kChains; ++i)
      for (int lane = 0; lane < kLanes; ++lane) sink = chains[i][lane];
  });
  const std::vector<float> data(2 * kFloats, 1);
  const double reading = BestSeconds([&](int thread) {
    Vec<float> sum{};
    for (long i = 0; i < kFloats; i += kLanes) sum += afdm::Load(&data[thread * kFloats + i]);
    for (int lane = 0; lane < kLanes; ++lane) sink = sum[lane];
  });
  std::printf("%f %f\n", 4e-9 * kSteps * kChains * kLanes / arithmetic, 8e-9 * kFloats / reading);
}
