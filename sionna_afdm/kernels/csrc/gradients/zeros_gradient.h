// The gradient of known_zeros.h. Its steps run again, and are then differentiated from the last to
// the first. Like any solve, each product C p gives Psi a gradient of rank one.
#pragma once

#include <optional>

#include "equalization/known_zeros.h"
#include "gradients/taps_gradient.h"

namespace afdm {

template <class T, class Equations>
struct ZerosGradientJob {
  KnownZerosJob<T, Equations> forward;  // Its results are not written.
  const std::complex<T>* of_x_out;
  const T* of_reduction;
  std::complex<T>* of_x;
  T* of_no;                  // or null, if `of_taps` is null too
  std::complex<T>* of_taps;  // [batch, rx tx, samples, q + 1], or null

  Index NumItems() const { return forward.NumItems(); }

  class Worker : KnownZerosJob<T, Equations>::Worker {
    using Base = typename KnownZerosJob<T, Equations>::Worker;
    using Base::columns_, Base::covariance_, Base::first_, Base::last_, Base::probe_, Base::size_;

   public:
    explicit Worker(const ZerosGradientJob& job)
        : Base(job.forward),
          job_(job),
          known_(job.forward.known),
          steps_(job.forward.steps),
          of_columns_(columns_.size()),
          of_x_(size_),
          of_probe_(job.forward.count),
          image_(size_),
          solved_(size_),
          slope_(job.of_taps ? size_ : 0, covariance_.System().w) {
      const BandedSystem<T>& system = covariance_.System();
      if (job.of_taps) taps_gradient_.emplace(job.forward.rx, system.time, system.w);
    }

    void Run(Index item) {
      const Group group = GroupAt<T>(item, job_.forward.rx.batch);
      this->Read(group);
      for (Index t = 0; t < Index(steps_.size()); ++t) {
        steps_[t].probe_scale = this->ChooseProbe(t);
        steps_[t].probe.assign(&probe_[first_], &probe_[first_] + (last_ - first_));
        steps_[t].first = first_, steps_[t].learnt = this->Condition(t);
      }
      Gather(job_.of_x_out, size_, group, size_, of_x_.data());
      Reals<T>& weights = this->reduction_;
      Gather(job_.of_reduction, size_, group, size_, &weights[0]);
      for (std::size_t i = 0; i < columns_.size(); ++i)
        of_columns_[i] = columns_[i] * (weights[i % size_] * T(2));
      slope_.Clear(), of_no_ = Vec<T>{};
      for (Index t = steps_.size() - 1; t >= 0; --t) Undo(t);
      Scatter(of_x_.data(), size_, job_.of_x, size_, group);
      if (job_.of_no) Scatter(&of_no_, 1, job_.of_no, 1, group);
      if (taps_gradient_) taps_gradient_->Run(slope_, group, job_.of_taps);
    }

   private:
    struct Step {
      Index first;
      Complexes<T> probe;
      Vec<T> probe_scale;
      typename Base::Learnt learnt;
    };

    // v += factor p.
    void AddProbe(const Complex<T>& factor, Complex<T>* v) const {
      for (Index i = first_; i < last_; ++i) v[known_[i]].Add(probe_[i], factor);
    }

    // The probe's gradient += factor v.
    void AddToProbe(const Complex<T>* v, const Complex<T>& factor) {
      for (Index i = first_; i < last_; ++i) of_probe_[i].Add(v[known_[i]], factor);
    }

