// The channel's settings that all frames of a call share: its sizes, and how it is applied.
#pragma once

#include <optional>

#include "channel/taps.h"
#include "long_frames/fft.h"

namespace afdm {

// An FFT costs as much as about this many taps.
constexpr Index kTapsPerFft = 4;
constexpr int kVectorsAtOnce = 4;

template <class T>
bool SuitsFft(const Taps<T>& taps) {
  return taps.terms && kTapsPerFft * taps.terms <= taps.count;
}

// Sample 0 is row `offset` of the taps, and the channel has `rows` outputs from there on.
template <class T>
struct ChannelPlan {
  ChannelPlan(const Taps<T>& taps, Index rx, Index tx, Index offset, Index rows, bool by_fft)
      : taps(taps),
        rx(rx),
        tx(tx),
        offset(offset),
        rows(rows),
        overlap(NumVectors<T>(taps.count - 1) * kLanes<T>),
        basis_(taps.terms * NumVectors<T>(rows)) {
    for (Index k = 0; k < taps.terms; ++k)
      for (Index n = 0; n < rows; ++n)
        basis_[k * NumVectors<T>(rows) + n / kLanes<T>][n % kLanes<T>] =
            taps.basis[(offset + n) * taps.terms + k];
    if (by_fft) fft.emplace(CheapestBlock());
  }

  Taps<T> taps;
  Index rx, tx, offset, rows;
  Index overlap;                   // The longest delay, rounded up to whole vectors.
  std::optional<FrameFft<T>> fft;  // Of one block, for overlap-save.

  // New signals, with the margins that the channel needs, or with `margin` if that is wider.
  Signals<T> NewSignals(Index count, Index margin = 0) const {
    return Signals<T>(count, Signal<T>(rows, std::max(margin, fft ? fft->size : Reach())));
  }

  // How far beyond its ends a signal is read, without FFTs.
  Index Reach() const { return overlap + kVectorsAtOnce * kLanes<T>; }

  // The row scales of entry `index` of the batch, from sample n on.
  AFDM_INLINE Vec<T> RowScales(Index index, Index n) const {
    if (!taps.scales) return Splat(T(1));
    const int count = std::min<Index>(kLanes<T>, rows - n);
    return LoadRun(taps.scales + index * taps.samples + offset + n, count);
  }

  // Basis function k from sample n on, where n starts a vector. It is zero past the last row.
  AFDM_INLINE Vec<T> Basis(Index k, Index n) const {
    return basis_[k * NumVectors<T>(rows) + n / kLanes<T>];
  }

 private:
  // Longer blocks waste less work on the overlap, until they no longer fit into the L1 cache.
  Index CheapestBlock() const {
    const auto work = [&](Index size) {
      return (rows + size - overlap - 1) / (size - overlap) * size;
    };
    Index best = FftSizeFor(3 * overlap / 2);
    for (Index size = 2 * best; size <= std::max<Index>(2048, 6 * overlap); size *= 2)
      if (8 * work(size) < 7 * work(best)) best = size;
    return best;
  }

  Reals<T> basis_;
};

}  // namespace afdm
