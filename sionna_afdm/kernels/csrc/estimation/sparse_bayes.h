// The linear MMSE estimate of coefficients that come in groups, while each group's power is learnt.
// portable/bayes.py has the equations. Triangles are packed row by row.
#pragma once

#include "equalization/cholesky.h"
#include "simd/elementary.h"
#include "simd/lanes.h"

namespace afdm {

template <class T>
struct SparseBayesJob {
  Index batch, groups, size, solves;
  const T* gram;                   // [batch, 2 triangle], as pairs of real and imaginary parts
  const std::complex<T>* matched;  // [batch, groups size]
  const T* powers;                 // [batch, groups]
  std::complex<T>* coefficients;
  T *errors, *learnt;  // [batch, size size] and [batch, groups]

  Index NumItems() const { return NumGroups<T>(batch); }

  class Worker {
   public:
    explicit Worker(const SparseBayesJob& job)
        : job_(job),
          n_(job.groups * job.size),
          gram_(Start(n_)),
          factor_(Start(n_)),
          matched_(n_),
          solved_(n_),
          estimate_(n_),
          inverse_(job.size * n_),
          powers_(job.groups),
          deviations_(n_),
          errors_(job.size * job.size) {}

    void Run(Index item) {
      const Group group = GroupAt<T>(item, job_.batch);
      const Index groups = job_.groups, area = job_.size * job_.size;
      Read(group);
      for (Index i = 0; i < area; ++i) errors_[i] = Vec<T>{};
      for (Index solve = 1; solve <= job_.solves; ++solve) {
        Factor();
        for (Index g = 0; g < groups; ++g) {
          Estimate(g);
          solve < job_.solves ? Learn(g) : AddErrors(g);
        }
      }
      for (Index i = 0; i < n_; ++i) estimate_[i] = estimate_[i] * deviations_[i];
      Scatter(estimate_.data(), n_, job_.coefficients, n_, group);
      Scatter(&errors_[0], area, job_.errors, area, group);
      Scatter(&powers_[0], groups, job_.learnt, groups, group);
    }

   protected:
    static constexpr int kRows = kRegisters == 32 ? 6 : 4;

    static Index Start(Index row) { return row * (row + 1) / 2; }

    void Read(Group group) {
      const auto* gram = reinterpret_cast<const std::complex<T>*>(job_.gram);
      Gather(gram, Start(n_), group, Start(n_), gram_.data());
      Gather(job_.matched, n_, group, n_, matched_.data());
      Gather(job_.powers, job_.groups, group, job_.groups, &powers_[0]);
    }

    // Entries `from` to `to` of x = b L^-H for some rows b, which are zero before `lowest`.
    template <int Count, class RowOf>
    AFDM_INLINE void SolveRows(RowOf row_of, Index lowest, Index from, Index to) {
      for (Index j = from; j < to; ++j) {
        const Complex<T>* l = &factor_[Start(j)];
        Complex<T> sums[Count];
        AFDM_UNROLL
        for (int i = 0; i < Count; ++i) sums[i] = {row_of(i)[j].re, row_of(i)[j].im};
        for (Index k = lowest; k < j; ++k) {
          const Complex<T> shared = l[k];
          AFDM_UNROLL
          for (int i = 0; i < Count; ++i) sums[i].SubtractConj(shared, row_of(i)[k]);
        }
        AFDM_UNROLL
        for (int i = 0; i < Count; ++i) row_of(i)[j] = sums[i] * l[j].re;
      }
    }

    // L L^H = I + S gram S, where S is diagonal with the coefficients' standard deviations. The
    // diagonal of L is stored as its reciprocal. No pivot is below 1.
    void Factor() {
      for (Index i = 0; i < n_; ++i) {
        deviations_[i] = i % job_.size ? deviations_[i - 1] : Sqrt<T>(powers_[i / job_.size]);
        for (Index j = 0; j <= i; ++j)
          factor_[Start(i) + j] = gram_[Start(i) + j] * (deviations_[i] * deviations_[j]);
        solved_[i] = matched_[i].Conj() * deviations_[i];
      }
      ForEachBlock<kRows>(n_, [&](Index first, auto block) AFDM_INLINED {
        constexpr int kSize = decltype(block)::value;
        SolveRows<kSize>([&](int i) { return &factor_[Start(first + i)]; }, 0, 0, first);
        for (Index i = first; i < first + kSize; ++i) {
          Complex<T>* row = &factor_[Start(i)];
          SolveRows<1>([&](int) { return row; }, 0, first, i);
          const Vec<T> least = Loading<T>(Splat(T(1)), row[i].re);
          const Vec<T> pivot = row[i].re + least - Dot<true>(row, 1, row, i).re;
          row[i].re = T(1) / Sqrt<T>(Max(pivot, least));
        }
      });
      SolveRows<1>([&](int) { return solved_.data(); }, 0, 0, n_);
    }

    // Computes group g's rows of X = L^-H, where the covariance is X X^H, and its coefficients.
    void Estimate(Index g) {
      const Index top = g * job_.size;
      for (Index d = 0; d < job_.size; ++d) {
        std::fill(Inverse(d) + top, Inverse(d) + n_, Complex<T>{});
        Inverse(d)[top + d].re = Splat(T(1));
      }
      ForEachBlock<kRows>(job_.size, [&](Index first, auto block) AFDM_INLINED {
        constexpr int kSize = decltype(block)::value;
        SolveRows<kSize>([&](int i) { return Inverse(first + i); }, top + first, top + first, n_);
      });
      for (Index d = 0; d < job_.size; ++d)
        estimate_[top + d] = Dot<true>(&solved_[top], 1, Inverse(d) + top, n_ - top);
    }

    Complex<T>* Inverse(Index d) { return &inverse_[d * n_]; }

    Vec<T> Covariance(Index g, Index d, Index e) {
      const Index top = g * job_.size;
      return Dot<true>(Inverse(d) + top, 1, Inverse(e) + top, n_ - top).re;
    }

    void Learn(Index g) {
      const T epsilon = job_.size * std::numeric_limits<T>::epsilon();
      Vec<T> energy{}, settled{};
      for (Index d = 0; d < job_.size; ++d)
        energy += estimate_[g * job_.size + d].Norm(), settled += T(1) - Covariance(g, d, d);
      powers_[g] *= (energy + epsilon) / (Max(settled, Vec<T>{}) + epsilon);
    }

    void AddErrors(Index g) {
      for (Index d = 0; d < job_.size; ++d)
        for (Index e = 0; e <= d; ++e)
          errors_[e * job_.size + d] = errors_[d * job_.size + e] +=
              Covariance(g, d, e) * powers_[g];
    }

    const SparseBayesJob& job_;
    const Index n_;
    Complexes<T> gram_, factor_, matched_, solved_, estimate_, inverse_;
    Reals<T> powers_, deviations_, errors_;
  };
};

}  // namespace afdm
