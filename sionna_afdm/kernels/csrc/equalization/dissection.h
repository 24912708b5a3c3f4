// BandedMmseJob for a frame with a prefix, when each symbol needs its own error variance.
//
// That needs all of Psi^-1, at a cost of n^2 / 2 times the band's width, and a prefix doubles the
// width. So this job cuts the ring of samples into segments, with separators of q samples between
// them. The segments are coupled only through the separators. With B for the segments' part of Psi,
// F for the separators' part, and E for the coupling between them,
//
//   Psi^-1 = [B^-1 0; 0 0] + V S^-1 V^H,   V = [-B^-1 E; I],   S = F - E^H B^-1 E.
//
// B is block diagonal with short, narrow bands, and the second term has few columns.
#pragma once

#include <deque>

#include "equalization/banded_mmse.h"
#include "equalization/columns.h"

namespace afdm {

// A segment: the columns of H from `first` on, which look like those of a zero-padded frame.
template <class T>
class Segment {
 public:
  Segment(const Reception<T>& ring, Index first, Index size)
      : first(first),
        size(size),
        rx_(Cut(ring, first, size)),
        system_(rx_),
        inverse_(size, ring.q),
        lags_(system_.time, ring.q, 1),
        spikes_(size * 2 * ring.q) {}

  const Index first, size;

  // Row p of E, and later of B^-1 E, whose columns are called spikes. The entries for the separator
  // before the segment come first, then those for the separator after it.
  Complex<T>* Spikes(Index p) { return &spikes_[p * 2 * rx_.q]; }
  void ClearSpikes() { std::fill(spikes_.begin(), spikes_.end(), Complex<T>{}); }
  const Complex<T>* Solution() { return system_.Solution(); }
  Vec<T> Loading(Index p) const { return system_.loading[p]; }

  // Solves for the samples and the spikes, and adds the lag sums of no B^-1.
  void Solve(Group group, const std::complex<T>* pre, Complex<T>* lag_sums) {
    Band<T>& factor = system_.Factor(group);
    for (Index p = size - 1; p >= 0; --p) {
      system_.Substitute(factor[p], inverse_[p], p);
      lags_.weights[p] = Splat(pre[first + p]) * Sqrt<T>(Loading(p));
    }
    lags_.Run(factor, inverse_);
    for (Index d = 0; d < size; ++d) lag_sums[d] = lag_sums[d] + lags_.sums[d];
    SolveSpikes(factor);
  }

 private:
  static Reception<T> Cut(Reception<T> rx, Index first, Index size) {
    rx.offset += first, rx.n = size, rx.rows = size + rx.q, rx.cyclic = false;
    return rx;
  }

  // row -= sum over k = 1 ... count of weight(k) times the row that is k * step entries on.
  template <class Weight>
  static AFDM_INLINE void Reduce(Complex<T>* row, Index width, Index count, Index step,
                                 Weight weight) {
    ForEachBlock<kBlockSize - 2>(width, [&](Index c, auto block) AFDM_INLINED {
      constexpr int kSize = decltype(block)::value;
      Complex<T> sums[kSize];
      AFDM_UNROLL for (int i = 0; i < kSize; ++i) sums[i] = {row[c + i].re, row[c + i].im};
      for (Index k = count; k > 0; --k) {
        const Complex<T> factor = weight(k);
        AFDM_UNROLL for (int i = 0; i < kSize; ++i) sums[i].Subtract(factor, row[k * step + c + i]);
      }
      AFDM_UNROLL for (int i = 0; i < kSize; ++i) row[c + i] = {sums[i].re, sums[i].im};
    });
  }

  // The later separator's spikes are zero until the last q rows.
  void SolveSpikes(Band<T>& factor) {
    const Index q = rx_.q, width = 2 * q;
    for (Index p = 1; p < size; ++p)
      Reduce(Spikes(p), p < size - q ? q : width, std::min(p, q), -width,
             [&](Index k) AFDM_INLINED { return factor[p - k][k]; });
    for (Index p = size - 1; p >= 0; --p) {
      const Complex<T>* column = factor[p];
      for (Index c = 0; c < width; ++c) Spikes(p)[c] = Spikes(p)[c] * column[0].im;
      Reduce(Spikes(p), width, std::min(size - 1 - p, q), width,
             [&](Index k) AFDM_INLINED { return column[k].Conj(); });
    }
  }

  const Reception<T> rx_;
  NormalEquations<T> system_;
  Band<T> inverse_;
  LagSums<T> lags_;
  Complexes<T> spikes_;
};

template <class T>
struct DissectedMmseJob {
  BandedMmseJob<T> whole;
  LaneFft<T> fft{whole.rx.n};

