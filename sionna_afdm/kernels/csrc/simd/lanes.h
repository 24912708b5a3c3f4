// Moves data between row-major tensors and SIMD lanes.
#pragma once

#include <algorithm>

#include "simd/simd.h"

namespace afdm {

// Up to kLanes<T> consecutive frames of a batch, one per lane. Spare lanes repeat the last frame.
struct Group {
  Index first;
  int size;
};

template <class T>
Index NumGroups(Index batch) {
  return (batch + kLanes<T> - 1) / kLanes<T>;
}

template <class T>
Group GroupAt(Index index, Index batch) {
  const Index first = index * kLanes<T>;
  return {first, int(std::min<Index>(kLanes<T>, batch - first))};
}

template <int Lanes, int Block, bool Upper>
struct SwapBlocks {
  static constexpr int At(int i) { return (i & Block ? Lanes + i - Block : i) + Upper * Block; }
};

template <class T, int Block = kLanes<T> / 2>
AFDM_INLINE void Transpose(Vec<T>* tile) {
#pragma GCC unroll 16
  for (int i = 0; i < kLanes<T>; ++i) {
    if (i & Block) continue;
    const Vec<T> a = tile[i], b = tile[i + Block];
    tile[i] = Shuffle<T, SwapBlocks<kLanes<T>, Block, false>>(a, b);
    tile[i + Block] = Shuffle<T, SwapBlocks<kLanes<T>, Block, true>>(a, b);
  }
  if constexpr (Block > 1) Transpose<T, Block / 2>(tile);
}

// Prefetches the memory a few tiles ahead. The address is computed as an integer, because it may
// lie past the end of the tensor.
AFDM_INLINE void PrefetchAhead(const void* p) {
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(p) + 256));
}

// out[i][lane] = data[(group.first + lane) * stride + i] for i < count.
template <class T>
void Gather(const T* data, Index stride, Group group, Index count, Vec<T>* out) {
  constexpr int kW = kLanes<T>;
  const T* rows[kW];
  for (int f = 0; f < kW; ++f)
    rows[f] = data + (group.first + std::min(f, group.size - 1)) * stride;
  if (count < kW) {
    for (Index i = 0; i < count; ++i)
      for (int f = 0; f < kW; ++f) out[i][f] = rows[f][i];
    return;
  }
  for (Index next = 0; next < count; next += kW) {
    const Index i = std::min(next, count - kW);  // The last tile overlaps the one before.
    Vec<T> tile[kW];
#pragma GCC unroll 16
    for (int f = 0; f < kW; ++f) {
      PrefetchAhead(rows[f] + i);
      tile[f] = Load(rows[f] + i);
    }
    Transpose<T>(tile);
#pragma GCC unroll 16
    for (int f = 0; f < kW; ++f) out[i + f] = tile[f];
  }
}

// The inverse of Gather.
template <class T>
void Scatter(const Vec<T>* in, Index count, T* data, Index stride, Group group) {
  constexpr int kW = kLanes<T>;
  T* first = data + group.first * stride;
  if (count < kW || group.size < kW) {
    for (Index i = 0; i < count; ++i)
      for (int f = 0; f < group.size; ++f) first[f * stride + i] = in[i][f];
    return;
  }
  for (Index next = 0; next < count; next += kW) {
    const Index i = std::min(next, count - kW);
    Vec<T> tile[kW];
#pragma GCC unroll 16
    for (int f = 0; f < kW; ++f) tile[f] = in[i + f];
    Transpose<T>(tile);
#pragma GCC unroll 16
    for (int f = 0; f < kW; ++f) {
      PrefetchAhead(first + f * stride + i);
      Store(first + f * stride + i, tile[f]);
    }
  }
}

template <class T>
void Gather(const std::complex<T>* data, Index stride, Group group, Index count, Complex<T>* out) {
  Gather(reinterpret_cast<const T*>(data), 2 * stride, group, 2 * count,
         reinterpret_cast<Vec<T>*>(out));
}

template <class T>
void Scatter(const Complex<T>* in, Index count, std::complex<T>* data, Index stride, Group group) {
  Scatter(reinterpret_cast<const Vec<T>*>(in), 2 * count, reinterpret_cast<T*>(data), 2 * stride,
          group);
}

// The element-wise kernels put consecutive values in the lanes, instead of one frame per lane. Such
// a run has `count` <= kLanes<T> values.

template <int Offset>
struct EverySecond {
  static constexpr int At(int i) { return 2 * i + Offset; }
};

template <int Lanes, int Half>
struct Zip {
  static constexpr int At(int i) { return i / 2 + Half * Lanes / 2 + i % 2 * Lanes; }
};

template <class T>
AFDM_INLINE Vec<T> LoadRun(const T* source, int count) {
  if (count == kLanes<T>) return Load(source);
  Vec<T> v = Splat(source[0]);
  for (int i = 1; i < count; ++i) v[i] = source[i];
  return v;
}

template <class T>
AFDM_INLINE Complex<T> LoadRun(const std::complex<T>* source, int count) {
  if (count == kLanes<T>) {
    const T* parts = reinterpret_cast<const T*>(source);
    const Vec<T> a = Load(parts), b = Load(parts + kLanes<T>);
    return {Shuffle<T, EverySecond<0>>(a, b), Shuffle<T, EverySecond<1>>(a, b)};
  }
  Complex<T> z{};
  for (int i = 0; i < count; ++i) z.re[i] = source[i].real(), z.im[i] = source[i].imag();
  return z;
}

// target[i * Width + k] = columns[k][i].
template <class T>
AFDM_INLINE void StoreRun(const Vec<T>* columns, int width, T* target, int count) {
  constexpr int kW = kLanes<T>;
  if (count == kW && width == 1) return Store(target, columns[0]);
  if (count == kW && width == 2) {
    Store(target, Shuffle<T, Zip<kW, 0>>(columns[0], columns[1]));
    Store(target + kW, Shuffle<T, Zip<kW, 1>>(columns[0], columns[1]));
    return;
  }
  for (int i = 0; i < count; ++i)
    for (int k = 0; k < width; ++k) target[i * width + k] = columns[k][i];
}

template <class T>
AFDM_INLINE void StoreRun(const Complex<T>& z, std::complex<T>* target, int count) {
  const Vec<T> parts[] = {z.re, z.im};
  StoreRun(parts, 2, reinterpret_cast<T*>(target), count);
}

}  // namespace afdm
