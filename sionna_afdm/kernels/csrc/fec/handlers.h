// The XLA handlers of the LDPC code.
#pragma once

#include "call.h"
#include "fec/ldpc_decode.h"
#include "fec/ldpc_encode.h"

namespace afdm {

// Operand 1 is the table of its rows.
inline LiftedCode Lifted(const Call& call) {
  LiftedCode code{call.Option("k"),       call.Option("n"),
                  call.Option("z"),       call.Option("info_columns"),
                  call.Option("columns"), call.Option("symbol_bits")};
  const Index rows = call.Dim(1, 0), width = call.Dim(1, 1);
  code.SetRows(call.In<std::int32_t>(1, {rows, width, 2}), rows, width);
  return code;
}

template <class T>
LdpcEncodeJob<T> ldpc_encode(const Call& call) {
  const LiftedCode code = Lifted(call);
  const Index batch = call.Dim(0, 0);
  return {batch, code, call.In<T>(0, {batch, code.k}), call.Out<T>(0, {batch, code.n})};
}

template <class T>
LdpcDecodeJob<T> ldpc_decode(const Call& call) {
  const LiftedCode code = Lifted(call);
  const Index batch = call.Dim(0, 0), num_iter = *call.In<std::int32_t>(2, {1});
  Require(num_iter > 0, "the decoder needs an iteration");
  return {batch,
          code,
          num_iter,
          call.Option("hard") != 0,
          call.In<T>(0, {batch, code.n}),
          call.Out<T>(0, {batch, code.k}),
          call.Option("whole") ? call.Out<T>(2, {batch, code.n}) : nullptr,
          call.Out<T>(1, {batch})};
}

}  // namespace afdm
