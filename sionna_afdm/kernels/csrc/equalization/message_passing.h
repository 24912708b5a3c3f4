// Message passing with Gaussian interference. portable/message_passing.py states the rules.
//
// A work item is one frame. The lanes run over the edges of one observation.
#pragma once

#include "modulation/demap.h"

namespace afdm {

template <class T>
struct MessagePassingJob {
  using C = std::complex<T>;
  static constexpr T kSettled = T(1e-4);
  static constexpr int kW = kLanes<T>;

  Index batch, rows, edges, count, num_iter;
  int axes, axis_bits;
  const C* y;
  const T* noise;
  const C* gains;
  const std::int32_t* neighbors;
  const T* levels;  // As in NoisySymbols.
  T damping, sure;
  C* matched;
  T* precision;

  Index NumItems() const { return batch; }

  // The log-likelihood 2 Re(conj(a) u) - w |a|^2 of each point a.
  struct Evidence {
    Complex<T> u;
    Vec<T> w;
  };

  struct Belief {
    Complex<T> mean;
    Vec<T> variance;
  };

  // Multiplies `sureness` by the probability of the most likely level.
  AFDM_INLINE Vec<T> AxisMean(Vec<T> u, Vec<T> w, Vec<T>& variance, Vec<T>& sureness) const {
    if (axis_bits == 1) {  // The levels are a and -a.
      const Vec<T> llr = u * (4 * levels[0]), rival = Exp<T>(-Max(llr, -llr));
      const Vec<T> best = T(1) / (T(1) + rival), size = (T(1) - rival) * best * levels[0];
      variance += rival * best * best * (4 * levels[0] * levels[0]), sureness *= best;
      return llr < T(0) ? -size : size;
    }
    Vec<T> weights[1 << kMaxAxisBits], best{};
    for (int i = 0; i < 1 << axis_bits; ++i) weights[i] = (u * T(2) - w * levels[i]) * levels[i];
    const NoisySymbols<T> axis{0, axes, axis_bits, nullptr, nullptr, levels};
    const Vec<T> mean = axis.Posterior(weights, weights, variance);
    for (int i = 0; i < 1 << axis_bits; ++i) best = Max(best, weights[i]);
    sureness *= best;
    return mean;
  }

  Belief OfPoints(const Evidence& e, Vec<T>& sureness) const {
    const NoisySymbols<T> set{0, 0, axis_bits, nullptr, nullptr, levels};
    Vec<T> weights[1 << kMaxAxisBits];
    for (int i = 0; i < 1 << axis_bits; ++i)
      weights[i] = RealDot(set.Point(i), e.u) * T(2) - e.w * set.Point(i).Norm();
    Belief belief{};
    belief.mean = set.PointPosterior(weights, weights, belief.variance);
    sureness = Vec<T>{};
    for (int i = 0; i < 1 << axis_bits; ++i) sureness = Max(sureness, weights[i]);
    return belief;
  }

  AFDM_INLINE Belief Posterior(const Evidence& e, Vec<T>& sureness) const {
    if (!axes) return OfPoints(e, sureness);
    Belief belief{};
    sureness = Splat(T(1));
    belief.mean.re = AxisMean(e.u.re, e.w, belief.variance, sureness);
    if (axes == 2) belief.mean.im = AxisMean(e.u.im, e.w, belief.variance, sureness);
    return belief;
  }

  class Worker {
   public:
    explicit Worker(const MessagePassingJob& job)
        : job_(job), heard_(job.count), hearing_(job.count), sums_(job.rows) {}

    void Run(Index frame) {
      first_row_ = frame * job_.rows;
      FindUsedEdges();
      Index record = job_.count;
      bool goes_on = true;
      for (Index iteration = 0; iteration < job_.num_iter && goes_on; ++iteration) {
        moved_ = left_ = 0;
        std::fill(hearing_.begin(), hearing_.end(), Total{});
        for (Index row = 0; row < job_.rows; ++row) Update(row, iteration == 0);
        heard_.swap(hearing_);
        const Index unsure = NumUnsure();
        const T step = 1 - job_.damping;
        goes_on = unsure > 0 && (iteration == 0 || moved_ > kSettled * step * step * left_);
        if (unsure > record) continue;
        record = unsure;
        for (Index i = 0; i < job_.count; ++i) {
          job_.matched[frame * job_.count + i] = {heard_[i][0], heard_[i][1]};
          job_.precision[frame * job_.count + i] = heard_[i][2];
        }
      }
    }

   private:
    // A symbol's sums of Re u, Im u and w over its edges.
    struct Total {
      typename VectorOf<T, 4 * sizeof(T)>::Type parts{};
      T operator[](int i) const { return parts[i]; }
    };

    // An observation minus the means of all its edges, and the sum of the edges' variances.
    struct RowSums {
      C rest;
      T variance;
    };

    Index First(Index row) const { return (first_row_ + row) * job_.edges; }

