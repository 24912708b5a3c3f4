// K-best search for whole frames. It decides the symbols one by one, the most reliable first.
//
// A pivoted Cholesky factor L of the MMSE's error covariance gives each symbol's mean and variance,
// given the symbols before it. The terms |x - mean|^2 / variance - |x|^2 add up to |r - H x|^2 / no
// plus a constant. One frame is one work item, and its symbols fill the lanes.
#pragma once

#include <algorithm>
#include <numeric>

#include "simd/elementary.h"
#include "simd/lanes.h"

namespace afdm {

// L, with real and imaginary parts apart, a column at a time. Row t belongs to symbol order[t].
template <class T>
class PivotedFactor {
 public:
  explicit PivotedFactor(Index n)
      : order(n), n_(n), stride_(n + (kAtOnce + 1) * kLanes<T>), variances_(n) {
    re_.resize(n * stride_), im_.resize(n * stride_), row_re.resize(stride_),
        row_im.resize(stride_);
  }

  void Start(const std::complex<T>* covariance) {
    covariance_ = covariance;
    std::iota(order.begin(), order.end(), 0);
    for (Index i = 0; i < n_; ++i) variances_[i] = covariance[i * (n_ + 1)].real();
    std::fill(row_re.begin(), row_re.end(), 0), std::fill(row_im.begin(), row_im.end(), 0);
  }

  // Takes the remaining symbol of least variance as symbol t. Fills row t, and returns the
  // variance.
  T Advance(Index t) {
    const Index pivot = std::min_element(&variances_[t], &variances_[0] + n_) - &variances_[0];
    std::swap(order[t], order[pivot]), std::swap(variances_[t], variances_[pivot]);
    for (Index j = 0; j < t; ++j) {
      row_re[j] = std::exchange(re_[j * stride_ + pivot], re_[j * stride_ + t]);
      row_im[j] = std::exchange(im_[j * stride_ + pivot], im_[j * stride_ + t]);
    }
    const std::complex<T>* column = covariance_ + order[t] * n_;
    const T least = column[order[t]].real() * (16 * std::numeric_limits<T>::epsilon()) + kTiny<T>;
    const T variance = std::max(variances_[t], least);
    T *re = &re_[t * stride_], *im = &im_[t * stride_];
    for (Index i = t + 1; i < n_; ++i)
      re[i] = column[order[i]].real(), im[i] = column[order[i]].imag();
    std::fill(re + n_, re + stride_, 0), std::fill(im + n_, im + stride_, 0);
    for (Index i = (t + 1) / kLanes<T> * kLanes<T>; i < n_; i += kAtOnce * kLanes<T>)
      Eliminate(t, i, 1 / std::sqrt(variance));
    for (Index i = t + 1; i < n_; ++i) variances_[i] -= re[i] * re[i] + im[i] * im[i];
    // Rows up to t share a SIMD vector with later rows. Without this reset, their values would grow
    // from frame to frame.
    std::fill(re, re + t + 1, 0), std::fill(im, im + t + 1, 0);
    return variance;
  }

  std::vector<Index> order;
  std::vector<T> row_re, row_im;

 private:
  static constexpr int kAtOnce = 4;

  AFDM_INLINE Complex<T> At(Index column, Index i) const {
    return {Load(&re_[column * stride_ + i]), Load(&im_[column * stride_ + i])};
  }

  void Eliminate(Index t, Index first, T scale) {
    Complex<T> sums[kAtOnce];
    AFDM_UNROLL
    for (int c = 0; c < kAtOnce; ++c) sums[c] = At(t, first + c * kLanes<T>);
    for (Index j = 0; j < t; ++j) {
      const Complex<T> weight{Splat(row_re[j]), Splat(row_im[j])};
      AFDM_UNROLL
      for (int c = 0; c < kAtOnce; ++c) sums[c].SubtractConj(weight, At(j, first + c * kLanes<T>));
    }
    AFDM_UNROLL
    for (int c = 0; c < kAtOnce; ++c) {
      const Index at = t * stride_ + first + c * kLanes<T>;
      Store(&re_[at], sums[c].re * scale), Store(&im_[at], sums[c].im * scale);
    }
  }

  const Index n_, stride_;
  const std::complex<T>* covariance_ = nullptr;  // Row i holds column i of the matrix.
  std::vector<T> re_, im_, variances_;
};

template <class T>
struct TreeSearchJob {
  Index batch, n, k, num_points;
  const std::complex<T>*covariance, *estimate, *points;
  T* metrics;             // [batch, k], ascending
  std::int32_t* symbols;  // [batch, k, n]

