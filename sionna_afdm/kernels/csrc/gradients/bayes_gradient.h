// The gradient of sparse_bayes.h. With the standard deviations d, each solve computes K = A^-1 for
// A = I + d gram d. The gradient of A is -K (the gradient of K) K.
#pragma once

#include "estimation/sparse_bayes.h"

namespace afdm {

template <class T>
struct BayesGradientJob {
  SparseBayesJob<T> forward;  // Its results are not written.
  const std::complex<T>* of_coefficients;
  const T *of_errors, *of_learnt;
  T* of_gram;
  std::complex<T>* of_matched;
  T* of_powers;

  Index NumItems() const { return forward.NumItems(); }

  class Worker : SparseBayesJob<T>::Worker {
    using Base = typename SparseBayesJob<T>::Worker;
    using Base::deviations_, Base::estimate_, Base::kRows, Base::n_, Base::powers_, Base::Start;

   public:
    explicit Worker(const BayesGradientJob& job)
        : Base(job.forward),
          job_(job),
          size_(job.forward.size),
          groups_(job.forward.groups),
          history_(job.forward.solves * groups_),
          of_powers_(groups_),
          of_errors_(size_ * size_),
          of_deviations_(n_),
          blocks_(n_ * size_),
          roots_(n_ * n_),
          covariance_(n_ * n_),
          weighted_(kRows * n_),
          of_unit_(n_),
          pulled_(n_),
          of_gram_(Start(n_)),
          of_matched_(n_) {}

    void Run(Index item) {
      const Group group = GroupAt<T>(item, job_.forward.batch);
      const Index last = job_.forward.solves - 1;
      this->Read(group);
      for (Index solve = 0; solve <= last; ++solve) {
        std::copy_n(&powers_[0], groups_, &history_[solve * groups_]);
        if (solve == last) break;
        this->Factor();
        for (Index g = 0; g < groups_; ++g) this->Estimate(g), this->Learn(g);
      }
      std::fill(of_gram_.begin(), of_gram_.end(), Complex<T>{});
      std::fill(of_matched_.begin(), of_matched_.end(), Complex<T>{});
      for (Index solve = last; solve >= 0; --solve) {
        std::copy_n(&history_[solve * groups_], groups_, &powers_[0]);
        Invert();
        solve == last ? FromResults(group) : FromLearning();
        ThroughInverse();
      }
      Scatter(of_gram_.data(), Start(n_), reinterpret_cast<std::complex<T>*>(job_.of_gram),
              Start(n_), group);
      Scatter(of_matched_.data(), n_, job_.of_matched, n_, group);
      Scatter(&of_powers_[0], groups_, job_.of_powers, groups_, group);
    }

   private:
    // emit(i, j, sum over k >= lowest of a[i][k] conj(b[j][k])), for `Count` rows of a, which stand
    // for the rows from `first` on, and j <= i.
    template <int Count, class Emit>
    AFDM_INLINE void LowerProducts(const Complex<T>* a, const Complex<T>* b, Index first,
                                   Index lowest, Emit emit) {
      for (Index j = 0; j < first + Count; ++j) {
        Complex<T> sums[Count] = {};
        for (Index k = lowest; k < n_; ++k) {
          const Complex<T> shared = b[j * n_ + k];
          AFDM_UNROLL for (int i = 0; i < Count; ++i) sums[i].AddConj(shared, a[i * n_ + k]);
        }
        AFDM_UNROLL
        for (int i = 0; i < Count; ++i)
          if (j <= first + i) emit(first + i, j, Complex<T>{sums[i].re, sums[i].im});
      }
    }

    // All of K, and the estimate in units of the deviations.
    void Invert() {
      this->Factor();
      for (Index top = 0; top < n_; top += size_) {
        this->Estimate(top / size_);
        for (Index d = 0; d < size_; ++d)
          std::copy(this->Inverse(d) + top, this->Inverse(d) + n_, &roots_[(top + d) * n_ + top]);
      }
      ForEachBlock<kRows>(n_, [&](Index first, auto block) AFDM_INLINED {
        LowerProducts<decltype(block)::value>(&roots_[first * n_], roots_.data(), first, first,
                                              [&](Index i, Index j, const Complex<T>& k) {
                                                covariance_[j * n_ + i] = k.Conj(),
                                                                     covariance_[i * n_ + j] = k;
                                              });
      });
    }

