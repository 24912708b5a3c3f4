// What an equalizer is given, and the storage for a band of its channel matrix H.
#pragma once

#include "channel/taps.h"

namespace afdm {

template <class T>
struct Reception {
  Index batch, samples, q;  // r is [batch, samples] and h is [batch, samples, q + 1]
  Index n;                  // columns of H
  Index offset, rows;       // H's rows are r[offset] ... r[offset + rows - 1]
  bool cyclic;              // whether a prefix wraps the band around
  const std::complex<T>* r;
  Taps<T> taps;
  const T* no;
  const std::complex<T>* wrap;  // s[-k] = wrap[q - k] s[n - k] for k = 1 ... q

  Index num_rx = 1, num_tx = 1;  // With several, r is [batch, num_rx, samples].

  // The channel from transmit antenna a to receive antenna i, with the samples of antenna i.
  Reception Pair(Index i, Index a) const {
    Reception one = *this;
    one.r += i * samples, one.taps = taps.Pair(i * num_tx + a, num_rx * num_tx);
    return one;
  }

  Vec<T> Noise(Group group) const {
    Vec<T> v;
    Gather(no, 1, group, 1, &v);
    return Max(v, Splat(kTiny<T>));
  }

  // The samples for rows 0 ... n + q - 1. Those past the last are zero, or wrap around.
  void Samples(Group group, Complex<T>* out) const {
    Gather(r + offset, samples * num_rx, group, rows, out);
    for (Index i = rows; i < n + q; ++i) out[i] = cyclic ? out[i - n] : Complex<T>{};
  }
};

// n lines of width + 1 entries. Margins of `width` lines on each side avoid special cases at the
// ends.
template <class T>
class Band {
 public:
  Band(Index n, Index width) : width_(width), cells_((n + 2 * width + 1) * (width + 1)) {}
  Complex<T>* operator[](Index j) { return cells_.data() + (j + width_) * (width_ + 1); }
  void Clear() { std::fill(cells_.begin(), cells_.end(), Complex<T>{}); }

 private:
  Index width_;
  Complexes<T> cells_;
};

}  // namespace afdm
