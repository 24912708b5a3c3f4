// From random words to bits, and from bits to points.
#pragma once

#include "simd/lanes.h"

namespace afdm {

// The first `length` bits of each row of words, the lowest bit first.
template <class T>
struct UnpackBitsJob {
  static constexpr Index kPerItem = 32;
  Index batch, length;
  const std::int32_t* words;
  T* bits;

  Index NumItems() const { return (batch + kPerItem - 1) / kPerItem; }

  struct Worker {
    const UnpackBitsJob& job;

    void Run(Index item) const {
      const UnpackBitsJob in = job;
      Ints<T> masks;
      for (int lane = 0; lane < kLanes<T>; ++lane) masks[lane] = 1 << lane;
      for (Index b = item * kPerItem; b < std::min(in.batch, (item + 1) * kPerItem); ++b) {
        const std::int32_t* row = in.words + b * ((in.length + 31) / 32);
        for (Index i = 0; i < in.length; i += kLanes<T>) {
          const Vec<T> run = masks & (row[i >> 5] >> (i & 31)) ? Splat(T(1)) : Vec<T>{};
          StoreRun(&run, 1, in.bits + b * in.length + i, std::min<Index>(kLanes<T>, in.length - i));
        }
      }
    }
  };
};

// Looks up the point of each group of bits. The first bit is the most significant.
template <class T>
struct MapBitsJob {
  static constexpr Index kPerItem = 8192;
  Index size, width;
  const T* bits;  // [size, width]
  const std::complex<T>* points;
  std::complex<T>* x;

  Index NumItems() const { return (size + kPerItem - 1) / kPerItem; }

  struct Worker {
    const MapBitsJob& job;

    void Run(Index item) const {
      const Index first = item * kPerItem, end = std::min(job.size, first + kPerItem);
      Map(job.width == 2 ? MapPairs(first, end) : first, end);
    }

    // Maps whole vectors of two-bit symbols. Returns the index of the first symbol that is left.
    Index MapPairs(Index i, Index end) const {
      const MapBitsJob in = job;
      const Complex<T> p[] = {Splat(in.points[0]), Splat(in.points[1]), Splat(in.points[2]),
                              Splat(in.points[3])};
      for (; i + kLanes<T> <= end; i += kLanes<T>) {
        const auto pair = LoadRun(reinterpret_cast<const std::complex<T>*>(in.bits) + i, kLanes<T>);
        const Ints<T> high = pair.re != T(0), low = pair.im != T(0);
        StoreRun(Select<T>(high, Select<T>(low, p[3], p[2]), Select<T>(low, p[1], p[0])), in.x + i,
                 kLanes<T>);
      }
      return i;
    }

    void Map(Index first, Index end) const {
      const MapBitsJob in = job;
      const Index width = in.width;
      for (Index i = first; i < end; ++i) {
        Index label = 0;
        for (Index k = 0; k < width; ++k) label = 2 * label + (in.bits[i * width + k] != 0);
        in.x[i] = in.points[label];
      }
    }
  };
};

}  // namespace afdm
