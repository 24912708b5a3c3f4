// The band of the time-domain channel matrix H, column by column, and the samples of its rows.
#pragma once

#include "equalization/reception.h"

namespace afdm {

// band[j][l] = H(j + l, j), with the row taken modulo n when H is cyclic.
template <class T>
class Columns {
 public:
  explicit Columns(const Reception<T>& rx)
      : band(rx.n, rx.q), r(rx.n + rx.q), rx_(rx), reader_(rx.taps) {}

  void Start(Group group) {
    next_row_ = 0;
    reader_.Start(group);
    rx_.Samples(group, r.data());
  }

  // Reads just far enough to complete column j, so that the newest taps are still in L1.
  void LoadColumn(Index j) {
    const Index ahead = j + rx_.q + 2 * reader_.kRows;
    if (ahead < rx_.rows) reader_.Prefetch(rx_.offset + ahead);
    while (next_row_ <= j + rx_.q) LoadChunk();
  }

  Band<T> band;
  Complexes<T> r;

 private:
  void LoadChunk() {
    const Index n = rx_.n, q = rx_.q, first = next_row_;
    const bool beyond = first >= rx_.rows;
    const Index count = std::min(reader_.kRows, (beyond ? n + q : rx_.rows) - first);
    const Complex<T>* rows = nullptr;
    if (!beyond || rx_.cyclic) rows = reader_.Rows(rx_.offset + first - (beyond ? n : 0), count);
    for (Index i = first; i < first + count; ++i) {
      const Index lowest = std::max<Index>(0, i - n + 1), highest = std::min(q, i);
      const Index row = (i - first) * (q + 1);
      Complex<T>* out = band[0] + i * (q + 1);  // out[-l * q] is band[i - l][l].
      if (!beyond) {
        for (Index l = lowest; l <= highest; ++l) out[-l * q] = rows[row + l];
      } else {
        for (Index l = lowest; l <= highest; ++l)
          out[-l * q] = rows ? rows[row + l] * Splat(rx_.wrap[q + i - l - n]) : Complex<T>{};
      }
    }
    next_row_ += count;
  }

  const Reception<T> rx_;
  TapReader<T> reader_;
  Index next_row_ = 0;
};

}  // namespace afdm
