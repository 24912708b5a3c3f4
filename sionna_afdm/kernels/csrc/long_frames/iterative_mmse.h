// The MMSE estimate and its error variance, by conjugate gradients. portable/iterative.py explains
// the rules and the results.
#pragma once

#include "equalization/reception.h"
#include "long_frames/conjugate_gradients.h"
#include "long_frames/convolve.h"

namespace afdm {

constexpr double kMostExcess = 0.0014, kMostBias = 0.01, kMostSpread = 0.05;
constexpr Index kMostProbes = 16, kLeastNoise = 4096;

template <class T, class Channel>
struct IterativeMmseJob {
  Reception<T> rx;
  SystemPlan<T> plan;
  Index num_data, most_steps, most_probes;
  const std::complex<T>* chips;  // [n + kMostProbes tx]
  std::complex<T>* s;
  T *errors, *steps;

  Index NumItems() const { return rx.batch; }

  class Worker {
   public:
    explicit Worker(const IterativeMmseJob& job)
        : job_(job),
          n_(job.rx.n),
          tx_(job.rx.num_tx),
          solver_(job.plan),
          probe_(solver_.b),
          received_(solver_.r),
          errors_(tx_) {}

    void Run(Index frame) {
      solver_.Start(frame, job_.rx.no[frame]);
      const bool is_solved = MeasureErrors() && Estimate(frame);
      WriteFrame(solver_.x, job_.s, frame, n_);
      std::copy(errors_.begin(), errors_.end(), job_.errors + frame * tx_);
      job_.steps[frame] = is_solved ? solver_.steps : -1;
    }

   private:
    static constexpr int kW = kLanes<T>;

    // The scale for tolerances on the error variance: error (1 - error) times a stream's data
    // symbols.
    T Yardstick(T error) const {
      return job_.num_data * error * std::max(1 - error, std::numeric_limits<T>::epsilon());
    }

    T LeastYardstick() const {
      T least = Yardstick(errors_[0]);
      for (T error : errors_) least = std::min(least, Yardstick(error));
      return least;
    }

    void DrawProbe(Index index) {
      for (Index a = 0; a < tx_; ++a)
        for (Index m = 0; m < n_; m += kW) {
          const int count = std::min<Index>(kW, n_ - m);
          const std::complex<T>* chips = job_.chips + m;
          probe_[a].Set(m, LoadRun(chips, count) * LoadRun(chips + 1 + index * tx_ + a, count));
        }
      solver_.DropReservedSymbols(probe_);
    }

    // Hutchinson's estimate of what the preconditioner misses of the trace.
    bool MeasureErrors() {
      const T no = solver_.preconditioner.no;
      const std::vector<T>& local = solver_.preconditioner.errors;
      errors_ = local;
      const T enough = T(kMostBias) * LeastYardstick();
      std::vector<T> sums(tx_), variances(tx_);
      for (Index count = 1; count <= job_.most_probes; ++count) {
        DrawProbe(count - 1), solver_.b = probe_, solver_.ClearX();
        if (!solver_.Solve(enough, job_.most_steps)) return false;
        Signals<T>& missed = solver_.x;
        Mix(missed, no, solver_.first_guess, -no, n_);
        bool is_sure = true;
        for (Index a = 0; a < tx_; ++a) {
          sums[a] += Dot(probe_[a], missed[a], n_), variances[a] += Dot(missed[a], missed[a], n_);
          const T error = local[a] + sums[a] / T(count * job_.num_data);
          errors_[a] = std::min(std::max(error, local[a] / 8), T(1));
          is_sure &= std::sqrt(variances[a]) <= T(kMostSpread) * count * Yardstick(errors_[a]);
        }
        if (is_sure) break;
      }
      return true;
    }

    bool Estimate(Index frame) {
      const Reception<T>& rx = job_.rx;
      const T scale = solver_.preconditioner.scale, no = solver_.preconditioner.no;
      T energy = 0;
      for (Index i = 0; i < rx.num_rx; ++i) {
        received_[i].Read(rx.r + (frame * rx.num_rx + i) * rx.samples + rx.offset, rx.rows);
        energy += Dot(received_[i], received_[i], rx.rows);
      }
      const T of_unit_symbols = tx_ * job_.num_data * (1 - no) + rx.num_rx * rx.rows * no;
      const T variance = scale * energy / of_unit_symbols;
      const T enough = T(kMostExcess) * LeastYardstick() * variance * no * no;
      solver_.ClearX(), solver_.r = received_;
      if (!Improve(enough)) return false;
      if (no >= kLeastNoise * std::numeric_limits<T>::epsilon()) return true;
      solver_.Echo(solver_.x), Mix(solver_.r, T(-1), received_, T(1), rx.rows);
      return Improve(enough);
    }

    // One solve. The solver's r must hold the residual: the received samples minus H x.
    bool Improve(T enough) {
      solver_.Match(solver_.b);
      Mix(solver_.b, solver_.preconditioner.scale, solver_.x, -solver_.preconditioner.no, n_);
      solver_.DropReservedSymbols(solver_.b);
      return solver_.Solve(enough, job_.most_steps);
    }

    const IterativeMmseJob& job_;
    const Index n_, tx_;
    ConjugateGradients<T, Channel> solver_;
    Signals<T> probe_, received_;
    std::vector<T> errors_;
  };
};

}  // namespace afdm