  Index NumItems() const { return batch; }

  class Worker {
   public:
    explicit Worker(const TreeSearchJob& job)
        : job_(job),
          stride_(job.n + kLanes<T>),
          factor_(job.n),
          paths_(job.k),
          next_(job.k),
          means_(job.k) {
      for (auto* paths : {&paths_, &next_})
        for (Path& path : *paths) path = {0, std::vector<T>(2 * stride_), std::vector<int>(job.n)};
    }

    void Run(Index frame) {
      const Index n = job_.n;
      factor_.Start(job_.covariance + frame * n * n);
      alive_ = 1, paths_[0].metric = 0;
      for (Index t = 0; t < n; ++t) {
        const T variance = factor_.Advance(t);
        Branch(t, job_.estimate[frame * n + factor_.order[t]], 1 / variance);
        Keep(t, 1 / std::sqrt(variance));
      }
      Require(alive_ == job_.k, "k exceeds the number of frames");
      for (Index s = 0; s < alive_; ++s) {
        job_.metrics[frame * job_.k + s] = paths_[s].metric;
        for (Index t = 0; t < n; ++t)
          job_.symbols[(frame * job_.k + s) * n + factor_.order[t]] = paths_[s].symbols[t];
      }
    }

   private:
    struct Path {
      T metric;
      std::vector<T> surprises;  // (x - mean) / deviation: all real parts, then the imaginary ones
      std::vector<int> symbols;
    };

    struct Child {
      T metric;
      int parent, point;
      bool operator<(const Child& other) const { return metric < other.metric; }
    };

    std::complex<T> Shift(const Path& path, Index t) const {
      Complex<T> sum{};
      const T* surprises = path.surprises.data();
      for (Index j = 0; j < t; j += kLanes<T>)
        sum.Add({Load(&factor_.row_re[j]), Load(&factor_.row_im[j])},
                {Load(surprises + j), Load(surprises + stride_ + j)});
      std::complex<T> total = 0;
      for (int i = 0; i < kLanes<T>; ++i) total += std::complex<T>(sum.re[i], sum.im[i]);
      return total;
    }

    // Keeps the k best children in a heap, with the worst on top.
    void Branch(Index t, std::complex<T> estimate, T precision) {
      children_.clear();
      for (int s = 0; s < alive_; ++s) {
        const std::complex<T> mean = means_[s] = estimate + Shift(paths_[s], t);
        for (Index first = 0; first < job_.num_points; first += kLanes<T>) {
          const int count = std::min<Index>(kLanes<T>, job_.num_points - first);
          const Complex<T> x = LoadRun(job_.points + first, count);
          const Vec<T> metrics = (x - Splat(mean)).Norm() * precision - x.Norm() + paths_[s].metric;
          if (IsFull() && !Any(metrics < children_[0].metric)) continue;
          for (int i = 0; i < count; ++i) Offer({metrics[i], s, int(first + i)});
        }
      }
      std::sort_heap(children_.begin(), children_.end());
    }

    bool IsFull() const { return Index(children_.size()) == job_.k; }

    AFDM_INLINE void Offer(Child child) {
      if (IsFull()) {
        if (!(child < children_[0])) return;
        std::pop_heap(children_.begin(), children_.end()), children_.pop_back();
      }
      children_.push_back(child), std::push_heap(children_.begin(), children_.end());
    }

    void Keep(Index t, T scale) {
      alive_ = children_.size();
      for (Index s = 0; s < alive_; ++s) {
        const Child child = children_[s];
        const Path& parent = paths_[child.parent];
        Path& path = next_[s];
        const std::complex<T> surprise = (job_.points[child.point] - means_[child.parent]) * scale;
        for (Index part : {Index{0}, stride_})
          std::copy_n(&parent.surprises[part], t, &path.surprises[part]);
        std::copy_n(parent.symbols.data(), t, path.symbols.data());
        path.surprises[t] = surprise.real(), path.surprises[stride_ + t] = surprise.imag();
        path.symbols[t] = child.point, path.metric = child.metric - children_[0].metric;
      }
      paths_.swap(next_);
    }

    const TreeSearchJob& job_;
    const Index stride_;
    PivotedFactor<T> factor_;
    std::vector<Path> paths_, next_;
    std::vector<std::complex<T>> means_;
    std::vector<Child> children_;
    Index alive_ = 0;
  };
};

}  // namespace afdm
