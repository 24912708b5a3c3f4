// Steps 1 to 4 of the letter's Algorithm 1: forms Psi = H^H H + no I and H^H r, and factors Psi.
#pragma once

#include "equalization/banded_system.h"
#include "equalization/rows.h"

namespace afdm {

template <class T>
class NormalEquations : public BandedSystem<T> {
 public:
  explicit NormalEquations(const Reception<T>& rx)
      : BandedSystem<T>(TimeOrder(rx.n, rx.cyclic),
                        rx.cyclic ? std::min(2 * rx.q, rx.n - 1) : rx.q),
        rx_(rx),
        rows_(rx),
        folded_(rx.cyclic ? rx.n : 0, rx.cyclic ? this->w : 0) {}

  // Returns the factor.
  Band<T>& Factor(Group group) {
    this->Start(rx_.Noise(group));
    rows_.Start(group);
    rx_.cyclic ? FactorCyclic() : FactorLinear();
    return rx_.cyclic ? folded_ : rows_.band;
  }

  // Work space for n values, which is free once Psi is factored.
  Complex<T>* Spare() { return rows_.r.data(); }

 private:
  Index Place(Index j) const { return Position(j, rx_.n, rx_.cyclic); }

  // Step 3: b(j). A column of H runs along a diagonal of its rows.
  AFDM_INLINE void Match(Index j) {
    this->Solution()[Place(j)] = Dot<true>(rows_.band[j], rx_.q + 2, &rows_.r[j], rx_.q + 1);
  }

  // Step 1: emit(d, (H^H H)(j + d, j)). Row j is not read once d = 0 has been emitted.
  template <class Emit>
  AFDM_INLINE void Correlate(Index j, Emit emit) {
    const Index q = rx_.q;
    const Complex<T>* last = rows_.band[j + q] + q;
    Triangle<true>(last, -q - 2, -1, last, -q - 2, q + 1, emit);
  }

  // One pass, in place: each row of H is overwritten by a column of Psi, and then by a column of L.
  void FactorLinear() {
    const Index n = rx_.n;
    for (Index j = 0; j < n; ++j) {
      rows_.LoadColumn(j);
      Complex<T>* column = rows_.band[j];
      if (this->EliminateFromTaps(column, &rows_.r[j], j)) continue;
      Match(j);
      Correlate(j, [&](Index d, const Complex<T>& psi) { column[d] = psi; });
      this->Eliminate(column, j);
    }
    std::fill(rows_.band[n], rows_.band[n + rx_.q], Complex<T>{});  // The margin held rows of H.
  }

  void FactorCyclic() {
    const Index n = rx_.n;
    rows_.LoadColumn(n - 1);
    folded_.Clear();
    for (Index j = 0; j < n; ++j) {
      Match(j);
      Correlate(j, [&](Index d, const Complex<T>& psi) {
        const Index a = Place(j + d < n ? j + d : j + d - n), b = Place(j);
        Complex<T>& entry = a >= b ? folded_[b][a - b] : folded_[a][b - a];
        entry = entry + (a >= b ? psi : psi.Conj());
      });
    }
    for (Index p = 0; p < n; ++p) this->Eliminate(folded_[p], p);
  }

  const Reception<T>& rx_;
  Rows<T> rows_;
  Band<T> folded_;
};

}  // namespace afdm
