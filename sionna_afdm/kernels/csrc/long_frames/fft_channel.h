// One frame's channel as a few convolutions, each weighted in time by a basis function.
//
// It has the methods of DiagonalChannel. The convolutions run by overlap-save, so their cost hardly
// depends on the number of taps, and the taps are never formed.
#pragma once

#include "long_frames/channel_plan.h"

namespace afdm {

template <class T>
class FftChannel {
 public:
  explicit FftChannel(const ChannelPlan<T>& plan)
      : plan_(plan),
        fft_(*plan.fft),
        step_(fft_.size - plan.overlap),
        filters_(plan.rx * plan.tx * plan.taps.terms * fft_.vectors),
        spectra_(plan.tx * fft_.vectors),
        work_(fft_.vectors) {}

  // Basis terms at the end whose coefficients are all zero are skipped.
  void Start(Index frame) {
    const Index pairs = plan_.rx * plan_.tx, terms = plan_.taps.terms, count = plan_.taps.count;
    const auto values = [&](Index pair, Index k) {
      return plan_.taps.coefficients + ((frame * pairs + pair) * terms + k) * count;
    };
    const auto is_zero = [](std::complex<T> c) { return c == T(0); };
    frame_ = frame, terms_ = 1;
    for (Index pair = 0; pair < pairs; ++pair)
      for (Index k = terms_; k < terms; ++k)
        if (!std::all_of(values(pair, k), values(pair, k + 1), is_zero)) terms_ = k + 1;
    for (Index pair = 0; pair < pairs; ++pair)
      for (Index k = 0; k < terms_; ++k)
        fft_.OfValues(values(pair, k), count, &filters_[(pair * terms + k) * fft_.vectors]);
  }

  void Row(Index pair, Index n, std::complex<T>* out) const {
    const Taps<T>& taps = plan_.taps;
    const Index index = frame_ * plan_.rx * plan_.tx + pair, row = plan_.offset + n;
    const T scale = taps.scales ? taps.scales[index * taps.samples + row] : 1;
    for (Index l = 0; l < taps.count; l += kW) {
      const int count = std::min<Index>(kW, taps.count - l);
      Complex<T> sum{};
      for (Index k = 0; k < taps.terms; ++k)
        sum = sum + LoadRun(taps.coefficients + (index * taps.terms + k) * taps.count + l, count) *
                        Splat(scale * taps.basis[row * taps.terms + k]);
      StoreRun(sum, out + l, count);
    }
  }

  void Apply(const Signals<T>& s, Signals<T>& r) {
    for (Index first = 0; first < plan_.rows; first += step_) {
      TransformBlocks(s, first);
      for (Index i = 0; i < plan_.rx; ++i)
        for (Index k = 0; k < terms_; ++k) {
          std::fill(work_.begin(), work_.end(), Complex<T>{});
          for (Index a = 0; a < plan_.tx; ++a) {
            const Complex<T>*filter = Filter(i, a, k), *sent = Spectrum(a);
            for (Index v = 0; v < fft_.vectors; ++v) work_[v].Add(filter[v], sent[v]);
          }
          fft_.Backward(work_.data());
          ForRows(first, i, k, [&](Index n, Complex<T>& value, Vec<T> weight) AFDM_INLINED {
            k ? r[i].Add(n, value * weight) : r[i].Set(n, value * weight);
          });
        }
    }
  }

  void Adjoint(const Signals<T>& r, Signals<T>& s) {
    for (Signal<T>& signal : s) signal.Crop(0);
    for (Index first = 0; first < plan_.rows; first += step_) {
      std::fill(spectra_.begin(), spectra_.end(), Complex<T>{});
      for (Index i = 0; i < plan_.rx; ++i)
        for (Index k = 0; k < terms_; ++k) {
          TransformRows(r, first, i, k);
          for (Index a = 0; a < plan_.tx; ++a) {
            Complex<T>*filter = Filter(i, a, k), *sum = Spectrum(a);
            for (Index v = 0; v < fft_.vectors; ++v) sum[v].AddConj(filter[v], work_[v]);
          }
        }
      for (Index a = 0; a < plan_.tx; ++a) {
        fft_.Backward(Spectrum(a));
        for (Index v = 0; v < fft_.vectors; ++v)
          s[a].Add(first - plan_.overlap + v * kW, Spectrum(a)[v]);
      }
    }
  }

  // The adjoint with respect to the coefficients. For each pair and basis function u, out[l] =
  // sum_n u[n] r[n] conj(s[n - l]). It overwrites the filters that Start computed.
  void Correlate(const Signals<T>& s, const Signals<T>& r, std::complex<T>* out) {
    std::fill(filters_.begin(), filters_.end(), Complex<T>{});
    for (Index first = 0; first < plan_.rows; first += step_) {
      TransformBlocks(s, first);
      for (Index i = 0; i < plan_.rx; ++i)
        for (Index k = 0; k < terms_; ++k) {
          TransformRows(r, first, i, k);
          for (Index a = 0; a < plan_.tx; ++a) {
            Complex<T>*sum = Filter(i, a, k), *sent = Spectrum(a);
            for (Index v = 0; v < fft_.vectors; ++v) sum[v].AddConj(sent[v], work_[v]);
          }
        }
    }
    const Index count = plan_.taps.count;
    for (std::size_t at = 0; at < filters_.size(); at += fft_.vectors, out += count) {
      fft_.Backward(&filters_[at]);
      for (Index l = 0; l < count; l += kW)
        StoreRun(filters_[at + l / kW], out + l, std::min<Index>(kW, count - l));
    }
  }

 private:
  static constexpr int kW = kLanes<T>;

  Complex<T>* Filter(Index i, Index a, Index k) {
    return &filters_[((i * plan_.tx + a) * plan_.taps.terms + k) * fft_.vectors];
  }

  Complex<T>* Spectrum(Index a) { return &spectra_[a * fft_.vectors]; }

  // The spectra of the samples that reach the block of rows from `first` on.
  void TransformBlocks(const Signals<T>& s, Index first) {
    for (Index a = 0; a < plan_.tx; ++a) {
      for (Index v = 0; v < fft_.vectors; ++v)
        Spectrum(a)[v] = s[a].At(first - plan_.overlap + v * kW);
      fft_.Forward(Spectrum(a));
    }
  }

  // visit(n, the work's entry for row n, its weight in term k), for the block from `first` on.
  template <class Visit>
  AFDM_INLINE void ForRows(Index first, Index i, Index k, Visit visit) {
    const Index index = (frame_ * plan_.rx + i) * plan_.tx,
                last = std::min(first + step_, plan_.rows);
    const T unit = 1 / T(fft_.size);
    Complex<T>* value = &work_[plan_.overlap / kW];
    for (Index n = first; n < last; n += kW)
      visit(n, *value++, plan_.Basis(k, n) * plan_.RowScales(index, n) * unit);
  }

  void TransformRows(const Signals<T>& r, Index first, Index i, Index k) {
    std::fill(work_.begin(), work_.end(), Complex<T>{});
    ForRows(first, i, k, [&](Index n, Complex<T>& value, Vec<T> weight) AFDM_INLINED {
      value = r[i].At(n) * weight;
    });
    fft_.Forward(work_.data());
  }

  const ChannelPlan<T>& plan_;
  const FrameFft<T>& fft_;
  const Index step_;
  Complexes<T> filters_, spectra_, work_;  // [pair, term], [tx] and one
  Index frame_ = 0, terms_ = plan_.taps.terms;
};

}  // namespace afdm
