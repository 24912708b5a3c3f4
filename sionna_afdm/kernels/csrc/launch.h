// Runs a job on XLA's threads.
//
// A job has NumItems() and a Worker. Each thread makes one Worker, and calls its Run(item).
#pragma once

#include <atomic>
#include <variant>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#include "runtime.h"
#include "simd/simd.h"

namespace afdm {

// Psi^-1 decays away from its diagonal, and subnormal numbers are slow.
class FlushSubnormals {
#if defined(__SSE2__)
 public:
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#endif
};

// What the threads of one call share. The last thread to finish reports to XLA, and deletes it.
template <class Job>
class Team {
 public:
  Team(const Runtime& runtime, Job&& job, XLA_FFI_Future* future, Index num_threads)
      : runtime_(runtime), job_(std::move(job)), future_(future), working_(num_threads) {}

  static void Work(void* team) { static_cast<Team*>(team)->Work(); }

 private:
  void Work() {
    try {
      [[maybe_unused]] const FlushSubnormals flush;
      typename Job::Worker worker{job_};
      const Index num_items = job_.NumItems();
      for (Index item; (item = next_item_++) < num_items;) worker.Run(item);
    } catch (const std::exception& error) {
      if (!has_failed_.exchange(true)) error_ = runtime_.Error(error);
    }
    if (--working_ > 0) return;
    runtime_.Finish(future_, error_);
    delete this;
  }

  const Runtime runtime_;
  const Job job_;
  XLA_FFI_Future* const future_;
  std::atomic<Index> working_, next_item_{0};
  std::atomic<bool> has_failed_{false};
  XLA_FFI_Error* error_ = nullptr;
};

// The calling thread works too. The future is ready once all threads have finished.
template <class Job>
XLA_FFI_Future* Launch(const Runtime& runtime, Job job) {
  const Index num_threads = std::max<Index>(1, std::min(runtime.NumThreads(), job.NumItems()));
  XLA_FFI_Future* future = runtime.NewFuture();
  auto* team = new Team<Job>(runtime, std::move(job), future, num_threads);
  for (Index t = 1; t < num_threads; ++t) runtime.Schedule(Team<Job>::Work, team);
  Team<Job>::Work(team);
  return future;
}

// A handler may choose among several jobs.
template <class... Jobs>
XLA_FFI_Future* Launch(const Runtime& runtime, std::variant<Jobs...> choice) {
  return std::visit([&](auto& job) { return Launch(runtime, std::move(job)); }, choice);
}

}  // namespace afdm
