// The XLA handlers of the channel estimator.
#pragma once

#include "call.h"
#include "estimation/sparse_bayes.h"

namespace afdm {

template <class T>
SparseBayesJob<T> BayesProblem(const Call& call) {
  const Index batch = call.Dim(0, 0), n = call.Dim(1, 1), groups = call.Dim(2, 1);
  const Index solves = call.Option("solves");
  Require(n > 0 && groups > 0 && n % groups == 0 && solves > 0, "the groups do not fit");
  return {batch,
          groups,
          n / groups,
          solves,
          call.In<T>(0, {batch, n * (n + 1)}),
          call.In<std::complex<T>>(1, {batch, n}),
          call.In<T>(2, {batch, groups})};
}

template <class T>
SparseBayesJob<T> sparse_bayes(const Call& call) {
  SparseBayesJob<T> job = BayesProblem<T>(call);
  job.coefficients = call.Out<C<T>>(0, {job.batch, job.groups * job.size});
  job.errors = call.Out<T>(1, {job.batch, job.size * job.size});
  job.learnt = call.Out<T>(2, {job.batch, job.groups});
  return job;
}

}  // namespace afdm
