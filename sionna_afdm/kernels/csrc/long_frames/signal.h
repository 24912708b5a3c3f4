// The samples of one frame, with consecutive samples in the lanes.
//
// The other kernels put one frame in each lane. That needs a full batch, and a cache that holds as
// many frames as there are lanes. The kernels in this folder work on one frame at a time.
#pragma once

#include "simd/lanes.h"

namespace afdm {

// The least whole number of vectors that hold `count` values.
template <class T>
constexpr Index NumVectors(Index count) {
  return (count + kLanes<T> - 1) / kLanes<T>;
}

template <class T>
AFDM_INLINE T Sum(Vec<T> x) {
  T sum = 0;
  for (int i = 0; i < kLanes<T>; ++i) sum += x[i];
  return sum;
}

// 0, 1, 2, ...
template <class T>
AFDM_INLINE Vec<T> LaneNumbers() {
  Vec<T> numbers{};
  for (int i = 0; i < kLanes<T>; ++i) numbers[i] = T(i);
  return numbers;
}

// A vector may start at any sample, and may reach `margin` samples beyond either end.
template <class T>
class Signal {
 public:
  Signal(Index length, Index margin)
      : origin_((NumVectors<T>(margin) + 1) * kLanes<T>),
        half_(NumVectors<T>(length) * kLanes<T> + 2 * origin_),
        cells_(2 * half_ / kLanes<T>) {}

  AFDM_INLINE Complex<T> At(Index n) const { return {Load(Re() + n), Load(Re() + half_ + n)}; }
  AFDM_INLINE void Set(Index n, const Complex<T>& z) {
    T *re = Re() + n, *im = re + half_;
    Store(re, z.re), Store(im, z.im);
  }
  AFDM_INLINE void Add(Index n, const Complex<T>& z) { Set(n, At(n) + z); }

  std::complex<T> Sample(Index n) const { return {Re()[n], Re()[half_ + n]}; }
  void SetSample(Index n, std::complex<T> z) { Re()[n] = z.real(), Re()[half_ + n] = z.imag(); }

  // Zeroes all but the samples from 0 to count - 1.
  void Crop(Index count) {
    for (T* part : {Re(), Re() + half_})
      std::fill(part - origin_, part, 0), std::fill(part + count, part + half_ - origin_, 0);
  }

  void Read(const std::complex<T>* source, Index count) {
    for (Index n = 0; n < count; n += kLanes<T>)
      Set(n, LoadRun(source + n, std::min<Index>(kLanes<T>, count - n)));
  }

  void Write(std::complex<T>* target, Index count) const {
    for (Index n = 0; n < count; n += kLanes<T>)
      StoreRun(At(n), target + n, std::min<Index>(kLanes<T>, count - n));
  }

 private:
  AFDM_INLINE T* Re() { return reinterpret_cast<T*>(&cells_[0]) + origin_; }
  AFDM_INLINE const T* Re() const { return reinterpret_cast<const T*>(&cells_[0]) + origin_; }

  Index origin_, half_;
  Reals<T> cells_;
};

// One for each antenna.
template <class T>
using Signals = std::vector<Signal<T>>;

}  // namespace afdm