  // More segments shorten the lag sums, but add columns to V. This job needs at least two segments.
  static Index NumSegments(const Reception<T>& rx) {
    return rx.q ? Index(std::sqrt(rx.n / (2.0 * rx.q + 10))) : 0;
  }

  Index NumItems() const { return whole.NumItems(); }

  class Worker {
   public:
    explicit Worker(const DissectedMmseJob& job)
        : job_(job.whole),
          fft_(job.fft),
          n_(job_.rx.n),
          q_(job_.rx.q),
          count_(NumSegments(job_.rx)),
          size_(count_ * q_),
          columns_(job_.rx),
          schur_(size_ * size_),
          inverse_(size_ * size_),
          right_(size_),
          separators_(size_),
          s_(n_),
          sums_(n_),
          powers_(n_),
          vectors_(kAtOnce * n_) {
      for (Index k = 0; k < count_; ++k) {
        const Index first = k * n_ / count_, end = (k + 1) * n_ / count_;
        segments_.emplace_back(job_.rx, first, end - first - q_);
        for (Index j = end - q_; j < end; ++j) samples_.push_back(j);
      }
    }

    void Run(Index item) {
      const Group group = GroupAt<T>(item, job_.rx.batch);
      columns_.Start(group), columns_.LoadColumn(n_ - 1);
      std::fill(sums_.begin(), sums_.end(), Complex<T>{});
      StartSeparators();
      loading_ = job_.rx.Noise(group);
      for (Index k = 0; k < count_; ++k) Eliminate(k, group);
      InvertFactorOfSchur();
      Substitute();
      job_.fourier->Finish(s_.data(), job_.s, group);
      AddLagSumsOfV();
      Scatter(sums_.data(), n_, job_.error, n_, group);
    }

   private:
    static constexpr int kAtOnce = kBlockSize / 3;

    // (H^H H)(a, b), for samples within q of each other, where a is the later one on the ring.
    Complex<T> Gram(Index a, Index b) {
      const Index d = a >= b ? a - b : a - b + n_;
      return Dot<true>(columns_.band[a], 1, columns_.band[b] + d, q_ + 1 - d);
    }

    // The index, among the samples of all separators, of column c of segment k's spikes.
    Index Place(Index k, Index c) const { return (k * q_ + size_ - q_ + c) % size_; }

    // F, and the separators' part of H^H r. Only the lower triangle of F is kept.
    void StartSeparators() {
      std::fill(schur_.begin(), schur_.end(), Complex<T>{});
      for (Index a = 0; a < size_; ++a) {
        const Index j = samples_[a];
        right_[a] = Dot<true>(columns_.band[j], 1, &columns_.r[j], q_ + 1);
        for (Index b = a - a % q_; b <= a; ++b) schur_[a * size_ + b] = Gram(j, samples_[b]);
      }
    }

    // visit(p, c, E(p, c)) for the entries of segment k's coupling that may differ from zero.
    template <class Visit>
    void ForCoupling(Index k, Visit visit) {
      const Index first = segments_[k].first, last = segments_[k].size - q_;
      for (Index c = 0; c < q_; ++c) {
        for (Index p = 0; p <= c; ++p) visit(p, c, Gram(first + p, samples_[Place(k, c)]));
        for (Index p = last + c; p < last + q_; ++p)
          visit(p, q_ + c, Gram(samples_[Place(k, q_ + c)], first + p).Conj());
      }
    }

    void Eliminate(Index k, Group group) {
      Segment<T>& segment = segments_[k];
      segment.ClearSpikes();
      ForCoupling(k, [&](Index p, Index c, const Complex<T>& e) { segment.Spikes(p)[c] = e; });
      segment.Solve(group, job_.pre, sums_.data());
      loading_ = Max(loading_, segment.Loading(segment.size - 1));
      ForCoupling(k, [&](Index p, Index c, const Complex<T>& e) {
        const Index a = Place(k, c);
        right_[a].SubtractConj(e, segment.Solution()[p]);
        for (Index side = 0; side < 2 * q_; side += q_) {
          Complex<T>* row = &schur_[a * size_ + Place(k, side)];
          for (Index b = 0; b < q_; ++b) row[b].SubtractConj(e, segment.Spikes(p)[side + b]);
        }
      });
    }

