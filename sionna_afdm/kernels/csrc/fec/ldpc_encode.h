// Encodes a quasi-cyclic code. The bit at each row's first edge is the XOR of the row's other bits.
#pragma once

#include "fec/lifted.h"

namespace afdm {

template <class T>
struct LdpcEncodeJob {
  static constexpr Index kPerItem = 16;
  Index batch;
  LiftedCode code;
  const T* bits;
  T* codewords;

  Index NumItems() const { return (batch + kPerItem - 1) / kPerItem; }

  struct Worker {
    const LdpcEncodeJob& job;
    Word word{job.code};

    void Run(Index item) {
      for (Index b = item * kPerItem; b < std::min(job.batch, (item + 1) * kPerItem); ++b)
        Encode(b);
    }

    void Encode(Index b) {
      const LiftedCode& code = job.code;
      Ints<T> wrong{};
      ToShorts(job.bits + b * code.k, word.Flat(), code.k, [&](Vec<T> x) {
        wrong |= (x != T(0)) & (x != T(1));
        return x == T(1) ? x : Vec<T>{};
      });
      Require(!Any(wrong), "the encoder's input must hold only zeros and ones.");
      std::fill(word.Flat() + code.k, word.Flat() + code.info_columns * code.z, 0);
      word.FlatToColumns(code.info_columns);
      for (const std::vector<Edge>& row : code.rows)
        for (Index chunk = code.Chunks() - 1; chunk >= 0; --chunk) {
          Shorts sum{};
          for (std::size_t e = 1; e < row.size(); ++e)
            sum ^= Load(word.Column(row[e].column) + row[e].shift + chunk * kShorts);
          word.Put(word.Column(row[0].column), chunk, sum);
        }
      for (Index c = code.info_columns; c < code.columns; ++c) word.ColumnToFlat(c, 0);
      word.WriteSent(job.codewords + b * code.n, [](const Short* in, T* out, Index count) {
        FromShorts(in, out, count, [](Vec<T> x) { return x; });
      });
    }
  };
};

}  // namespace afdm