    // FromResults and FromLearning both set the gradients of the estimate in units of the
    // deviations, and of the diagonal blocks of K.
    void FromResults(Group group) {
      Gather(job_.of_coefficients, n_, group, n_, of_unit_.data());
      Gather(job_.of_errors, size_ * size_, group, size_ * size_, &of_errors_[0]);
      Gather(job_.of_learnt, groups_, group, groups_, &of_powers_[0]);
      for (Index i = 0; i < n_; ++i) {
        const Index g = i / size_, d = i % size_;
        of_deviations_[i] = RealDot(of_unit_[i], estimate_[i]);
        of_unit_[i] = of_unit_[i] * deviations_[i];
        for (Index e = 0; e < size_; ++e) {
          const Vec<T> weight = (of_errors_[d * size_ + e] + of_errors_[e * size_ + d]) / T(2);
          blocks_[i * size_ + e] = weight * powers_[g];
          of_powers_[g] += weight * covariance_[i * n_ + g * size_ + e].re;
        }
      }
    }

    void FromLearning() {
      const T epsilon = size_ * std::numeric_limits<T>::epsilon();
      for (Index g = 0, top = 0; g < groups_; ++g, top += size_) {
        Vec<T> energy = Splat(epsilon), settled{};
        for (Index i = top; i < top + size_; ++i)
          energy += estimate_[i].Norm(), settled += T(1) - covariance_[i * n_ + i].re;
        const Vec<T> share = T(1) / (Max(settled, Vec<T>{}) + epsilon);
        const Vec<T> of_energy = of_powers_[g] * powers_[g] * share;
        const Vec<T> of_diagonal = settled > T(0) ? of_energy * energy * share : Vec<T>{};
        of_powers_[g] *= energy * share;
        for (Index i = top; i < top + size_; ++i) {
          of_unit_[i] = estimate_[i] * (of_energy * T(2)), of_deviations_[i] = Vec<T>{};
          for (Index e = 0; e < size_; ++e)
            blocks_[i * size_ + e] = top + e == i ? of_diagonal : Vec<T>{};
        }
      }
    }

    void ThroughInverse() {
      for (Index i = 0; i < n_; ++i) {
        pulled_[i] = Dot<false>(&covariance_[i * n_], 1, of_unit_.data(), n_);
        of_matched_[i] = of_matched_[i] + pulled_[i] * deviations_[i];
        of_deviations_[i] += RealDot(pulled_[i], this->matched_[i]);
      }
      ForEachBlock<kRows>(n_, [&](Index first, auto block) AFDM_INLINED {
        for (int i = 0; i < block; ++i) Weigh(&covariance_[(first + i) * n_], &weighted_[i * n_]);
        LowerProducts<decltype(block)::value>(
            weighted_.data(), covariance_.data(), first, 0,
            [&](Index i, Index j, const Complex<T>& sum) { AddEntry(i, j, sum); });
      });
      for (Index i = 0; i < n_; ++i)
        of_powers_[i / size_] += of_deviations_[i] / (Max(deviations_[i], Splat(kTiny<T>)) * T(2));
    }

    // A row of K times the blocks.
    void Weigh(const Complex<T>* row, Complex<T>* out) {
      for (Index top = 0; top < n_; top += size_)
        for (Index k = top; k < top + size_; ++k) {
          Complex<T> sum{};
          for (Index e = 0; e < size_; ++e) sum = sum + row[top + e] * blocks_[k * size_ + e];
          out[k] = sum;
        }
    }

    // The stored entry (i, j) of A also stands for the entry (j, i).
    void AddEntry(Index i, Index j, const Complex<T>& of_blocks) {
      Complex<T> entry = of_blocks * Splat(T(-2));
      entry.SubtractConj(estimate_[j], pulled_[i]), entry.SubtractConj(pulled_[j], estimate_[i]);
      if (i == j) entry = {entry.re / T(2), Vec<T>{}};
      Complex<T>& total = of_gram_[Start(i) + j];
      total = total + entry * (deviations_[i] * deviations_[j]);
      const Vec<T> of_product = RealDot(entry, this->gram_[Start(i) + j]);
      of_deviations_[i] += of_product * deviations_[j];
      of_deviations_[j] += of_product * deviations_[i];
    }

    const BayesGradientJob& job_;
    const Index size_, groups_;
    Reals<T> history_, of_powers_, of_errors_, of_deviations_, blocks_;
    Complexes<T> roots_, covariance_, weighted_, of_unit_, pulled_, of_gram_, of_matched_;
  };
};

}  // namespace afdm