    // Finds how many edges per row are needed, as the last edges may have zero gain in all rows.
    void FindUsedEdges() {
      used_ = 0;
      for (Index row = 0; row < job_.rows; ++row)
        for (Index e = job_.edges; e > used_; --e)
          if (job_.gains[First(row) + e - 1] != C{}) used_ = e;
      bool is_outside = false;
      for (Index row = 0; row < job_.rows; ++row)
        for (Index e = First(row); e < First(row) + used_; ++e)
          is_outside |= job_.neighbors[e] < 0 || job_.neighbors[e] >= job_.count;
      Require(!is_outside, "an edge leads to no symbol");
      chunks_ = (used_ + kW - 1) / kW;
      if (Index(beliefs_.size()) < job_.rows * chunks_) beliefs_.resize(job_.rows * chunks_);
      row_.resize(chunks_), gains_.resize(chunks_);
    }

    AFDM_INLINE static Evidence Message(const Complex<T>& gain, const Belief& belief,
                                        const RowSums& sums, T noise) {
      Complex<T> rest = Splat(sums.rest), u{};
      rest.Add(gain, belief.mean);
      const Vec<T> power = gain.Norm();
      const Vec<T> weight = T(1) / (Max(sums.variance - power * belief.variance, Vec<T>{}) + noise);
      u.AddConj(gain, rest);
      return {u * weight, power * weight};
    }

    AFDM_INLINE static void Put(Evidence* lanes, Index i, const Total& total) {
      T* parts = reinterpret_cast<T*>(lanes + i / kW) + i % kW;
      parts[0] = total[0], parts[kW] = total[1], parts[2 * kW] = total[2];
    }

    // Updates the belief on one run of edges, from the messages that their symbols received from
    // all other observations.
    AFDM_INLINE void Believe(Belief& belief, const Evidence& heard, const Evidence& own) const {
      Vec<T> sureness;
      const Belief news = job_.Posterior(Evidence{heard.u - own.u, heard.w - own.w}, sureness);
      const Complex<T> change = news.mean - belief.mean;
      const T keep = job_.damping;
      belief.variance =
          keep * belief.variance + (1 - keep) * (news.variance + keep * change.Norm());
      belief.mean = belief.mean + change * Splat(1 - keep);
    }

    void Update(Index row, bool is_first) {
      const std::int32_t* neighbors = job_.neighbors + First(row);
      const T noise = job_.noise[first_row_ + row];
      Belief* beliefs = beliefs_.data() + row * chunks_;
      Vec<T> variance{}, sureness;
      Complex<T> echoes{};
      if (is_first) std::fill_n(beliefs, chunks_, job_.Posterior(Evidence{}, sureness));
      for (Index e = 0; e < used_ && !is_first; ++e) Put(row_.data(), e, heard_[neighbors[e]]);
      for (Index c = 0; c < chunks_; ++c) {
        gains_[c] = LoadRun(job_.gains + First(row) + c * kW, std::min<Index>(kW, used_ - c * kW));
        if (!is_first)
          Believe(beliefs[c], row_[c], Message(gains_[c], beliefs[c], sums_[row], noise));
        echoes.Add(gains_[c], beliefs[c].mean), variance += gains_[c].Norm() * beliefs[c].variance;
      }
      RowSums sums{job_.y[first_row_ + row], 0};
      for (int i = 0; i < kW; ++i)
        sums.rest -= C(echoes.re[i], echoes.im[i]), sums.variance += variance[i];
      moved_ += std::norm(sums.rest - sums_[row].rest), left_ += sums.variance + noise;
      sums_[row] = sums;
      for (Index c = 0; c < chunks_; ++c) row_[c] = Message(gains_[c], beliefs[c], sums, noise);
      for (Index e = 0; e < used_; ++e) {
        const T* parts = reinterpret_cast<const T*>(&row_[e / kW]) + e % kW;
        hearing_[neighbors[e]].parts += Total{{parts[0], parts[kW], parts[2 * kW], 0}}.parts;
      }
    }

    Index NumUnsure() const {
      Index unsure = 0;
      for (Index first = 0; first < job_.count; first += kW) {
        Evidence heard{};
        for (Index i = 0; i < std::min<Index>(kW, job_.count - first); ++i)
          Put(&heard, i, heard_[first + i]);
        Vec<T> sureness;
        job_.Posterior(heard, sureness);
        for (int i = 0; i < kW; ++i) unsure += heard.w[i] > 0 && sureness[i] < job_.sure;
      }
      return unsure;
    }

    const MessagePassingJob& job_;
    Index first_row_ = 0, used_ = 0, chunks_ = 0;
    double moved_ = 0, left_ = 0;
    std::vector<Total> heard_, hearing_;  // Of the last iteration, and of this one so far.
    std::vector<RowSums> sums_;
    std::vector<Belief> beliefs_;  // The message from each edge's symbol to its observation.
    std::vector<Evidence> row_;
    Complexes<T> gains_;
  };
};

}  // namespace afdm
