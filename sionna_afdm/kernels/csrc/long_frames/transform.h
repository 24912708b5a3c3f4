// The waveform's transform of one frame: diag(post) (F kron I_stride) diag(pre).
#pragma once

#include <optional>

#include "long_frames/fft.h"

namespace afdm {

// The unitary (F kron I_stride) diag(pre), up to a phase for each symbol. With a stride of 1, F has
// any length. Otherwise its length is a power of two.
template <class T>
class FrameFourier {
 public:
  FrameFourier(Index n, Index stride, const std::complex<T>* pre)
      : places(n), n_(n), stride_(stride), length_(n / stride), pre_(n, 0) {
    pre_.Read(pre, n);
    if (stride > 1) {
      PlanColumns();
    } else if (FftSizeFor(n) == n) {
      fft_.emplace(n), vectors = fft_->vectors;
      for (Index k = 0; k < n; ++k) places[k] = fft_->Place(k);
    } else {
      PlanBluestein();
    }
  }

  Index vectors;                     // The size of z below.
  std::vector<std::int32_t> places;  // Each symbol's index in z, in lanes. Ignore the rest of z.

  void Forward(const Signal<T>& s, Complex<T>* z) const {
    const Vec<T> scale = Splat(1 / std::sqrt(T(length_)));
    const auto sample = [&](Index n) { return s.At(n) * pre_.At(n) * scale; };
    if (columns_) {
      for (Index m = 0; m < stride_; m += kW, z += length_) {
        for (Index k = 0; k < length_; ++k) z[k] = sample(k * stride_ + m);
        columns_->Forward(z);
      }
      return;
    }
    for (Index v = 0; v < vectors; ++v) z[v] = v * kW < n_ ? sample(v * kW) : Complex<T>{};
    fft_->Forward(z);
    if (chirp_.empty()) return;
    for (Index v = 0; v < vectors; ++v) z[v] = z[v] * chirp_[v];
    fft_->Backward(z);
  }

  // The adjoint, for a z that is zero outside `places`. It overwrites z.
  void Backward(Complex<T>* z, Signal<T>& s) const {
    const Vec<T> scale = Splat(1 / std::sqrt(T(length_)));
    const auto put = [&](Index n, const Complex<T>& x) { s.Set(n, x * pre_.At(n).Conj() * scale); };
    if (columns_) {
      // The last columns come first, as their spare lanes spill into the first ones.
      for (Index group = NumVectors<T>(stride_) - 1; group >= 0; --group) {
        columns_->Backward(z + group * length_);
        for (Index k = 0; k < length_; ++k) put(k * stride_ + group * kW, z[group * length_ + k]);
      }
      return;
    }
    if (!chirp_.empty()) {
      fft_->Forward(z);
      for (Index v = 0; v < vectors; ++v) z[v] = z[v] * chirp_[v].Conj();
    }
    fft_->Backward(z);
    for (Index v = 0; v * kW < n_; ++v) put(v * kW, z[v]);
  }

 private:
  static constexpr int kW = kLanes<T>;

  void PlanColumns() {
    columns_.emplace(length_), vectors = NumVectors<T>(stride_) * length_;
    for (Index k = 0; k < length_; ++k)
      for (Index m = 0; m < stride_; ++m)
        places[k * stride_ + m] = (m / kW * length_ + columns_->Reversed(k)) * kW + m % kW;
  }

  // Since 2 k m = k^2 + m^2 - (k - m)^2, the DFT is a convolution between two chirps.
  void PlanBluestein() {
    fft_.emplace(FftSizeFor(2 * n_)), vectors = fft_->vectors;
    chirp_.resize(vectors);
    for (Index m = 0; m < n_; ++m) {
      const std::complex<T> value(std::polar(1.0, kPi * (m * m % (2 * n_)) / n_));
      pre_.SetSample(m, pre_.Sample(m) * std::conj(value)), places[m] = m;
      for (Index place : {m, (fft_->size - m) % fft_->size})
        SetLane(chirp_.data(), place, value / T(fft_->size));
    }
    fft_->Forward(chirp_.data());
  }

  Index n_, stride_, length_;
  Signal<T> pre_;
  std::optional<LaneFft<T>> columns_;
  std::optional<FrameFft<T>> fft_;
  Complexes<T> chirp_;
};

// Like TransformJob.
template <class T>
struct FrameTransformJob {
  Index batch, n;
  FrameFourier<T> fourier;
  bool inverse;
  const std::complex<T>*post, *x;
  std::complex<T>* y;

  Index NumItems() const { return batch; }

  struct Worker {
    const FrameTransformJob& job;
    Signal<T> s{job.n, 0};
    Complexes<T> z = Complexes<T>(job.fourier.vectors);

    void Run(Index frame) {
      const Index n = job.n;
      const std::int32_t* places = job.fourier.places.data();
      s.Read(job.x + frame * n, n);
      if (job.inverse) {
        ApplyPost(true);
        std::fill(z.begin(), z.end(), Complex<T>{});
        for (Index i = 0; i < n; ++i) SetLane(z.data(), places[i], s.Sample(i));
        job.fourier.Backward(z.data(), s);
      } else {
        job.fourier.Forward(s, z.data());
        for (Index i = 0; i < n; ++i) s.SetSample(i, LaneAt(z.data(), places[i]));
        ApplyPost(false);
      }
      s.Write(job.y + frame * n, n);
    }

    void ApplyPost(bool conjugate) {
      for (Index i = 0; i < job.n; i += kLanes<T>) {
        const Complex<T> post = LoadRun(job.post + i, std::min<Index>(kLanes<T>, job.n - i));
        s.Set(i, s.At(i) * (conjugate ? post.Conj() : post));
      }
    }
  };
};

}  // namespace afdm
