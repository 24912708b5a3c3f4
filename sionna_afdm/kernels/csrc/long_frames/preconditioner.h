// The preconditioner P: Psi^-1 as if the channel were constant within each of several windows.
//
// The windows overlap. Within a window, Psi is a convolution, and its inverse is (G + no I)^-1 at
// each frequency. G is the Gram matrix of the antennas' frequency responses.
// portable/preconditioner.py has the same steps.
#pragma once

#include "long_frames/channel_plan.h"

namespace afdm {

// The instants lie halfway between the centres of the windows. On a cyclic frame there are as many
// windows as instants, and the first window wraps around. Otherwise there is one window more.
template <class T>
struct Windows {
  Index count, num_instants;
  const T* shapes;                        // [count, fft.size]. Their squares add up to 1.
  const std::int32_t *starts, *instants;  // The first sample of each window, and rows of H.
  FrameFft<T> fft;
};

// gram[v, a, b] = sum_i conj(H[i, a]) H[i, b] in vector v, with spectrum(pair, out) giving each H.
template <class T, class Spectrum>
void FormGram(Index rx, Index tx, Index vectors, Spectrum spectrum, Complex<T>* work,
              Complex<T>* gram) {
  std::fill_n(gram, vectors * tx * tx, Complex<T>{});
  for (Index i = 0; i < rx; ++i) {
    for (Index a = 0; a < tx; ++a) spectrum(i * tx + a, work + a * vectors);
    for (Index a = 0; a < tx; ++a)
      for (Index b = 0; b < tx; ++b)
        for (Index v = 0; v < vectors; ++v)
          gram[(v * tx + a) * tx + b].AddConj(work[a * vectors + v], work[b * vectors + v]);
  }
}

// m becomes (m + no I)^-1, by Gauss-Jordan elimination. No pivot is smaller than no.
template <class T>
AFDM_INLINE void InvertLoaded(Complex<T>* m, Index size, T no) {
  for (Index p = 0; p < size; ++p) {
    Complex<T>* row = m + p * size;
    const Vec<T> inverse = T(1) / (Max(row[p].re, Vec<T>{}) + no);
    row[p] = Splat(std::complex<T>(1));
    for (Index b = 0; b < size; ++b) row[b] = row[b] * inverse;
    for (Index a = 0; a < size; ++a) {
      if (a == p) continue;
      const Complex<T> factor = std::exchange(m[a * size + p], Complex<T>{});
      for (Index b = 0; b < size; ++b) m[a * size + b].Subtract(factor, row[b]);
    }
  }
}

template <class T>
class Preconditioner {
 public:
  Preconditioner(const ChannelPlan<T>& plan, const Windows<T>& windows, Index n)
      : errors(plan.tx),
        plan_(plan),
        windows_(windows),
        fft_(windows.fft),
        n_(n),
        tx_(plan.tx),
        cells_(fft_.vectors * tx_ * tx_),
        grams_(windows.num_instants * cells_),
        inverses_(windows.count * cells_),
        spectra_(tx_ * fft_.vectors),
        work_(fft_.vectors),
        taps_(plan.taps.count) {
    for (Index j = 0; j < windows.count; ++j) {
      Vec<T> energy{};
      for (Index v = 0; v < fft_.vectors; ++v) energy += Shape(j, v) * Shape(j, v);
      shares_.push_back(Sum<T>(energy) / T(n));
    }
  }

  // The solver works on `scale` times Psi, whose diagonal is about 1. `no` is the scaled noise
  // variance.
  T scale, no;
  std::vector<T> errors;  // Each stream's mean diagonal of no Psi^-1, in this approximation.