    // The lower triangular W with S^-1 = W^H W, by Cholesky's steps.
    void InvertFactorOfSchur() {
      for (Index a = 0; a < size_; ++a)
        loading_ = Loading<T>(loading_, Gram(samples_[a], samples_[a]).re);
      for (Index a = 0; a < size_; ++a) {
        Complex<T>*row = &schur_[a * size_], *inverse = &inverse_[a * size_];
        for (Index b = 0; b < a; ++b)
          row[b] = (row[b] - Dot<true>(&schur_[b * size_], 1, row, b)) * inverse_[b * size_ + b].re;
        const Vec<T> pivot = row[a].re + loading_ - Dot<true>(row, 1, row, a).re;
        const Vec<T> reciprocal = T(1) / Sqrt<T>(Max(pivot, loading_));
        for (Index b = 0; b < a; ++b)
          inverse[b] = -Dot<false>(&inverse_[b * size_ + b], size_, row + b, a - b) * reciprocal;
        inverse[a] = {reciprocal, Vec<T>{}};
      }
    }

    // Computes the solution, in the form that the transform needs.
    void Substitute() {
      for (Index a = size_ - 1; a >= 0; --a)
        right_[a] = Dot<false>(&inverse_[a * size_], 1, right_.data(), a + 1);
      for (Index a = 0; a < size_; ++a) {
        separators_[a] = Dot<true>(&inverse_[a * size_ + a], size_, &right_[a], size_ - a);
        s_[samples_[a]] = job_.fourier->Prepare(samples_[a], separators_[a]);
      }
      for (Index k = 0; k < count_; ++k) {
        Segment<T>& segment = segments_[k];
        for (Index p = 0; p < segment.size; ++p) {
          Complex<T> x = segment.Solution()[p];
          for (Index side = 0; side < 2 * q_; side += q_)
            x = x - Dot<false>(segment.Spikes(p) + side, 1, &separators_[Place(k, side)], q_);
          s_[segment.first + p] = job_.fourier->Prepare(segment.first + p, x);
        }
      }
    }

    // Columns `first` on of V W^H, over segment k, times the chirp and the root of the loading.
    template <int Count>
    void FormColumns(Index k, Index first) {
      Segment<T>& segment = segments_[k];
      const Index places[] = {Place(k, 0), Place(k, q_)};
      for (Index p = 0; p < segment.size; ++p) {
        Complex<T> sums[Count] = {};
        for (int side = 0; side < 2; ++side) {
          const Complex<T>* spikes = segment.Spikes(p) + side * q_;
          const Complex<T>* w = &inverse_[first * size_ + places[side]];
          for (Index c = 0; c < std::min(q_, first + Count - places[side]); ++c)
            AFDM_UNROLL for (int i = 0; i < Count; ++i) sums[i].SubtractConj(w[i * size_ + c],
                                                                             spikes[c]);
        }
        const Complex<T> weight = Splat(job_.pre[segment.first + p]) * root_;
        AFDM_UNROLL for (int i = 0; i < Count; ++i) vectors_[i * n_ + segment.first + p] =
            sums[i] * weight;
      }
    }

    // A column's lag sums are its autocorrelation, which is the transform of its power spectrum.
    void AddLagSumsOfV() {
      root_ = Sqrt<T>(loading_);
      std::fill(powers_.begin(), powers_.end(), Complex<T>{});
      ForEachBlock<kAtOnce>(size_, [&](Index first, auto block) {
        constexpr int kCount = decltype(block)::value;
        for (Index k = 0; k < count_; ++k) FormColumns<kCount>(k, first);
        for (int i = 0; i < kCount; ++i) {
          Complex<T>* vector = &vectors_[i * n_];
          for (Index a = 0; a < size_; ++a)
            vector[samples_[a]] =
                inverse_[(first + i) * size_ + a].Conj() * Splat(job_.pre[samples_[a]]) * root_;
          fft_.Forward(vector);
          for (Index f = 0; f < n_; ++f) powers_[f].re += vector[f].Norm();
        }
      });
      fft_.Backward(powers_.data());
      for (Index d = 0; d < n_; ++d) sums_[d] = sums_[d] + powers_[d] * Splat(T(0.5) / n_);
    }

    const BandedMmseJob<T>& job_;
    const LaneFft<T>& fft_;
    const Index n_, q_, count_, size_;
    Columns<T> columns_;
    std::deque<Segment<T>> segments_;
    std::vector<Index> samples_;  // The sample indices of the separators.
    Complexes<T> schur_, inverse_, right_, separators_, s_, sums_, powers_, vectors_;
    Vec<T> loading_{}, root_{};
  };
};

}  // namespace afdm
