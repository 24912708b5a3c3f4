// The library of one kernel: the handler AFDM_KERNEL, from the header AFDM_HANDLERS, for the real
// type AFDM_REAL. A handler checks its call, and describes the work as a job.
//
// Each kernel is compiled when a link first needs it. So a job that only some links need has a
// separate handler, such as long_transform, and the other links do not wait for it.
#include AFDM_HANDLERS
#include "launch.h"

namespace afdm {
namespace {

XLA_FFI_Error* Handle(XLA_FFI_CallFrame* frame) {
  const auto* extension = frame->extension_start;
  if (extension && extension->type == XLA_FFI_Extension_Metadata) {
    // XLA only asks which version of its interface this kernel was compiled for.
    XLA_FFI_Metadata* metadata =
        reinterpret_cast<const XLA_FFI_Metadata_Extension*>(extension)->metadata;
    *metadata = {metadata->struct_size,
                 {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR}};
    return nullptr;
  }
  const Runtime runtime(*frame);
  try {
    frame->future = Launch(runtime, AFDM_KERNEL<AFDM_REAL>(Call(*frame)));
    return nullptr;
  } catch (const std::exception& error) {
    return runtime.Error(error);
  }
}

}  // namespace
}  // namespace afdm

// Registers the kernel under `name`. Returns 0, or 1 if XLA refused it.
AFDM_EXPORT int sionna_afdm_register(const XLA_FFI_Api* api, const char* name) {
  AFDM_XLA_ARGS(XLA_FFI_Handler_Register);
  args.name = {name, std::strlen(name)};
  args.platform = {"Host", 4};
  args.bundle.execute = afdm::Handle;
  return api->XLA_FFI_Handler_Register(&args) != nullptr;
}
