// The gradient of no tr(W Psi^-1), a weighted sum of the MMSE's error variances.
// portable/error_gradient.py has the formulas.
#pragma once

#include <optional>

#include "gradients/inverse_slope.h"
#include "gradients/taps_gradient.h"
#include "simd/elementary.h"

namespace afdm {

template <class T, class Equations>
struct ErrorGradientJob {
  Reception<T> rx;
  const T* weights;  // [batch, tx], or with `subcarriers` [batch, tx n]
  // With subcarriers, W has one term per symbol. Without them, W is a multiple of I for each
  // stream.
  const std::complex<T>* subcarriers;  // [n, n], one per row
  T* of_no;
  std::complex<T>* of_taps;         // [batch, rx tx, samples, q + 1], or null
  std::complex<T>* of_subcarriers;  // [batch, n, n], or null

  Index NumItems() const { return NumGroups<T>(rx.batch); }

  class Worker {
   public:
    explicit Worker(const ErrorGradientJob& job)
        : job_(job),
          system_(job.rx),
          size_(system_.n),
          tx_(job.rx.num_tx),
          num_weights_(job.subcarriers ? size_ : tx_),
          weights_(num_weights_),
          scales_(size_),
          slope_(size_, system_.w),
          work_(job.subcarriers ? (size_ + 2 * system_.w) * kCount : 3 * system_.w),
          sums_(job.of_subcarriers ? kCount * job.rx.n : 0) {
      for (Index u : system_.time) streams_.push_back(u % tx_), samples_.push_back(u / tx_);
      if (job.of_taps) taps_gradient_.emplace(job.rx, system_.time, system_.w);
    }

    void Run(Index item) {
      const Group group = GroupAt<T>(item, job_.rx.batch);
      Band<T>& factor = system_.Factor(group);
      Gather(job_.weights, num_weights_, group, num_weights_, &weights_[0]);
      Vec<T> of_no = job_.subcarriers ? BySymbol(factor, group) : ByStream(factor);
      for (Index p = 0; p < size_; ++p) of_no += slope_[p][0].re;
      Scatter(&of_no, 1, job_.of_no, 1, group);
      if (taps_gradient_) taps_gradient_->Run(slope_, group, job_.of_taps);
    }

   private:
    static constexpr int kCount = kSolvesAtOnce;

    // ByStream and BySymbol both find the derivative of Psi^-1 in the direction no W, and return
    // tr(W Psi^-1).
    Vec<T> ByStream(Band<T>& factor) {
      for (Index p = 0; p < size_; ++p) scales_[p] = weights_[streams_[p]] * system_.loading[p];
      DiagonalSlope(factor, size_, system_.w, scales_, slope_, work_);
      Vec<T> trace{};
      for (Index p = 0; p < size_; ++p) trace += weights_[streams_[p]] * factor[p][0].re;
      return trace;
    }

    Vec<T> BySymbol(Band<T>& factor, Group group) {
      const Index n = job_.rx.n;
      for (Index p = 0; p < size_; ++p) scales_[p] = Sqrt<T>(system_.loading[p]);
      slope_.Clear();
      Vec<T> trace{};
      for (Index first = 0; first < n; first += kCount) {
        const Index count = std::min<Index>(kCount, n - first);
        std::fill(sums_.begin(), sums_.end(), Complex<T>{});
        for (Index a = 0; a < tx_; ++a) trace += AddSymbols(factor, a, first, count);
        if (job_.of_subcarriers)
          Scatter(sums_.data(), count * n, job_.of_subcarriers + first * n, n * n, group);
      }
      return trace;
    }

    // The terms of `count` symbols of stream a.
    Vec<T> AddSymbols(Band<T>& factor, Index a, Index first, Index count) {
      const Index n = job_.rx.n, w = system_.w;
      const auto sent = [&](Index i, Index p) {
        return Splat(job_.subcarriers[(first + i) * n + samples_[p]]);
      };
      Complex<T>* v = work_.data() + w * kCount;
      for (Index p = 0; p < size_; ++p)
        for (Index i = 0; i < kCount; ++i)
          v[p * kCount + i] =
              i < count && streams_[p] == a ? sent(i, p) * scales_[p] : Complex<T>{};
      SolveSeveral(factor, size_, w, v);
      Vec<T> weights[kCount] = {}, trace{};
      for (Index i = 0; i < count; ++i) weights[i] = weights_[a * n + first + i];
      AddRankSlope(v, weights, size_, taps_gradient_ ? w + 1 : 1, slope_);
      for (Index p = 0; p < size_; ++p) {
        if (streams_[p] != a) continue;
        Vec<T> sum{};
        for (Index i = 0; i < count; ++i) {
          const Complex<T> term = v[p * kCount + i] * weights[i];
          sum += RealDot(sent(i, p), term);
          if (!job_.of_subcarriers) continue;
          Complex<T>& gradient = sums_[i * n + samples_[p]];
          gradient = gradient + term * (scales_[p] * T(2));
        }
        trace += sum / scales_[p];
      }
      return trace;
    }

    const ErrorGradientJob& job_;
    Equations system_;
    const Index size_, tx_, num_weights_;
    Reals<T> weights_, scales_;
    Band<T> slope_;
    Complexes<T> work_, sums_;
    std::vector<Index> streams_, samples_;  // Of each row of Psi.
    std::optional<TapsGradient<T>> taps_gradient_;
  };
};

}  // namespace afdm
