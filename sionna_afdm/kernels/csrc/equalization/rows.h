// The band of the time-domain channel matrix H, row by row, and the samples of its rows.
#pragma once

#include "equalization/reception.h"

namespace afdm {

// band[i][l] = H(i, i - l) for i < n + q, with the row taken modulo n when H is cyclic.
// Taps come in this order, so they are read straight into place.
template <class T>
class Rows {
 public:
  explicit Rows(const Reception<T>& rx)
      : band(rx.n, rx.q), r(rx.n + rx.q), rx_(rx), reader_(rx.taps) {}

  void Start(Group group) {
    next_ = 0;
    reader_.Start(group);
    rx_.Samples(group, r.data());
  }

  // Reads just far enough to complete column j, so that the newest taps are still in L1.
  void LoadColumn(Index j) {
    const Index ahead = j + rx_.q + 2 * reader_.kRows;
    if (ahead < rx_.rows) reader_.Prefetch(rx_.offset + ahead);
    while (next_ <= j + rx_.q) LoadChunk();
  }

  Band<T> band;
  Complexes<T> r;

 private:
  void LoadChunk() {
    const Index n = rx_.n, q = rx_.q, first = next_;
    if (first < rx_.rows) {
      next_ = std::min(first + reader_.kRows, rx_.rows);
      reader_.Read(rx_.offset + first, next_ - first, band[first]);
      // Past its last column, H is zero.
      for (Index i = std::max(first, n); i < next_; ++i)
        std::fill(band[i], band[i] + i - n + 1, Complex<T>{});
      return;
    }
    next_ = n + q;
    if (!rx_.cyclic) return std::fill(band[first], band[next_], Complex<T>{});
    for (Index i = 0; i < q; ++i)
      for (Index l = 0; l <= q; ++l) {
        if (l > i) band[i][l] = band[i][l] * Splat(rx_.wrap[q + i - l]);
        band[n + i][l] = band[i][l];
      }
  }

  const Reception<T>& rx_;
  TapReader<T> reader_;
  Index next_ = 0;
};

}  // namespace afdm
