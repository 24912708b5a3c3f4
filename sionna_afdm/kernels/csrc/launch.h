// Runs a job on XLA's threads, and checks the buffers that XLA hands over.
//
// A job has NumItems() and a Worker, which is made once a thread and has Run(item).
#pragma once

#include <atomic>
#include <memory>
#include <stdexcept>
#include <string>
#include <variant>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#include "simd/simd.h"
#include "xla/ffi/api/ffi.h"

namespace afdm {

namespace ffi = xla::ffi;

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

inline ffi::Error Describe(const std::exception& error) {
  if (dynamic_cast<const std::bad_alloc*>(&error))
    return ffi::Error::Internal("sionna_afdm: a kernel ran out of memory. Use shorter frames.");
  return ffi::Error::InvalidArgument(std::string("sionna_afdm: ") + error.what());
}

template <class Job>
ffi::Future Launch(ffi::ThreadPool& pool, Job job) {
  struct Shared {
    explicit Shared(Job&& job) : job(std::move(job)) {}
    const Job job;
    std::atomic<Index> next{0};
    std::atomic<bool> failed{false};
  };
  const Index items = job.NumItems();
  const Index threads = std::max<Index>(1, std::min<Index>(pool.num_threads(), items));
  const auto shared = std::make_shared<Shared>(std::move(job));
  ffi::CountDownPromise done(threads);
  ffi::Future future(done);
  auto work = [shared, items, done]() mutable {
    try {
      [[maybe_unused]] const FlushSubnormals flush;
      typename Job::Worker worker{shared->job};
      for (Index item; (item = shared->next++) < items;) worker.Run(item);
    } catch (const std::exception& error) {
      if (!shared->failed.exchange(true)) return void(done.CountDown(Describe(error)));
    }
    done.CountDown();
  };
  for (Index t = 1; t < threads; ++t) pool.Schedule(decltype(work)(work));
  work();
  return future;
}

// A handler may choose among several jobs.
template <class... Jobs>
ffi::Future Launch(ffi::ThreadPool& pool, std::variant<Jobs...> choice) {
  return std::visit([&](auto& job) { return Launch(pool, std::move(job)); }, choice);
}

template <class E>
constexpr ffi::DataType TypeCode() {
  if (std::is_same_v<E, float>) return ffi::F32;
  if (std::is_same_v<E, double>) return ffi::F64;
  if (std::is_same_v<E, std::complex<float>>) return ffi::C64;
  if (std::is_same_v<E, std::complex<double>>) return ffi::C128;
  return std::is_same_v<E, std::int32_t> ? ffi::S32 : ffi::U32;
}

// The operands, results and integer attributes of one call. Each accessor checks what it returns.
struct Call {
  ffi::RemainingArgs args;
  ffi::RemainingRets results;
  ffi::Dictionary attributes;

  ffi::AnyBuffer Operand(int i) const {
    auto buffer = args.get<ffi::AnyBuffer>(i);
    Require(buffer.has_value(), "an operand is missing");
    return *buffer;
  }

  ffi::AnyBuffer Result(int i) const {
    auto buffer = results.get<ffi::AnyBuffer>(i);
    Require(buffer.has_value(), "a result is missing");
    return **buffer;
  }

  Index Dim(int operand, std::size_t axis) const {
    const auto dims = Operand(operand).dimensions();
    Require(axis < dims.size(), "an operand has too few axes");
    return dims[axis];
  }

  Index Option(const char* name) const {
    auto value = attributes.get<std::int64_t>(name);
    Require(value.has_value(), "an attribute is missing");
    return *value;
  }

  template <class E>
  const E* In(int i, std::initializer_list<Index> shape) const {
    return Checked<E>(Operand(i), shape, "operand " + std::to_string(i));
  }

  template <class E>
  E* Out(int i, std::initializer_list<Index> shape) const {
    return Checked<E>(Result(i), shape, "result " + std::to_string(i));
  }

 private:
  template <class E>
  static E* Checked(ffi::AnyBuffer buffer, std::initializer_list<Index> shape,
                    const std::string& name) {
    const auto dims = buffer.dimensions();
    if (buffer.element_type() != TypeCode<E>())
      throw std::invalid_argument(name + " has the wrong element type");
    if (!std::equal(dims.begin(), dims.end(), shape.begin(), shape.end())) {
      std::string expected;
      for (Index size : shape) expected += (expected.empty() ? "" : ", ") + std::to_string(size);
      throw std::invalid_argument(name + " must have the shape [" + expected + "]");
    }
    return static_cast<E*>(buffer.untyped_data());
  }
};

}  // namespace afdm