    void Undo(Index t) {
      const Step& step = steps_[t];
      const auto& [surprise, scale] = step.learnt;
      first_ = step.first, last_ = first_ + step.probe.size();
      std::copy(step.probe.begin(), step.probe.end(), &probe_[first_]);
      const Complex<T>* u = &columns_[t * size_];
      Complex<T>* of_u = &of_columns_[t * size_];

      // x -= u surprise, where u and the surprise both carry the scale.
      const Complex<T> of_surprise = -Dot<true>(u, 1, of_x_.data(), size_);
      for (Index i = 0; i < size_; ++i) of_u[i].SubtractConj(surprise, of_x_[i]);
      const Vec<T> stretch = Dot<true>(u, 1, of_u, size_).re + RealDot(surprise, of_surprise);
      const Complex<T> of_deviation{stretch * scale / T(-2), Vec<T>{}};
      AddProbe(of_surprise * scale, of_x_.data());
      for (Index i = 0; i < size_; ++i) of_u[i] = of_u[i] * scale;
      AddProbe(of_deviation * scale, of_u);
      const Complex<T> along_x = of_surprise.Conj() * (scale / step.probe_scale);
      for (Index i = first_; i < last_; ++i) of_probe_[i] = probe_[i] * along_x;
      AddToProbe(u, of_deviation);

      for (Index j = 0; j < t; ++j) {  // The earlier columns were taken out of C p.
        const Complex<T>* earlier = &columns_[j * size_];
        Complex<T>* of_earlier = &of_columns_[j * size_];
        const Complex<T> share = this->Project(earlier),
                         of_share = -Dot<true>(earlier, 1, of_u, size_);
        for (Index i = 0; i < size_; ++i) of_earlier[i].Subtract(of_u[i], share);
        AddProbe(of_share.Conj(), of_earlier), AddToProbe(earlier, of_share);
      }
      ThroughCovariance(of_u);
      if (job_.forward.steps == job_.forward.count) return;

      // The probe was x on the known symbols, at unit length.
      const Vec<T> along = Dot<true>(probe_.data(), 1, of_probe_.data(), last_).re;
      for (Index i = 0; i < last_; ++i) {
        Complex<T>& entry = of_x_[known_[i]];
        entry = entry + (of_probe_[i] - probe_[i] * along) * step.probe_scale;
      }
    }

    // Turns the gradient of C p into the gradients of p, no and Psi. It overwrites `upstream`.
    void ThroughCovariance(Complex<T>* upstream) {
      const KnownZerosJob<T, Equations>& forward = job_.forward;
      this->Transform(forward.modulator, upstream);
      std::copy_n(upstream, size_, solved_.data()), covariance_.Apply(solved_.data());
      if (job_.of_no) {
        std::fill(image_.begin(), image_.end(), Complex<T>{});
        AddProbe(Splat(std::complex<T>(1)), image_.data());
        this->Transform(forward.modulator, image_.data()), covariance_.Apply(image_.data());
        const Vec<T> inverse = T(1) / covariance_.System().loading[size_ - 1];
        for (Index i = 0; i < size_; ++i) {
          image_[i] = image_[i] * inverse;
          of_no_ += RealDot(upstream[i] - solved_[i], image_[i]);
        }
        if (taps_gradient_) AddSlope();
      }
      this->Transform(forward.demodulator, solved_.data());
      AddToProbe(solved_.data(), Splat(std::complex<T>(1)));
    }

    // The Hermitian part of -solved image^H.
    void AddSlope() {
      const std::vector<Index>& places = covariance_.Places();
      for (Index p = 0; p < size_; ++p) {
        const Complex<T> a = solved_[places[p]] * Splat(T(0.5)),
                         b = image_[places[p]] * Splat(T(0.5));
        for (Index d = 0; d <= std::min(covariance_.System().w, size_ - 1 - p); ++d) {
          Complex<T>& entry = slope_[p][d];
          entry.SubtractConj(a, image_[places[p + d]]),
              entry.SubtractConj(b, solved_[places[p + d]]);
        }
      }
    }

    const ZerosGradientJob& job_;
    const std::int32_t* known_;
    std::vector<Step> steps_;
    Complexes<T> of_columns_, of_x_, of_probe_, image_, solved_;
    Band<T> slope_;
    Vec<T> of_no_{};
    std::optional<TapsGradient<T>> taps_gradient_;
  };
};

}  // namespace afdm