  template <class Channel>
  void Start(const Channel& channel, T noise) {
    T power = 0;
    for (Index j = 0; j < windows_.num_instants; ++j) {
      const auto spectrum = [&](Index pair, Complex<T>* out) {
        channel.Row(pair, windows_.instants[j], taps_.data());
        fft_.OfValues(taps_.data(), taps_.size(), out);
      };
      FormGram(plan_.rx, tx_, fft_.vectors, spectrum, spectra_.data(), &grams_[j * cells_]);
      for (Index a = 0; a < tx_; ++a) power = std::max(power, MeanDiagonal(&grams_[j * cells_], a));
    }
    const T loading = std::max({noise, kTiny<T>, 16 * std::numeric_limits<T>::epsilon() * power});
    scale = 1 / (power + loading), no = loading * scale;
    std::fill(errors.begin(), errors.end(), 0);
    for (Index j = 0; j < windows_.count; ++j) {
      Invert(j);
      for (Index a = 0; a < tx_; ++a)
        errors[a] += no * shares_[j] * MeanDiagonal(&inverses_[j * cells_], a);
    }
  }

  // z = P g. This overwrites the margins of g.
  void Apply(Signals<T>& g, Signals<T>& z) {
    const Index wrapped = IsCyclic() ? -windows_.starts[0] : 0;
    for (Index a = 0; a < tx_; ++a) {
      for (Index m = -wrapped; m < 0; ++m) g[a].SetSample(m, g[a].Sample(n_ + m));
      z[a].Crop(0);
    }
    for (Index j = 0; j < windows_.count; ++j) ApplyWindow(j, g, z);
    for (Index a = 0; a < tx_; ++a) {
      for (Index m = -wrapped; m < 0; m += kW) z[a].Add(n_ + m, z[a].At(m));
      z[a].Crop(n_);
    }
  }

 private:
  static constexpr int kW = kLanes<T>;

  bool IsCyclic() const { return windows_.count == windows_.num_instants; }

  AFDM_INLINE Vec<T> Shape(Index j, Index v) const {
    return Load(windows_.shapes + j * fft_.size + v * kW);
  }

  T MeanDiagonal(const Complex<T>* matrices, Index a) const {
    Vec<T> sum{};
    for (Index v = 0; v < fft_.vectors; ++v) sum += matrices[(v * tx_ + a) * tx_ + a].re;
    return Sum<T>(sum) / T(fft_.size);
  }

  // Window j has the mean of the Gram matrices on either side of its centre.
  void Invert(Index j) {
    const Index last = windows_.num_instants - 1;
    const Complex<T>* before = &grams_[(j ? j - 1 : IsCyclic() ? last : 0) * cells_];
    const Complex<T>* after = &grams_[std::min(j, last) * cells_];
    Complex<T>* inverse = &inverses_[j * cells_];
    for (Index c = 0; c < cells_; ++c) inverse[c] = (before[c] + after[c]) * Splat(scale / 2);
    for (Index c = 0; c < cells_; c += tx_ * tx_) InvertLoaded(inverse + c, tx_, no);
  }

  void ApplyWindow(Index j, const Signals<T>& g, Signals<T>& z) {
    const Index start = windows_.starts[j], vectors = fft_.vectors;
    for (Index b = 0; b < tx_; ++b) {
      Complex<T>* spectrum = &spectra_[b * vectors];
      for (Index v = 0; v < vectors; ++v) spectrum[v] = g[b].At(start + v * kW) * Shape(j, v);
      fft_.Forward(spectrum);
    }
    for (Index a = 0; a < tx_; ++a) {
      const Complex<T>* row = &inverses_[j * cells_ + a * tx_];
      for (Index v = 0; v < vectors; ++v, row += tx_ * tx_) {
        Complex<T> sum{};
        for (Index b = 0; b < tx_; ++b) sum.Add(row[b], spectra_[b * vectors + v]);
        work_[v] = sum * Splat(1 / T(fft_.size));
      }
      fft_.Backward(work_.data());
      for (Index v = 0; v < vectors; ++v) z[a].Add(start + v * kW, work_[v] * Shape(j, v));
    }
  }

  const ChannelPlan<T>& plan_;
  const Windows<T>& windows_;
  const FrameFft<T>& fft_;
  const Index n_, tx_, cells_;
  Complexes<T> grams_, inverses_, spectra_, work_;
  std::vector<std::complex<T>> taps_;
  std::vector<T> shares_;  // The share of the frame that each window covers.
};

}  // namespace afdm
