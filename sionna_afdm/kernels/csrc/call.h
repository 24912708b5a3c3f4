// Reads and checks the buffers and attributes that XLA hands to a kernel.
#pragma once

#include <algorithm>
#include <cstdio>
#include <string_view>

#include "simd/simd.h"
#include "xla/ffi/api/c_api.h"

namespace afdm {

template <class T>
using C = std::complex<T>;

template <class E>
constexpr XLA_FFI_DataType TypeCode() {
  if (std::is_same_v<E, float>) return XLA_FFI_DataType_F32;
  if (std::is_same_v<E, double>) return XLA_FFI_DataType_F64;
  if (std::is_same_v<E, std::complex<float>>) return XLA_FFI_DataType_C64;
  if (std::is_same_v<E, std::complex<double>>) return XLA_FFI_DataType_C128;
  return std::is_same_v<E, std::int32_t> ? XLA_FFI_DataType_S32 : XLA_FFI_DataType_U32;
}

// The operands, results and integer attributes of one call. Each accessor checks what it returns.
class Call {
 public:
  using Shape = std::initializer_list<Index>;

  explicit Call(const XLA_FFI_CallFrame& frame) : frame_(frame) {}

  Index NumOperands() const { return frame_.args.size; }

  Index Rank(int operand) const { return Operand(operand).rank; }

  Index Dim(int operand, int axis) const {
    Require(axis < Rank(operand), "an operand has too few axes");
    return Operand(operand).dims[axis];
  }

  Index Option(std::string_view name) const {
    const XLA_FFI_Attrs& attributes = frame_.attrs;
    for (Index i = 0; i < attributes.size; ++i) {
      if (name != std::string_view(attributes.names[i]->ptr, attributes.names[i]->len)) continue;
      const auto* scalar = static_cast<const XLA_FFI_Scalar*>(attributes.attrs[i]);
      Require(
          attributes.types[i] == XLA_FFI_AttrType_SCALAR && scalar->dtype == XLA_FFI_DataType_S64,
          "an attribute is not an integer");
      return *static_cast<const std::int64_t*>(scalar->value);
    }
    throw std::invalid_argument("an attribute is missing");
  }

  template <class E>
  const E* In(int i, Shape shape) const {
    return static_cast<const E*>(Checked(Operand(i), TypeCode<E>(), shape, "operand", i));
  }

  template <class E>
  E* Out(int i, Shape shape) const {
    return static_cast<E*>(Checked(Result(i), TypeCode<E>(), shape, "result", i));
  }

 private:
  const XLA_FFI_Buffer& Operand(int i) const {
    Require(i < frame_.args.size, "an operand is missing");
    return *static_cast<const XLA_FFI_Buffer*>(frame_.args.args[i]);
  }

  const XLA_FFI_Buffer& Result(int i) const {
    Require(i < frame_.rets.size, "a result is missing");
    return *static_cast<const XLA_FFI_Buffer*>(frame_.rets.rets[i]);
  }

  static void* Checked(const XLA_FFI_Buffer& buffer, XLA_FFI_DataType type, Shape shape,
                       const char* role, int i) {
    const bool has_shape =
        std::equal(buffer.dims, buffer.dims + buffer.rank, shape.begin(), shape.end());
    if (buffer.dtype == type && has_shape) return buffer.data;
    char message[256];  // No shape has more than four axes.
    if (buffer.dtype != type) {
      std::snprintf(message, sizeof message, "%s %d has the wrong element type", role, i);
    } else {
      int end = std::snprintf(message, sizeof message, "%s %d must have the shape [", role, i);
      for (const Index& size : shape)
        end += std::snprintf(message + end, sizeof message - end, "%lld%s",
                             static_cast<long long>(size), &size + 1 == shape.end() ? "]" : ", ");
    }
    throw std::invalid_argument(message);
  }

  const XLA_FFI_CallFrame& frame_;
};

}  // namespace afdm
