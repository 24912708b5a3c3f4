// One frame's channel as the diagonals of H that hold a path. It works for taps of any form.
#pragma once

#include "long_frames/channel_plan.h"

namespace afdm {

template <class T>
class DiagonalChannel {
 public:
  explicit DiagonalChannel(const ChannelPlan<T>& plan) : plan_(plan), tile_(plan.taps.count) {
    delays_ = plan.taps.FilledDelays(), runs_ = plan.taps.Runs();
    for (std::size_t i = 0; i < plan.rx * plan.tx * delays_.size(); ++i)
      diagonals_.emplace_back(plan.rows, plan.Reach());
  }

  void Start(Index frame) {
    const Index pairs = plan_.rx * plan_.tx;
    for (Index pair = 0; pair < pairs; ++pair) {
      Signal<T>* diagonals = &diagonals_[pair * delays_.size()];
      if (plan_.taps.paths) {
        FromPaths(frame * pairs + pair, diagonals);
      } else {
        plan_.taps.terms ? FromBasis(frame * pairs + pair, diagonals)
                         : FromTensor(frame * pairs + pair, diagonals);
      }
    }
    for (Signal<T>& diagonal : diagonals_) diagonal.Crop(plan_.rows);
  }

  // The taps of a pair of antennas at sample n.
  void Row(Index pair, Index n, std::complex<T>* taps) const {
    std::fill_n(taps, plan_.taps.count, 0);
    for (std::size_t d = 0; d < delays_.size(); ++d)
      taps[delays_[d]] = diagonals_[pair * delays_.size() + d].Sample(n);
  }

  // r[n] = sum_l h[n, l] s[n - l], for the rows. The rest of their last vector becomes zero.
  void Apply(const Signals<T>& s, Signals<T>& r) const {
    for (Index i = 0; i < plan_.rx; ++i)
      Accumulate(r[i], 0, [&](Index n, Complex<T>* sums) AFDM_INLINED {
        for (Index a = 0; a < plan_.tx; ++a)
          ForDiagonals(i, a, [&](const Signal<T>& h, Index l) AFDM_INLINED {
            AFDM_UNROLL for (int v = 0; v < kAtOnce; ++v) sums[v].Add(h.At(n + v * kW),
                                                                      s[a].At(n + v * kW - l));
          });
      });
  }

  // The adjoint, which also fills the samples before 0. Past the rows, r must be finite.
  void Adjoint(const Signals<T>& r, Signals<T>& s) const {
    for (Index a = 0; a < plan_.tx; ++a)
      Accumulate(s[a], -plan_.overlap, [&](Index n, Complex<T>* sums) AFDM_INLINED {
        for (Index i = 0; i < plan_.rx; ++i)
          ForDiagonals(i, a, [&](const Signal<T>& h, Index l) AFDM_INLINED {
            AFDM_UNROLL for (int v = 0; v < kAtOnce; ++v) sums[v].AddConj(h.At(n + v * kW + l),
                                                                          r[i].At(n + v * kW + l));
          });
      });
  }

 private:
  static constexpr int kW = kLanes<T>, kAtOnce = kVectorsAtOnce;

  template <class Visit>
  AFDM_INLINE void ForDiagonals(Index i, Index a, Visit visit) const {
    const Signal<T>* diagonal = &diagonals_[(i * plan_.tx + a) * delays_.size()];
    for (Index l : delays_) visit(*diagonal++, l);
  }

  // add(n, sums) adds the terms of the samples from n on to sums that stay in registers.
  template <class Add>
  AFDM_INLINE void Accumulate(Signal<T>& out, Index first, Add add) const {
    for (Index n = first; n < plan_.rows; n += kAtOnce * kW) {
      Complex<T> sums[kAtOnce] = {};
      add(n, sums);
      AFDM_UNROLL for (int v = 0; v < kAtOnce; ++v) out.Set(n + v * kW, sums[v]);
    }
  }

  // Each path is rotated by one step per vector. Its phasor is recomputed regularly, which bounds
  // the rounding error.
  void FromPaths(Index index, Signal<T>* diagonals) const {
    const Taps<T>& taps = plan_.taps;
    for (std::size_t d = 0; d < delays_.size(); ++d) diagonals[d].Crop(0);
    for (Index p = 0; p < taps.paths; ++p) {
      const auto place = std::find(delays_.begin(), delays_.end(), taps.delays[p]);
      Signal<T>& diagonal = diagonals[place - delays_.begin()];
      const T frequency = taps.frequencies[index * taps.paths + p];
      const Complex<T> gain = Splat(taps.gains[index * taps.paths + p]);
      const Complex<T> step = Phasor<T>(Splat(-frequency * kW));
      Complex<T> tap{};
      for (Index n = 0; n < plan_.rows; n += kW, tap = tap * step) {
        const Index row = plan_.offset + n;
        if (taps.times && (n % (8 * kW) == 0 || runs_[row - kW] < 2 * kW)) {
          tap = gain * RowByRow(p, frequency, row);
        } else if (n % (8 * kW) == 0) {
          tap = gain * Phasor<T>(-frequency * (LaneNumbers<T>() + T(row)));
        }
        diagonal.Add(n, tap * plan_.RowScales(index, n));
      }
    }
  }

  // A path with a gain of 1, at the times and with the factors of the rows from `first` on.
  Complex<T> RowByRow(Index path, T frequency, Index first) const {
    const Taps<T>& taps = plan_.taps;
    Vec<T> times{};
    Complex<T> factors{};
    for (int i = 0; i < std::min<Index>(kW, taps.samples - first); ++i) {
      const std::complex<T> factor = taps.Factor(first + i, path);
      times[i] = taps.Time(first + i), factors.re[i] = factor.real(), factors.im[i] = factor.imag();
    }
    return factors * Phasor<T>(-frequency * times);
  }

  void FromBasis(Index index, Signal<T>* diagonals) const {
    const Taps<T>& taps = plan_.taps;
    const std::complex<T>* coefficients = taps.coefficients + index * taps.terms * taps.count;
    for (Index n = 0; n < plan_.rows; n += kW) {
      const Vec<T> scale = plan_.RowScales(index, n);
      for (Index first = 0; first < taps.count; first += kAtOnce) {
        const auto delay = [&](int v) { return std::min(first + v, taps.count - 1); };
        Complex<T> sums[kAtOnce] = {};
        for (Index k = 0; k < taps.terms; ++k)
          AFDM_UNROLL for (int v = 0; v < kAtOnce; ++v) sums[v] =
              sums[v] + Splat(coefficients[k * taps.count + delay(v)]) * plan_.Basis(k, n);
        AFDM_UNROLL for (int v = 0; v < kAtOnce; ++v) diagonals[delay(v)].Set(n, sums[v] * scale);
      }
    }
  }

  void FromTensor(Index index, Signal<T>* diagonals) {
    const Taps<T>& taps = plan_.taps;
    const std::complex<T>* h = taps.h + (index * taps.samples + plan_.offset) * taps.count;
    for (Index n = 0; n < plan_.rows; n += kW) {
      Gather(h, taps.count, GroupAt<T>(n / kW, plan_.rows), taps.count, tile_.data());
      for (Index l = 0; l < taps.count; ++l) diagonals[l].Set(n, tile_[l]);
    }
  }

  const ChannelPlan<T>& plan_;
  std::vector<Index> delays_, runs_;
  Signals<T> diagonals_;  // [pair, delay]
  Complexes<T> tile_;
};

}  // namespace afdm
