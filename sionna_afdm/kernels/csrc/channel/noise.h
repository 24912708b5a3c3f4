// Complex Gaussian noise: Threefry-2x32-20 (Salmon et al., 2011), then Box-Muller.
//
// The counter is (frame, sample), so the noise does not depend on the threads or the vector width.
#pragma once

#include "simd/elementary.h"
#include "simd/lanes.h"

namespace afdm {

template <class Words>
AFDM_INLINE void Threefry(const std::uint32_t* key, Words& a, Words& b) {
  constexpr int kRotations[] = {13, 15, 26, 6, 17, 29, 16, 24};
  const std::uint32_t keys[] = {key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDAu};
  a += keys[0], b += keys[1];
#pragma GCC unroll 20
  for (unsigned round = 0; round < 20; ++round) {
    const int bits = kRotations[round % 8];
    a += b;
    b = ((b << bits) | (b >> (32 - bits))) ^ a;
    if (round % 4 == 3) {
      const unsigned count = round / 4 + 1;
      a += keys[count % 3], b += keys[(count + 1) % 3] + count;
    }
  }
}

template <class T>
struct NoiseJob {
  Index batch, samples;
  const std::complex<T>* x;
  const T* no;
  const std::uint32_t* key;
  std::complex<T>* y;

  Index FramesPerItem() const { return 1 + 4096 / std::max<Index>(samples, 1); }
  Index NumItems() const { return (batch + FramesPerItem() - 1) / FramesPerItem(); }

  struct Worker {
    using Words = typename VectorOf<std::uint32_t, 4 * kLanes<T>>::Type;
    const NoiseJob& job;

    void Run(Index item) const {
      const Index count = job.FramesPerItem(), last = std::min((item + 1) * count, job.batch);
      for (Index frame = item * count; frame < last; ++frame) AddToFrame(frame);
    }

    void AddToFrame(Index frame) const {
      Words lane;
      for (int i = 0; i < kLanes<T>; ++i) lane[i] = i;
      const T deviation = std::sqrt(job.no[frame]), unit = T(0x1p-32);
      for (Index n = 0; n < job.samples; n += kLanes<T>) {
        Words a = Words{} + std::uint32_t(frame), b = lane + std::uint32_t(n);
        Threefry(job.key, a, b);
        const Vec<T> uniform = (__builtin_convertvector(a, Vec<T>) + T(0.5)) * unit;
        const Complex<T> phase = Phasor<T>(__builtin_convertvector(b, Vec<T>) * unit);
        const Index at = frame * job.samples + n;
        const int count = std::min<Index>(kLanes<T>, job.samples - n);
        const Complex<T> noise = phase * (Sqrt<T>(-Log<T>(uniform)) * deviation);
        StoreRun(LoadRun(job.x + at, count) + noise, job.y + at, count);
      }
    }
  };
};

}  // namespace afdm
