// One Fourier transform over all lanes, without the factor 1 / sqrt(size).
#pragma once

#include "long_frames/signal.h"
#include "simd/fft.h"

namespace afdm {

// The shortest transform that fills the widest vectors.
constexpr Index kShortestFft = 256;

inline Index FftSizeFor(Index count) {
  Index size = kShortestFft;
  while (size < count) size *= 2;
  return size;
}

// The samples form a matrix with one SIMD vector per row. The columns are transformed, each entry
// is multiplied by a twiddle factor, and then the rows are transformed. The spectrum is not
// reordered afterwards: see Place.
template <class T>
class FrameFft {
 public:
  explicit FrameFft(Index size)
      : size(size), vectors(size / kW), columns_(vectors), rows_(kW), twiddles_(vectors) {
    for (Index row = 0; row < vectors; ++row)
      twiddles_[row] = Phasor<T>(LaneNumbers<T>() * (-T(columns_.Reversed(row)) / T(size)));
  }

  const Index size, vectors;

  // The index at which frequency k is stored, counted in lanes.
  Index Place(Index k) const {
    const Index row = columns_.Reversed(k % vectors);
    return (row / kW * kW + rows_.Reversed(k / vectors)) * kW + row % kW;
  }

  void Forward(Complex<T>* z) const {
    columns_.Forward(z);
    for (Index first = 0; first < vectors; first += kW) {
      Complex<T> tile[kW];
      AFDM_UNROLL for (int i = 0; i < kW; ++i) tile[i] = z[first + i] * twiddles_[first + i];
      TransposeTile(tile), ShortFft<false, kW>(tile);
      AFDM_UNROLL for (int i = 0; i < kW; ++i) z[first + i] = {tile[i].re, tile[i].im};
    }
  }

  void Backward(Complex<T>* z) const {
    for (Index first = 0; first < vectors; first += kW) {
      Complex<T> tile[kW];
      AFDM_UNROLL for (int i = 0; i < kW; ++i) tile[i] = {z[first + i].re, z[first + i].im};
      ShortFft<true, kW>(tile), TransposeTile(tile);
      AFDM_UNROLL for (int i = 0; i < kW; ++i) z[first + i] = tile[i] * twiddles_[first + i].Conj();
    }
    columns_.Backward(z);
  }

  // The spectrum of the first `count` values of `source`, followed by zeros.
  void OfValues(const std::complex<T>* source, Index count, Complex<T>* z) const {
    for (Index v = 0; v < vectors; ++v) {
      const Index left = std::min<Index>(kW, count - v * kW);
      z[v] = left > 0 ? LoadRun(source + v * kW, left) : Complex<T>{};
    }
    Forward(z);
  }

 private:
  static constexpr int kW = kLanes<T>;

  static AFDM_INLINE void TransposeTile(Complex<T>* z) {
    Vec<T> re[kW], im[kW];
    AFDM_UNROLL for (int i = 0; i < kW; ++i) re[i] = z[i].re, im[i] = z[i].im;
    Transpose<T>(re), Transpose<T>(im);
    AFDM_UNROLL for (int i = 0; i < kW; ++i) z[i] = {re[i], im[i]};
  }

  LaneFft<T> columns_, rows_;
  Complexes<T> twiddles_;
};

template <class T>
AFDM_INLINE std::complex<T> LaneAt(const Complex<T>* z, Index place) {
  const T* re = reinterpret_cast<const T*>(z + place / kLanes<T>) + place % kLanes<T>;
  return {re[0], re[kLanes<T>]};
}

template <class T>
AFDM_INLINE void SetLane(Complex<T>* z, Index place, std::complex<T> value) {
  T* re = reinterpret_cast<T*>(z + place / kLanes<T>) + place % kLanes<T>;
  re[0] = value.real(), re[kLanes<T>] = value.imag();
}

}  // namespace afdm
