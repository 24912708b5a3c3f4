// Sums along the diagonals of Psi^-1, by continuing Takahashi's recursion beyond the band.
#pragma once

#include "equalization/reception.h"

namespace afdm {

template <class T>
class LagSums {
 public:
  // Row p of Psi belongs to sample time[p]. Only lags that are multiples of `stride` count.
  LagSums(const std::vector<Index>& time, Index w, Index stride)
      : weights(time.size()),
        sums(time.size()),
        n_(time.size()),
        w_(w),
        diagonal_only_(stride == n_),
        time_(time),
        rows_(kRows * n_) {
    for (Index j : time) residue_.push_back(j % stride);
  }

  // `inverse` is the band of Psi^-1. The sums of one row depend on each other, so several rows are
  // computed together.
  void Run(Band<T>& factor, Band<T>& inverse) {
    std::fill(sums.begin(), sums.end(), Complex<T>{});
    for (Index first = 0; first < n_; first += kRows) {
      const Index last = std::min(first + kRows, n_) - 1;
      for (Index b = last; b >= (diagonal_only_ ? first : 0); --b) {
        Complex<T>* cells = &rows_[b * kRows];
        if (last - b > w_) Extend(factor[b], cells);
        for (Index a = std::max(first, b); a <= last; ++a) {
          Complex<T>& entry = cells[a - first];
          if (a - b <= w_) entry = inverse[b][a - b] * weights[a];
          if (residue_[a] != residue_[b]) continue;
          const Index lag = time_[a] - time_[b] + (time_[a] < time_[b] ? n_ : 0);
          Complex<T>& sum = sums[lag + residue_[a]];
          a == b ? sum.AddConj(weights[b], entry * Splat(T(0.5))) : sum.AddConj(weights[b], entry);
        }
      }
    }
  }

  Complexes<T> weights, sums;

 private:
  static constexpr Index kRows = 4;

  // One more entry of each row, from the w entries after it.
  AFDM_INLINE void Extend(const Complex<T>* column, Complex<T>* cells) const {
    Complex<T> a{}, b{}, c{}, d{};
    for (Index k = w_; k > 0; --k) {
      const Complex<T>&l = column[k], *later = cells + k * kRows;
      a.Subtract(l, later[0]), b.Subtract(l, later[1]);
      c.Subtract(l, later[2]), d.Subtract(l, later[3]);
    }
    cells[0] = {a.re, a.im}, cells[1] = {b.re, b.im};
    cells[2] = {c.re, c.im}, cells[3] = {d.re, d.im};
  }

  Index n_, w_;
  bool diagonal_only_;
  std::vector<Index> time_, residue_;
  Complexes<T> rows_;
};

}  // namespace afdm
