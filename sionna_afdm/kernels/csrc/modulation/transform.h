// y = diag(post) (F_K kron I_M) diag(pre) x, or its inverse, for K a power of two and stride M.
#pragma once

#include "simd/elementary.h"
#include "simd/lanes.h"

namespace afdm {

// The inverse is conj(diag(pre) F diag(post) conj(x)).
template <class T>
class Fourier {
 public:
  static constexpr Index kChunk = 32;

  Fourier(Index n, Index stride, bool inverse, const std::complex<T>* pre,
          const std::complex<T>* post)
      : n_(n),
        stride_(stride),
        length_(n / stride),
        sign_(inverse ? -1 : 1),
        scale_(1 / std::sqrt(T(length_))),
        before_(inverse ? post : pre),
        after_(inverse ? pre : post),
        twiddles_(length_),
        source_(n) {
    for (Index k = 0, reversed = 0; k < length_; ++k) {
      twiddles_[k] = std::polar(1.0, -2 * kPi * k / length_);
      for (Index m = 0; m < stride; ++m) source_[k * stride + m] = reversed * stride + m;
      for (Index bit = length_ / 2; bit && !((reversed ^= bit) & bit);) bit /= 2;
    }
  }

  // Element i of the input, as Finish takes it.
  AFDM_INLINE Complex<T> Prepare(Index i, const Complex<T>& x) const {
    return Complex<T>{x.re, x.im * sign_} * Splat(before_[i] * scale_);
  }

  // Writes the group's rows of y, and spoils z.
  void Finish(Complex<T>* z, std::complex<T>* y, Group group) const {
    Fft(z, length_);
    for (Index first = 0; first < n_; first += kChunk) {
      const Index count = std::min(kChunk, n_ - first);
      Complex<T> chunk[kChunk];
      for (Index i = 0; i < count; ++i) chunk[i] = Output(z, first + i);
      Scatter(chunk, count, y + first, n_, group);
    }
  }

  // Transforms x in place, with room for n values in `work`.
  void Apply(Complex<T>* x, Complex<T>* work) const {
    for (Index i = 0; i < n_; ++i) work[i] = Prepare(i, x[i]);
    Fft(work, length_);
    for (Index i = 0; i < n_; ++i) x[i] = Output(work, i);
  }

 private:
  AFDM_INLINE Complex<T> Output(const Complex<T>* z, Index i) const {
    const Complex<T> value = z[source_[i]] * Splat(after_[i]);
    return {value.re, value.im * sign_};
  }

  // Two radix-2 stages of decimation in frequency, over `length` elements a stride apart.
  void Radix4(Complex<T>* z, Index length) const {
    const Index quarter = length / 4 * stride_, step = length_ / length;
    for (Index k = 0; k < length / 4; ++k) {
      const Complex<T> w1 = Splat(twiddles_[k * step]), w2 = Splat(twiddles_[2 * k * step]),
                       w3 = Splat(twiddles_[3 * k * step]);
      for (Complex<T>* p = z + k * stride_; p < z + (k + 1) * stride_; ++p) {
        const Complex<T> a = p[0] + p[2 * quarter], b = p[0] - p[2 * quarter];
        const Complex<T> c = p[quarter] + p[3 * quarter], d = p[quarter] - p[3 * quarter];
        const Complex<T> rotated{d.im, -d.re};
        p[0] = a + c;
        p[quarter] = (a - c) * w2;
        p[2 * quarter] = (b + rotated) * w1;
        p[3 * quarter] = (b - rotated) * w3;
      }
    }
  }

  // In place, depth first so that the small transforms run in L1. Leaves bit-reversed order.
  void Fft(Complex<T>* z, Index length) const {
    if (length == 2) {
      for (Index m = 0; m < stride_; ++m) {
        const Complex<T> a = z[m], b = z[m + stride_];
        z[m] = a + b, z[m + stride_] = a - b;
      }
    } else if (length > 2) {
      Radix4(z, length);
      if (length == 4) return;
      for (int part = 0; part < 4; ++part) Fft(z + part * (length / 4) * stride_, length / 4);
    }
  }

  Index n_, stride_, length_;
  T sign_, scale_;
  const std::complex<T>*before_, *after_;
  std::vector<std::complex<T>> twiddles_;
  std::vector<Index> source_;
};

template <class T>
struct TransformJob {
  Index batch, n;
  Fourier<T> fourier;
  const std::complex<T>* x;
  std::complex<T>* y;

  Index NumItems() const { return NumGroups<T>(batch); }

  struct Worker {
    const TransformJob& job;
    Complexes<T> z = Complexes<T>(job.n);

    void Run(Index item) {
      const Group group = GroupAt<T>(item, job.batch);
      for (Index first = 0; first < job.n; first += job.fourier.kChunk) {
        const Index count = std::min(job.fourier.kChunk, job.n - first);
        Gather(job.x + first, job.n, group, count, &z[first]);
        for (Index i = first; i < first + count; ++i) z[i] = job.fourier.Prepare(i, z[i]);
      }
      job.fourier.Finish(z.data(), job.y, group);
    }
  };
};

}  // namespace afdm
