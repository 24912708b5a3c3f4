// The band of 2 H S in the form of taps, for a Hermitian band S. That is the gradient of tr(S Psi).
#pragma once

#include "equalization/banded_system.h"

namespace afdm {

template <class T>
class TapsGradient {
 public:
  // Row p of S belongs to unknown time[p], and w is its width.
  TapsGradient(const Reception<T>& rx, const std::vector<Index>& time, Index w)
      : rx_(rx),
        w_(w),
        tx_(rx.num_tx),
        entries_((rx.q + 1) * tx_),
        sent_((rx.q + rx.rows) * tx_),
        places_(sent_, -1),
        unfolded_(sent_, entries_),
        row_(entries_),
        product_(entries_),
        rows_(tx_),
        out_(tx_ * kRows * (rx.q + 1)) {
    for (Index p = 0; p < Index(time.size()); ++p) {
      places_[rx.q * tx_ + time[p]] = p;
      if (const Index early = time[p] - (rx.n - rx.q) * tx_; rx.cyclic && early >= 0)
        places_[early] = p;
    }
    for (Index pair = 0; pair < rx.num_rx * tx_; ++pair)
      readers_.emplace_back(rx.Pair(pair / tx_, pair % tx_).taps);
  }

  // `gradient` is [batch, rx tx, samples, q + 1].
  void Run(Band<T>& band, Group group, std::complex<T>* gradient) {
    const Index taps = rx_.q + 1, of_pair = rx_.samples * taps,
                of_frame = rx_.num_rx * tx_ * of_pair;
    Unfold(band);
    for (TapReader<T>& reader : readers_) reader.Start(group);
    for (Index i = 0; i < rx_.num_rx; ++i)
      for (Index first = 0; first < rx_.samples; first += kRows) {
        const Index count = std::min(kRows, rx_.samples - first);
        for (Index a = 0; a < tx_; ++a) rows_[a] = readers_[i * tx_ + a].Rows(first, count);
        for (Index k = 0; k < count; ++k) MultiplyRow(first + k - rx_.offset, k);
        for (Index a = 0; a < tx_; ++a)
          Scatter(&out_[a * kRows * taps], count * taps,
                  gradient + (i * tx_ + a) * of_pair + first * taps, of_frame, group);
      }
  }

 private:
  static constexpr Index kRows = TapReader<T>::kRows;

  // Reorders S by the time of sending, from sample -q on: with the prefix, or with zeros instead.
  void Unfold(Band<T>& band) {
    const Index prefix = rx_.q * tx_;
    for (Index u = 0; u < sent_; ++u)
      for (Index d = 0; d < std::min(entries_, sent_ - u); ++d) {
        const Index a = places_[u + d], b = places_[u];
        if (a < 0 || b < 0 || std::abs(a - b) > w_) continue;
        Complex<T> entry = a >= b ? band[b][a - b] : band[a][b - a].Conj();
        if (u < prefix) entry = entry * Splat(std::conj(rx_.wrap[u / tx_]));
        if (u + d < prefix) entry = entry * Splat(rx_.wrap[(u + d) / tx_]);
        unfolded_[u][d] = entry;
      }
  }

  // Row `row` of H, whose taps are row k of those that were read.
  void MultiplyRow(Index row, Index k) {
    const Index q = rx_.q, taps = q + 1;
    const bool is_used = row >= 0 && row < rx_.rows;
    for (Index a = 0; a < tx_; ++a)
      for (Index l = 0; l <= q; ++l) row_[(q - l) * tx_ + a] = rows_[a][k * taps + l].Conj();
    if (is_used) HermitianProduct(unfolded_[row * tx_], entries_, row_.data(), product_.data());
    for (Index a = 0; a < tx_; ++a)
      for (Index l = 0; l <= q; ++l)
        out_[(a * kRows + k) * taps + l] =
            is_used ? product_[(q - l) * tx_ + a].Conj() * Splat(T(2)) : Complex<T>{};
  }

  const Reception<T>& rx_;
  const Index w_, tx_, entries_, sent_;
  std::vector<Index> places_;  // The row of S for each sent sample, or -1 if that is zero.
  Band<T> unfolded_;
  Complexes<T> row_, product_;
  std::vector<const Complex<T>*> rows_;
  Complexes<T> out_;
  std::vector<TapReader<T>> readers_;
};

}  // namespace afdm
