// The normal equations of several antennas. Unknown j tx + a is sample j of transmit antenna a. In
// that order, Psi is still a band matrix, of width (q + 1) tx - 1. More receive antennas only add
// terms to its entries.
#pragma once

#include "equalization/banded_system.h"

namespace afdm {

template <class T>
class AntennaEquations : public BandedSystem<T> {
 public:
  explicit AntennaEquations(const Reception<T>& rx)
      : BandedSystem<T>(TimeOrder(rx.n, rx.cyclic, rx.num_tx), Width(rx)),
        rx_(rx),
        tx_(rx.num_tx),
        entries_((rx.q + 1) * tx_),
        slots_((rx.q / kRows + 2) * kRows),
        band_(this->n, this->w),
        rows_(slots_ * rx.num_rx * entries_),
        samples_(rx.num_rx * (rx.n + rx.q)),
        column_(entries_),
        spare_(this->n),
        window_(rx.q + 1) {
    for (Index pair = 0; pair < rx.num_rx * tx_; ++pair)
      readers_.emplace_back(rx.Pair(pair / tx_, pair % tx_).taps);
  }

  // Returns the factor.
  Band<T>& Factor(Group group) {
    this->Start(rx_.Noise(group));
    for (TapReader<T>& reader : readers_) reader.Start(group);
    for (Index i = 0; i < rx_.num_rx; ++i) rx_.Pair(i, 0).Samples(group, Samples(i));
    if (rx_.cyclic) band_.Clear();
    for (Index j = 0, loaded = 0; j < rx_.n; ++j) {
      while (loaded <= j + rx_.q) loaded += LoadRows(loaded);
      for (TapReader<T>& reader : readers_) reader.Prefetch(rx_.offset + j + rx_.q + 2 * kRows);
      for (Index l = 0; l <= rx_.q; ++l) window_[l] = Row(j + l);
      for (Index a = 0; a < tx_; ++a) rx_.cyclic ? AddCyclic(j, a) : EliminateLinear(j, a);
    }
    for (Index p = 0; rx_.cyclic && p < this->n; ++p) this->Eliminate(band_[p], p);
    return band_;
  }

  // Work space with one entry per unknown.
  Complex<T>* Spare() { return spare_.data(); }

 private:
  static constexpr Index kRows = TapReader<T>::kRows;

  static Index Width(const Reception<T>& rx) {
    return (rx.cyclic ? std::min(2 * rx.q + 1, rx.n) : rx.q + 1) * rx.num_tx - 1;
  }

  Complex<T>* Samples(Index i) { return samples_.data() + i * (rx_.n + rx_.q); }

  // The rows of all receive antennas at one time, in a ring buffer. Entry e of each row belongs to
  // unknown (row + 1) tx - 1 - e.
  Complex<T>* Row(Index row) { return rows_.data() + row % slots_ * rx_.num_rx * entries_; }

  Index Place(Index u) const {
    return Position(u / tx_ % rx_.n, rx_.n, rx_.cyclic) * tx_ + u % tx_;
  }

  // Returns the number of rows that it loaded. Rows past the last row are zero, or wrap around.
  Index LoadRows(Index first) {
    const Index n = rx_.n, q = rx_.q;
    const bool beyond = first >= rx_.rows;
    const Index count = std::min(kRows, (beyond ? n + q : rx_.rows) - first);
    const Index source = beyond ? first - n : first;
    for (Index pair = 0; pair < Index(readers_.size()); ++pair) {
      const Complex<T>* taps =
          beyond && !rx_.cyclic ? nullptr : readers_[pair].Rows(rx_.offset + source, count);
      for (Index k = 0; k < count; ++k) {
        Complex<T>* out = Row(first + k) + pair / tx_ * entries_ + tx_ - 1 - pair % tx_;
        if (first + k < n) {
          for (Index l = 0; l <= q; ++l) out[l * tx_] = taps[k * (q + 1) + l];
        } else {
          for (Index l = 0; l <= q; ++l) out[l * tx_] = TailEntry(taps, k, first + k - n, l);
        }
      }
    }
    return count;
  }

  // Tap l of row n + past. Without a prefix, H is zero beyond its last column.
  Complex<T> TailEntry(const Complex<T>* taps, Index k, Index past, Index l) const {
    if (!taps || (!rx_.cyclic && l <= past)) return Complex<T>{};
    const Complex<T> tap = taps[k * (rx_.q + 1) + l];
    return rx_.cyclic && l > past ? tap * Splat(rx_.wrap[rx_.q + past - l]) : tap;
  }

  // Step 3: b(j tx + a).
  AFDM_INLINE Complex<T> Match(Index j, Index a) {
    Complex<T> sum{};
    for (Index l = 0; l <= rx_.q; ++l)
      sum = sum + Dot<true>(window_[l] + (l + 1) * tx_ - 1 - a, entries_, Samples(0) + j + l,
                            rx_.num_rx, rx_.n + rx_.q);
    return sum;
  }

  // Step 1: out[d] = (H^H H)(u + d, u) for u = j tx + a, in blocks whose sums stay in registers.
  AFDM_INLINE void Correlate(Index a, Complex<T>* out) {
    constexpr int kBlock = kRegisters / 2 - 4;
    for (Index first = 0; first < entries_; first += kBlock) {
      Complex<T> sums[kBlock] = {};
      for (Index l = rx_.q, own = entries_ - 1 - a; own >= first; --l, own -= tx_) {
        const Complex<T>* entry = window_[l] + own;
        for (Index i = 0; i < rx_.num_rx; ++i, entry += entries_) {
          const Complex<T> tap = *entry;
          AFDM_UNROLL
          for (int d = 0; d < kBlock; ++d) {
            if (first + d > own) break;
            sums[d].AddConj(entry[-first - d], tap);
          }
        }
      }
      AFDM_UNROLL
      for (int d = 0; d < kBlock; ++d)
        if (first + d < entries_) out[first + d] = Complex<T>{sums[d].re, sums[d].im};
    }
  }

  void EliminateLinear(Index j, Index a) {
    const Index u = j * tx_ + a;
    this->Solution()[u] = Match(j, a);
    Correlate(a, band_[u]);
    this->Eliminate(band_[u], u);
  }

  void AddCyclic(Index j, Index a) {
    const Index u = j * tx_ + a, b = Place(u);
    this->Solution()[b] = Match(j, a);
    Correlate(a, column_.data());
    for (Index d = 0; d < entries_ - a; ++d) {
      const Index c = Place(u + d);
      Complex<T>& entry = c >= b ? band_[b][c - b] : band_[c][b - c];
      entry = entry + (c >= b ? column_[d] : column_[d].Conj());
    }
  }

  const Reception<T>& rx_;
  const Index tx_, entries_, slots_;
  Band<T> band_;
  Complexes<T> rows_, samples_, column_, spare_;
  std::vector<const Complex<T>*> window_;
  std::vector<TapReader<T>> readers_;
};

}  // namespace afdm
