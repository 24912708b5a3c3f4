// Solves Psi x = b for one frame, by preconditioned conjugate gradients.
#pragma once

#include "long_frames/preconditioner.h"
#include "long_frames/transform.h"

namespace afdm {

// The settings of Psi that all frames of a call share. With pilots, x is zero in the symbols that
// are reserved for them.
template <class T>
struct SystemPlan {
  ChannelPlan<T> channel;
  Windows<T> windows;
  Index n;
  const std::complex<T>* wrap;  // The prefix's phasors, as in Reception, or null.
  std::optional<FrameFourier<T>> fourier;
  std::optional<Reals<T>> is_data;  // 1 or 0, in the places of `fourier`

  Signals<T> NewSignals(Index count) const { return channel.NewSignals(count, windows.fft.size); }
};

// Re(x^H y), for signals that are zero from sample n on.
template <class T>
T Dot(const Signal<T>& x, const Signal<T>& y, Index n) {
  Vec<T> re{}, im{};
  for (Index m = 0; m < n; m += kLanes<T>)
    re += x.At(m).re * y.At(m).re, im += x.At(m).im * y.At(m).im;
  return Sum<T>(re + im);
}

// y = keep y + gain x.
template <class T>
void Mix(Signals<T>& y, T keep, const Signals<T>& x, T gain, Index n) {
  for (std::size_t a = 0; a < y.size(); ++a)
    for (Index m = 0; m < n; m += kLanes<T>)
      y[a].Set(m, y[a].At(m) * Splat(keep) + x[a].At(m) * Splat(gain));
}

template <class T, class Channel>
class ConjugateGradients {
 public:
  explicit ConjugateGradients(const SystemPlan<T>& plan)
      : channel(plan.channel),
        preconditioner(plan.channel, plan.windows, plan.n),
        b(plan.NewSignals(plan.channel.tx)),
        x(b),
        first_guess(b),
        r(plan.NewSignals(plan.channel.rx)),
        plan_(plan),
        n_(plan.n),
        direction_(b),
        work_(b),
        symbols_(plan.is_data ? plan.fourier->vectors : 0) {}

  Channel channel;
  Preconditioner<T> preconditioner;
  Signals<T> b, x;         // Solve leaves its residual in b.
  Signals<T> first_guess;  // P b
  Signals<T> r;            // The signals at the receive antennas.
  Index steps;             // The number of steps for this frame so far.

  void Start(Index frame, T no) {
    channel.Start(frame), preconditioner.Start(channel, no);
    for (Signal<T>& signal : r) signal.Crop(0);
    steps = 0;
  }

  void ClearX() {
    for (Signal<T>& s : x) s.Crop(0);
  }

  // r = H s. This fills the margin of s.
  void Echo(Signals<T>& s) {
    for (Signal<T>& one : s) {
      one.Crop(n_);
      ForPrefix([&](Index m, const Complex<T>& wrap) { one.Add(m, one.At(n_ + m) * wrap); });
    }
    channel.Apply(s, r);
  }

  // out = H^H r.
  void Match(Signals<T>& out) {
    channel.Adjoint(r, out);
    for (Signal<T>& s : out) {
      ForPrefix([&](Index m, const Complex<T>& wrap) { s.Add(n_ + m, s.At(m) * wrap.Conj()); });
      s.Crop(n_);
    }
  }

  void DropReservedSymbols(Signals<T>& signals) {
    if (!plan_.is_data) return;
    for (Signal<T>& s : signals) {
      plan_.fourier->Forward(s, symbols_.data());
      for (std::size_t v = 0; v < symbols_.size(); ++v)
        symbols_[v] = symbols_[v] * (*plan_.is_data)[v];
      plan_.fourier->Backward(symbols_.data(), s);
    }
  }

  // Adds Psi^-1 b to x. Returns whether the residual's energy falls to `enough` in `most_steps`.
  bool Solve(T enough, Index most_steps) {
    for (T previous = 0;; ++steps) {
      const T energy = Dots(b, b);
      if (energy <= enough) return true;
      if (steps >= most_steps || !std::isfinite(energy + enough)) return false;
      preconditioner.Apply(b, work_), DropReservedSymbols(work_);
      const T progress = Dots(b, work_);
      if (previous == 0) direction_ = first_guess = work_;
      if (previous != 0) Mix(direction_, progress / previous, work_, T(1), n_);
      TimesPsi(direction_, work_);
      const T length = progress / Dots(direction_, work_);
      Mix(x, T(1), direction_, length, n_), Mix(b, T(1), work_, -length, n_);
      DropReservedSymbols(b), previous = progress;
    }
  }

 private:
  // Calls visit(m, the phasors from sample m on) for the prefix. Lanes from sample 0 on get zeros.
  template <class Visit>
  void ForPrefix(Visit visit) const {
    const Index q = plan_.wrap ? plan_.channel.taps.count - 1 : 0;
    for (Index m = -q; m < 0; m += kLanes<T>)
      visit(m, LoadRun(plan_.wrap + q + m, std::min<Index>(kLanes<T>, -m)));
  }

  T Dots(const Signals<T>& u, const Signals<T>& v) const {
    T sum = 0;
    for (std::size_t a = 0; a < u.size(); ++a) sum += Dot(u[a], v[a], n_);
    return sum;
  }

  void TimesPsi(Signals<T>& in, Signals<T>& out) {
    Echo(in), Match(out);
    Mix(out, preconditioner.scale, in, preconditioner.no, n_);
  }

  const SystemPlan<T>& plan_;
  const Index n_;
  Signals<T> direction_, work_;
  Complexes<T> symbols_;
};

}  // namespace afdm
