// The services of XLA that a kernel uses: threads, futures and errors.
//
// This uses XLA's C interface. The header of its C++ interface alone takes longer to compile than
// most kernels do, and each kernel is compiled separately.
#pragma once

#include <cstdio>
#include <new>

#include "simd/simd.h"
#include "xla/ffi/api/c_api.h"

// The arguments of one of XLA's functions: all zero, except for their size.
#define AFDM_XLA_ARGS(function) \
  function##_Args args { function##_Args_STRUCT_SIZE }

namespace afdm {

class Runtime {
 public:
  explicit Runtime(const XLA_FFI_CallFrame& frame) : api_(frame.api), context_(frame.ctx) {}

  // One, if XLA has no thread pool for this call.
  Index NumThreads() const {
    std::int64_t count = 1;
    AFDM_XLA_ARGS(XLA_FFI_ThreadPool_NumThreads);
    args.ctx = context_, args.num_threads = &count;
    return Succeeded(api_->XLA_FFI_ThreadPool_NumThreads(&args)) ? count : 1;
  }

  // Runs the task on one of XLA's threads, or on this one if XLA refuses it.
  void Schedule(XLA_FFI_Task* task, void* data) const {
    AFDM_XLA_ARGS(XLA_FFI_ThreadPool_Schedule);
    args.ctx = context_, args.task = task, args.data = data;
    if (!Succeeded(api_->XLA_FFI_ThreadPool_Schedule(&args))) task(data);
  }

  XLA_FFI_Future* NewFuture() const {
    AFDM_XLA_ARGS(XLA_FFI_Future_Create);
    Require(Succeeded(api_->XLA_FFI_Future_Create(&args)), "XLA could not create a future");
    return args.future;
  }

  // Marks the future as ready, or as failed if there is an error.
  void Finish(XLA_FFI_Future* future, XLA_FFI_Error* error) const {
    if (error) {
      AFDM_XLA_ARGS(XLA_FFI_Future_SetError);
      args.future = future, args.error = error;
      Succeeded(api_->XLA_FFI_Future_SetError(&args));
    } else {
      AFDM_XLA_ARGS(XLA_FFI_Future_SetAvailable);
      args.future = future;
      Succeeded(api_->XLA_FFI_Future_SetAvailable(&args));
    }
  }

  XLA_FFI_Error* Error(const std::exception& error) const {
    const bool is_out_of_memory = dynamic_cast<const std::bad_alloc*>(&error);
    char message[512];
    std::snprintf(
        message, sizeof message, "sionna_afdm: %s",
        is_out_of_memory ? "a kernel ran out of memory. Use shorter frames." : error.what());
    AFDM_XLA_ARGS(XLA_FFI_Error_Create);
    args.message = message;
    args.errc =
        is_out_of_memory ? XLA_FFI_Error_Code_INTERNAL : XLA_FFI_Error_Code_INVALID_ARGUMENT;
    return api_->XLA_FFI_Error_Create(&args);
  }

 private:
  // XLA's functions return null on success. An error belongs to the caller, so this frees it.
  bool Succeeded(XLA_FFI_Error* error) const {
    if (!error) return true;
    AFDM_XLA_ARGS(XLA_FFI_Error_Destroy);
    args.error = error;
    api_->XLA_FFI_Error_Destroy(&args);
    return false;
  }

  const XLA_FFI_Api* api_;
  decltype(XLA_FFI_CallFrame::ctx) context_;
};

}  // namespace afdm
