// The XLA handlers of the transform, the mappers and the demappers.
#pragma once

#include "call.h"
#include "modulation/bits.h"
#include "modulation/demap.h"
#include "modulation/index.h"
#include "modulation/transform.h"

namespace afdm {

inline Index Radix2Stride(const Call& call, Index n) {
  const Index stride = call.Option("stride");
  Require(n > 0 && stride > 0 && n % stride == 0 && !((n / stride) & (n / stride - 1)),
          "the transform length must be a power of two");
  return stride;
}

// Operands `at` and `at + 1` are the two diagonals.
template <class T>
Fourier<T> FourierAt(const Call& call, int at, Index n, bool inverse) {
  return {n, Radix2Stride(call, n), inverse, call.In<std::complex<T>>(at, {n}),
          call.In<std::complex<T>>(at + 1, {n})};
}

template <class T>
TransformJob<T> transform(const Call& call) {
  const Index batch = call.Dim(0, 0), n = call.Dim(0, 1);
  return {batch, n, FourierAt<T>(call, 1, n, call.Option("inverse")), call.In<C<T>>(0, {batch, n}),
          call.Out<C<T>>(0, {batch, n})};
}

template <class T>
UnpackBitsJob<T> unpack_bits(const Call& call) {
  const Index batch = call.Dim(0, 0), length = call.Option("length");
  Require(length >= 0, "the length is negative");
  return {batch, length, call.In<std::int32_t>(0, {batch, (length + 31) / 32}),
          call.Out<T>(0, {batch, length})};
}

template <class T>
MapBitsJob<T> map_bits(const Call& call) {
  const Index size = call.Dim(0, 0), width = call.Dim(0, 1);
  Require(width < 31, "too many bits a symbol");
  return {size, width, call.In<T>(0, {size, width}), call.In<C<T>>(1, {Index{1} << width}),
          call.Out<C<T>>(0, {size})};
}

template <class T>
NoisySymbols<T> Symbols(const Call& call) {
  const Index size = call.Dim(0, 0), axes = call.Option("axes"), bits = call.Option("axis_bits");
  Require(axes >= 0 && axes <= 2 && bits > 0 && bits <= kMaxAxisBits, "bad constellation");
  const T* levels =
      axes ? call.In<T>(2, {Index{1} << bits})
           : reinterpret_cast<const T*>(call.In<std::complex<T>>(2, {Index{1} << bits}));
  return {size,  int(axes), int(bits), call.In<std::complex<T>>(0, {size}), call.In<T>(1, {size}),
          levels};
}

template <class T>
DemapJob<T> demap(const Call& call) {
  const NoisySymbols<T> in = Symbols<T>(call);
  return {in, call.Option("maxlog") != 0, call.Option("hard") != 0,
          call.Out<T>(0, {in.size, std::max(in.axes, 1) * in.axis_bits})};
}

template <class T>
MomentsJob<T> moments(const Call& call) {
  const NoisySymbols<T> in = Symbols<T>(call);
  return {in, call.Out<C<T>>(0, {in.size}), call.Out<T>(1, {in.size})};
}

// The operand `at` holds the points, and the next one the patterns.
inline IndexPatterns PatternsAt(const Call& call, int at, Index group_size) {
  const auto bits_of = [](Index count) {
    int bits = 0;
    while (Index{1} << bits < count) ++bits;
    Require(Index{1} << bits == count && bits <= 16, "no such index modulation");
    return bits;
  };
  const Index count = call.Dim(at + 1, 0), num_active = call.Dim(at + 1, 1);
  const std::int32_t* positions = call.In<std::int32_t>(at + 1, {count, num_active});
  Require(num_active > 0 && num_active <= group_size && group_size <= 1 << 16,
          "no such index modulation");
  for (Index i = 0; i < count * num_active; ++i)
    Require(positions[i] >= 0 && positions[i] < group_size, "a position lies outside its group");
  return {int(group_size), int(num_active), bits_of(count), bits_of(call.Dim(at, 0)), positions};
}

template <class T>
NoisyGroups<T> Groups(const Call& call) {
  const Index size = call.Dim(0, 0), n = call.Dim(0, 1);
  const IndexPatterns patterns = PatternsAt(call, 2, n);
  return {size,
          patterns,
          call.In<std::complex<T>>(0, {size, n}),
          call.In<std::complex<T>>(2, {patterns.NumPoints()}),
          call.In<T>(1, {size, n}),
          call.NumOperands() > 4 ? call.In<T>(4, {size, patterns.NumBits()}) : nullptr};
}

template <class T>
IndexMapJob<T> index_map(const Call& call) {
  const Index size = call.Dim(0, 0);
  const IndexPatterns patterns = PatternsAt(call, 1, call.Option("group_size"));
  return {size, patterns, call.In<T>(0, {size, patterns.NumBits()}),
          call.In<C<T>>(1, {patterns.NumPoints()}), call.Out<C<T>>(0, {size, patterns.group_size})};
}

template <class T>
IndexDemapJob<T> index_demap(const Call& call) {
  const NoisyGroups<T> in = Groups<T>(call);
  return {in, call.Option("hard") != 0, call.Out<T>(0, {in.size, in.patterns.NumBits()})};
}

template <class T>
IndexMomentsJob<T> index_moments(const Call& call) {
  const NoisyGroups<T> in = Groups<T>(call);
  const Index n = in.patterns.group_size;
  return {in, call.Out<C<T>>(0, {in.size, n}), call.Out<T>(1, {in.size, n})};
}

}  // namespace afdm
