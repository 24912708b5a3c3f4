// x = Psi^-1 b for any b, by either solver. b and x are ordered stream after stream.
#pragma once

#include "equalization/covariance.h"
#include "long_frames/conjugate_gradients.h"
#include "long_frames/convolve.h"

namespace afdm {

template <class T, class Equations>
struct BandedSolveJob {
  Reception<T> rx;
  const std::complex<T>* b;
  std::complex<T>* x;

  Index NumItems() const { return NumGroups<T>(rx.batch); }

  struct Worker {
    const BandedSolveJob& job;
    Covariance<T, Equations> covariance{job.rx};
    Complexes<T> v = Complexes<T>(job.rx.n * job.rx.num_tx);

    void Run(Index item) {
      const Group group = GroupAt<T>(item, job.rx.batch);
      const Index size = v.size();
      Gather(job.b, size, group, size, v.data());
      covariance.Start(group), covariance.Solve(v.data());
      Scatter(v.data(), size, job.x, size, group);
    }
  };
};

// With pilots, it solves on the data symbols alone. portable/iterative.py states when it stops.
template <class T, class Channel>
struct IterativeSolveJob {
  Reception<T> rx;
  SystemPlan<T> plan;
  Index most_steps;
  const std::complex<T>* b;
  std::complex<T>* x;
  T* steps;  // -1 for a frame that was not solved

  Index NumItems() const { return rx.batch; }

  struct Worker {
    const IterativeSolveJob& job;
    ConjugateGradients<T, Channel> solver{job.plan};

    void Run(Index frame) {
      const Index n = job.rx.n;
      solver.Start(frame, job.rx.no[frame]), solver.ClearX();
      for (Signal<T>& signal : solver.b) signal.Crop(0);
      ReadFrame(job.b, frame, n, solver.b), solver.DropReservedSymbols(solver.b);
      T energy = 0;
      for (const Signal<T>& signal : solver.b) energy += Dot(signal, signal, n);
      const T enough = energy * std::pow(std::numeric_limits<T>::epsilon(), T(1.5));
      job.steps[frame] = solver.Solve(enough, job.most_steps) ? solver.steps : -1;
      Mix(solver.x, solver.preconditioner.scale, solver.x, T(0), n);
      WriteFrame(solver.x, job.x, frame, n);
    }
  };
};

}  // namespace afdm
