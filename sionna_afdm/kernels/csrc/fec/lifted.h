// A quasi-cyclic code, and one word of it. The Z copies of a column fill the lanes, so each word is
// decoded separately, can stop early, and stays in the L1 cache.
#pragma once

#include <algorithm>

#include "simd/simd.h"

namespace afdm {

using Short = std::int16_t;
using Shorts = Vec<Short>;
constexpr int kShorts = kLanes<Short>;

// Copy i of a row is connected to copy (i + shift) mod Z of the column.
struct Edge {
  int column, shift;
};

struct LiftedCode {
  Index k, n, z;       // information bits, sent bits, and the lifting size
  Index info_columns;  // The bits from k to info_columns * z are fillers: zeros that are not sent.
  Index columns, symbol_bits;
  std::vector<std::vector<Edge>> rows;

  // `table` is [count, width, 2]. A negative column ends a row.
  void SetRows(const std::int32_t* table, Index count, Index width) {
    Require(z > 0 && k > 2 * z && k <= info_columns * z && symbol_bits > 0 &&
                n % symbol_bits == 0 && n + 2 * z >= k &&
                n + 2 * z - k <= (columns - info_columns) * z,
            "the code's sizes do not fit");
    rows.resize(count);
    for (Index r = 0; r < count; ++r) {
      for (const std::int32_t* e = table + 2 * r * width;
           e < table + 2 * (r + 1) * width && e[0] >= 0; e += 2) {
        Require(e[0] < columns && e[1] >= 0 && e[1] < z, "an edge lies outside the code");
        rows[r].push_back({e[0], e[1]});
      }
      Require(rows[r].size() > 1, "a row needs two edges");
    }
  }

  Index Chunks() const { return (z + kShorts - 1) / kShorts; }
};

// Each column is stored twice, back to back, so that a rotated column needs one unaligned load per
// chunk.
class Word {
 public:
  explicit Word(const LiftedCode& code)
      : code_(code),
        stride_((2 * code.Chunks() + 1) * kShorts),
        cells_(code.columns * stride_ / kShorts),
        flat_(code.columns * code.z + kShorts),
        sent_(code.n) {}

  Short* Column(Index c) { return reinterpret_cast<Short*>(&cells_[0]) + c * stride_; }

  // Chunks must be stored from the last down, as the last one spills into the second copy.
  AFDM_INLINE void Put(Short* column, Index chunk, Shorts values) const {
    Store(column + chunk * kShorts, values), Store(column + code_.z + chunk * kShorts, values);
  }

  // All bits in their natural order.
  Short* Flat() { return flat_.data(); }

  void FlatToColumns(Index count) {
    for (Index c = 0; c < count; ++c)
      for (Index chunk = code_.Chunks() - 1; chunk >= 0; --chunk)
        Put(Column(c), chunk, Load(Flat() + c * code_.z + chunk * kShorts));
  }

  // Columns must be copied in ascending order, as each one spills into the next.
  void ColumnToFlat(Index c, Index rotation) {
    for (Index i = 0; i < code_.z; i += kShorts)
      Store(Flat() + c * code_.z + i, Load(Column(c) + rotation + i));
  }

  // Rate matching: convert(flat, sent, count) for the two runs of bits that are sent.
  template <class Convert>
  void ForSentRuns(Convert convert) {
    const Index info = code_.k - 2 * code_.z;
    convert(Flat() + 2 * code_.z, Index{0}, info);
    convert(Flat() + code_.info_columns * code_.z, info, code_.n - info);
  }

  // out[i] = convert(value) for the sent bits, after the bit interleaver.
  template <class T, class Convert>
  void WriteSent(T* out, Convert convert) {
    const Index m = code_.symbol_bits, symbols = code_.n / m;
    if (m == 1)
      return ForSentRuns(
          [&](Short* flat, Index at, Index count) { convert(flat, out + at, count); });
    ForSentRuns([&](Short* flat, Index at, Index count) { std::copy_n(flat, count, &sent_[at]); });
    for (Index i = 0; i < m; ++i)
      for (Index j = 0; j < symbols; ++j) flat_[j * m + i] = sent_[i * symbols + j];
    convert(Flat(), out, code_.n);
  }

  // The inverse of WriteSent. It leaves arbitrary values in the bits that are not sent.
  template <class T, class Convert>
  void ReadSent(const T* in, Convert convert) {
    const Index m = code_.symbol_bits, symbols = code_.n / m;
    if (m == 1)
      return ForSentRuns(
          [&](Short* flat, Index at, Index count) { convert(in + at, flat, count); });
    convert(in, Flat(), code_.n);
    for (Index i = 0; i < m; ++i)
      for (Index j = 0; j < symbols; ++j) sent_[i * symbols + j] = flat_[j * m + i];
    ForSentRuns([&](Short* flat, Index at, Index count) { std::copy_n(&sent_[at], count, flat); });
  }

 private:
  const LiftedCode& code_;
  const Index stride_;
  Reals<Short> cells_;
  std::vector<Short> flat_, sent_;
};

// out[i] = change(in[i]) for i < count. `change` works on a vector of T.
template <class T, class Change>
AFDM_INLINE void ToShorts(const T* in, Short* out, Index count, Change change) {
  using Narrow = typename VectorOf<Short, 2 * kLanes<T>>::Type;
  using Wide = typename VectorOf<std::int32_t, 4 * kLanes<T>>::Type;
  const auto step = [&](Index i, Index size) {
    Vec<T> values{};
    std::memcpy(&values, in + i, size * sizeof(T));
    const Narrow narrow =
        __builtin_convertvector(__builtin_convertvector(change(values), Wide), Narrow);
    std::memcpy(out + i, &narrow, size * sizeof(Short));
  };
  Index i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>) step(i, kLanes<T>);
  if (i < count) step(i, count - i);
}

template <class T, class Change>
AFDM_INLINE void FromShorts(const Short* in, T* out, Index count, Change change) {
  using Narrow = typename VectorOf<Short, 2 * kLanes<T>>::Type;
  using Wide = typename VectorOf<std::int32_t, 4 * kLanes<T>>::Type;
  const auto step = [&](Index i, Index size) {
    Narrow narrow{};
    std::memcpy(&narrow, in + i, size * sizeof(Short));
    const Vec<T> values =
        change(__builtin_convertvector(__builtin_convertvector(narrow, Wide), Vec<T>));
    std::memcpy(out + i, &values, size * sizeof(T));
  };
  Index i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>) step(i, kLanes<T>);
  if (i < count) step(i, count - i);
}

}  // namespace afdm
