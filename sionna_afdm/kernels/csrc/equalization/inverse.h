// The inverse of small matrices I + G with G positive semidefinite, as bands of full width.
#pragma once

#include "equalization/cholesky.h"
#include "equalization/reception.h"

namespace afdm {

template <class T>
struct InverseJob {
  Index batch, n;
  const std::complex<T>* gram;  // [batch, n, n]
  std::complex<T>* inverse;

  Index NumItems() const { return NumGroups<T>(batch); }

  class Worker {
   public:
    explicit Worker(const InverseJob& job)
        : job_(job), band_(job.n, job.n - 1), row_(job.n), work_(job.n) {}

    // Row j is the conjugate of column j, so this inverts the conjugate matrix and reads rows off.
    void Run(Index item) {
      const Group group = GroupAt<T>(item, job_.batch);
      const Index n = job_.n;
      for (Index j = 0; j < n; ++j) {
        std::fill(band_[j], band_[j + 1], Complex<T>{});
        Gather(job_.gram + j * (n + 1), n * n, group, n - j, band_[j]);
        band_[j][0].re += T(1);
        FactorColumn(band_[j], n - 1, Splat(T(1)), work_.data());
      }
      for (Index j = n - 1; j >= 0; --j) InvertColumn(band_[j], n - 1, band_[j], work_.data());
      for (Index j = 0; j < n; ++j) {
        for (Index i = 0; i < n; ++i) row_[i] = i < j ? band_[i][j - i].Conj() : band_[j][i - j];
        Scatter(row_.data(), n, job_.inverse + j * n, n * n, group);
      }
    }

   private:
    const InverseJob& job_;
    Band<T> band_;
    Complexes<T> row_, work_;
  };
};

}  // namespace afdm
