// The MMSE's error covariance C = no Psi^-1, applied to vectors that are ordered stream after
// stream.
#pragma once

#include "equalization/antenna_equations.h"
#include "equalization/normal_equations.h"
#include "simd/elementary.h"

namespace afdm {

template <class T, class Equations>
class Covariance {
 public:
  explicit Covariance(const Reception<T>& rx) : system_(rx), scales_(system_.n) {
    for (Index u : system_.time) places_.push_back(u % rx.num_tx * rx.n + u / rx.num_tx);
  }

  void Start(Group group) {
    factor_ = &system_.Factor(group);
    for (Index p = 0; p < system_.n; ++p) scales_[p] = Sqrt<T>(system_.loading[p]);
  }

  // Steps 4 and 5 for another right-hand side, in place: v becomes C v, or Psi^-1 v.
  void Apply(Complex<T>* v) { Substitute<true>(v); }
  void Solve(Complex<T>* v) { Substitute<false>(v); }

  const BandedSystem<T>& System() const { return system_; }
  // For each row of Psi, the index of its unknown in v.
  const std::vector<Index>& Places() const { return places_; }

 private:
  template <bool Scaled>
  void Substitute(Complex<T>* v) {
    const Index n = system_.n, w = system_.w;
    Complex<T>* s = system_.Solution();
    for (Index p = 0; p < n; ++p) {
      s[p] = Scaled ? v[places_[p]] * scales_[p] : v[places_[p]];
      SubstituteForward((*factor_)[p], w, s + p);
    }
    for (Index p = n - 1; p >= 0; --p) {
      SubstituteBackward((*factor_)[p], w, s + p);
      v[places_[p]] = Scaled ? s[p] * scales_[p] : s[p];
    }
  }

  Equations system_;
  Band<T>* factor_ = nullptr;
  Reals<T> scales_;
  std::vector<Index> places_;
};

// Row a n + i of the result is C applied to subcarrier i on transmit antenna a.
template <class T, class Equations>
struct CovarianceRowsJob {
  Reception<T> rx;
  const std::complex<T>* subcarriers;  // [n, n], one per row
  std::complex<T>* rows;               // [batch, tx n, tx n]

  Index NumItems() const { return NumGroups<T>(rx.batch); }

  struct Worker {
    const CovarianceRowsJob& job;
    Covariance<T, Equations> covariance{job.rx};
    Complexes<T> v = Complexes<T>(job.rx.n * job.rx.num_tx);

    void Run(Index item) {
      const Group group = GroupAt<T>(item, job.rx.batch);
      const Index n = job.rx.n, size = v.size();
      covariance.Start(group);
      for (Index row = 0; row < size; ++row) {
        std::fill(v.begin(), v.end(), Complex<T>{});
        for (Index j = 0; j < n; ++j) v[row / n * n + j] = Splat(job.subcarriers[row % n * n + j]);
        covariance.Apply(v.data());
        Scatter(v.data(), size, job.rows + row * size, size * size, group);
      }
    }
  };
};

}  // namespace afdm
