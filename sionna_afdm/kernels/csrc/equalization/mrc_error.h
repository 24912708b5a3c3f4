// The gain and the error of MRC-TD after K sweeps, from snapshots of the taps.
//
// For time-invariant taps, a sweep multiplies the distance to the MMSE estimate at frequency f by G
// = -U / (d + no + conj(U)). Here d is the taps' energy, and |H(f)|^2 = d + U + conj(U). With e =
// no / (|H|^2 + no), the bias (1 - gain) is e + (1 - e) Re G^K, and the mean squared error is e +
// (1 - e) |G^K|^2.
#pragma once

#include "channel/taps.h"

namespace afdm {

template <class T>
struct MrcErrorJob {
  Taps<T> taps;
  Index first, step, snapshots;  // the snapshots are rows first, first + step, ...
  Index bins, num_iter;
  const T *no, *sweeps;
  T *bias, *mse;  // [batch, bins], averaged over the snapshots

  Index NumItems() const { return NumGroups<T>(taps.batch); }

  class Worker {
   public:
    explicit Worker(const MrcErrorJob& job)
        : job_(job),
          reader_(job.taps),
          h_(job.taps.count),
          bias_(job.bins),
          mse_(job.bins),
          roots_(job.bins) {
      for (Index f = 0; f < job.bins; ++f) roots_[f] = std::polar(1.0, -2 * kPi * f / job.bins);
    }

    void Run(Index item) {
      const Group group = GroupAt<T>(item, job_.taps.batch);
      const Index bins = job_.bins;
      reader_.Start(group);
      Vec<T> no, sweeps;
      Gather(job_.no, 1, group, 1, &no);
      Gather(job_.sweeps, 1, group, 1, &sweeps);
      for (Index f = 0; f < bins; ++f) bias_[f] = mse_[f] = Vec<T>{};
      for (Index t = 0; t < job_.snapshots; ++t) {
        std::copy_n(reader_.Rows(job_.first + t * job_.step, 1), h_.size(), h_.begin());
        AddSnapshot(no, __builtin_convertvector(sweeps, Ints<T>));
      }
      Scatter(&bias_[0], bins, job_.bias, bins, group);
      Scatter(&mse_[0], bins, job_.mse, bins, group);
    }

   private:
    void AddSnapshot(Vec<T> no, Ints<T> sweeps) {
      Vec<T> d{};
      delays_.clear(), phases_.clear();
      for (Index l = 0; l < job_.taps.count; ++l) {
        d += h_[l].Norm();
        if (Any(h_[l].Norm() != T(0))) delays_.push_back(l), phases_.push_back(0);
      }
      no = Max(Max(no, Splat(kTiny<T>)), d * (16 * std::numeric_limits<T>::epsilon()));
      const Vec<T> unit = T(1) / (d + no), scale = Sqrt<T>(unit);
      for (Index l : delays_) h_[l] = h_[l] * scale;
      for (Index f = 0; f < job_.bins; ++f) AddNextBin(f, no * unit, sweeps);
    }

    // In units where d + no = 1.
    AFDM_INLINE void AddNextBin(Index f, Vec<T> no, Ints<T> sweeps) {
      Complex<T> response{}, u{};
      for (std::size_t i = 0; i < delays_.size(); ++i) {
        const Complex<T> term = h_[delays_[i]] * Splat(roots_[phases_[i]]);
        u.AddConj(term, response);
        response = response + term;
        for (phases_[i] += delays_[i]; phases_[i] >= job_.bins;) phases_[i] -= job_.bins;
      }
      const Complex<T> lower{T(1) + u.re, u.im};
      Complex<T> g = u * lower * (T(-1) / Max(lower.Norm(), Splat(kTiny<T>)));
      Complex<T> power = Splat(std::complex<T>(1));
      for (Index bit = 1; bit <= job_.num_iter; bit *= 2, g = g * g)
        power = Select<T>((sweeps & std::int32_t(bit)) != 0, power * g, power);
      const Vec<T> e = no / (response.Norm() + no);
      const T weight = T(1) / job_.snapshots;
      bias_[f] += (e + (T(1) - e) * power.re) * weight;
      mse_[f] += (e + (T(1) - e) * power.Norm()) * weight;
    }

    const MrcErrorJob& job_;
    TapReader<T> reader_;
    Complexes<T> h_;
    Reals<T> bias_, mse_;
    std::vector<std::complex<T>> roots_;
    std::vector<Index> delays_, phases_;
  };
};

}  // namespace afdm
