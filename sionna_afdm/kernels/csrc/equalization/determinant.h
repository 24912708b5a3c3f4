// log det(I + H^H H / no), which is the sum of log(D(p) / no) over the pivots of Psi.
#pragma once

#include "equalization/antenna_equations.h"

namespace afdm {

template <class T>
struct LogDeterminantJob {
  Reception<T> rx;
  T* result;

  Index NumItems() const { return NumGroups<T>(rx.batch); }

  struct Worker {
    const LogDeterminantJob& job;
    AntennaEquations<T> system{job.rx};

    void Run(Index item) {
      const Group group = GroupAt<T>(item, job.rx.batch);
      Band<T>& factor = system.Factor(group);
      Vec<T> sum{};
      for (Index p = 0; p < system.n; ++p) sum += Log<T>(factor[p][0].re / system.loading[p]);
      Scatter(&sum, 1, job.result, 1, group);
    }
  };
};

}  // namespace afdm
