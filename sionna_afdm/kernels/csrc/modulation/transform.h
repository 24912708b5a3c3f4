// y = diag(post) (F_K kron I_M) diag(pre) x, or its inverse, for K a power of two and stride M.
#pragma once

#include "simd/fft.h"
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
        sign_(inverse ? -1 : 1),
        scale_(1 / std::sqrt(T(n / stride))),
        before_(inverse ? post : pre),
        after_(inverse ? pre : post),
        fft_(n / stride, stride),
        source_(n) {
    for (Index k = 0; k < n / stride; ++k)
      for (Index m = 0; m < stride; ++m) source_[k * stride + m] = fft_.Reversed(k) * stride + m;
  }

  // Element i of the input, in the form that Finish needs.
  AFDM_INLINE Complex<T> Prepare(Index i, const Complex<T>& x) const {
    return Complex<T>{x.re, x.im * sign_} * Splat(before_[i] * scale_);
  }

  // Writes the group's rows of y, and overwrites z.
  void Finish(Complex<T>* z, std::complex<T>* y, Group group) const {
    fft_.Forward(z);
    for (Index first = 0; first < n_; first += kChunk) {
      const Index count = std::min(kChunk, n_ - first);
      Complex<T> chunk[kChunk];
      for (Index i = 0; i < count; ++i) chunk[i] = Output(z, first + i);
      Scatter(chunk, count, y + first, n_, group);
    }
  }

  // Transforms x in place. `work` must hold n values.
  void Apply(Complex<T>* x, Complex<T>* work) const {
    for (Index i = 0; i < n_; ++i) work[i] = Prepare(i, x[i]);
    fft_.Forward(work);
    for (Index i = 0; i < n_; ++i) x[i] = Output(work, i);
  }

 private:
  AFDM_INLINE Complex<T> Output(const Complex<T>* z, Index i) const {
    const Complex<T> value = z[source_[i]] * Splat(after_[i]);
    return {value.re, value.im * sign_};
  }

  Index n_;
  T sign_, scale_;
  const std::complex<T>*before_, *after_;
  LaneFft<T> fft_;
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
