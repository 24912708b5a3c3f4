// The MMSE's error variance a^H (no Psi^-1) a for given subcarriers a, in O(N Q) each.
#pragma once

#include "equalization/normal_equations.h"

namespace afdm {

// With Psi = L D L^H, the error variance is the sum of no |z(p)|^2 / D(p), where L z = a.
template <class T>
void SymbolErrors(BandedSystem<T>& system, Band<T>& factor,
                  const std::complex<T>* const* subcarriers, Complexes<T>& work, Vec<T>* errors) {
  // The sums of one subcarrier depend on each other, so several subcarriers are computed together.
  constexpr int kAtOnce = 4;
  const Index w = system.w;
  Vec<T> sums[kAtOnce] = {};
  for (Index p = 0; p < system.n; ++p) {
    Complex<T> z[kAtOnce], *cells = &work[(p + w) * kAtOnce];
    const Vec<T> scale = Sqrt<T>(system.loading[p]);
    AFDM_UNROLL
    for (int i = 0; i < kAtOnce; ++i) z[i] = Splat(subcarriers[i][system.time[p]]) * scale;
    for (Index k = std::min(w, p); k > 0; --k) {
      const Complex<T> l = factor[p - k][k];
      AFDM_UNROLL
      for (int i = 0; i < kAtOnce; ++i) z[i].Subtract(l, cells[i - k * kAtOnce]);
    }
    AFDM_UNROLL
    for (int i = 0; i < kAtOnce; ++i)
      cells[i] = Complex<T>{z[i].re, z[i].im}, sums[i] += z[i].Norm() * factor[p][0].im;
  }
  std::copy_n(sums, kAtOnce, errors);
}

template <class T, class Equations = NormalEquations<T>>
struct SymbolErrorsJob {
  Reception<T> rx;
  const std::complex<T>* subcarriers;  // [n, n], one per row
  T* error;                            // [batch, n]

  Index NumItems() const { return NumGroups<T>(rx.batch); }

  class Worker {
   public:
    explicit Worker(const SymbolErrorsJob& job)
        : job_(job), system_(job.rx), work_(4 * (system_.n + system_.w)), errors_(system_.n + 4) {}

    void Run(Index item) {
      const Group group = GroupAt<T>(item, job_.rx.batch);
      const Index n = system_.n;
      Band<T>& factor = system_.Factor(group);
      for (Index first = 0; first < n; first += 4) {
        const std::complex<T>* rows[4];
        for (Index i = 0; i < 4; ++i) rows[i] = job_.subcarriers + std::min(first + i, n - 1) * n;
        SymbolErrors(system_, factor, rows, work_, &errors_[first]);
      }
      Scatter(&errors_[0], n, job_.error, n, group);
    }

   private:
    const SymbolErrorsJob& job_;
    Equations system_;
    Complexes<T> work_;
    Reals<T> errors_;
  };
};

}  // namespace afdm
