"""Raises an error from inside a program that XLA compiled, where TensorFlow drops assertions.

XLA can call an external function, and such a function may return an error. The function here is
written with ``ctypes``, so it needs no compiler and works with both kernel backends. It is called
only in the branch where a check has failed, so it costs nothing otherwise. The structures below are
the leading fields of the structures in XLA's ``ffi/api/c_api.h``.
"""

import ctypes
import functools
import threading
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.core.compat import xla

_NAME = b"sionna_afdm_fail"
_METADATA_QUERY, _INVALID_ARGUMENT = 1, 3
_Function = ctypes.CFUNCTYPE(c_void_p, c_void_p)
_LOCK = threading.Lock()


def _structure(**fields: object) -> Any:
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


_HEAD = {"size": c_size_t, "extension": c_void_p}
_Version = _structure(**_HEAD, major=c_int, minor=c_int)
_Api = _structure(
    **_HEAD, version=_Version, internal=c_void_p, create_error=_Function, unused=c_void_p * 2,
    register=_Function,
)  # fmt: skip
_Error = _structure(**_HEAD, message=c_char_p, code=c_int)
_Buffer = _structure(**_HEAD, dtype=c_int, data=c_void_p, rank=c_int64, dims=POINTER(c_int64))
_Buffers = _structure(**_HEAD, count=c_int64, types=c_void_p, items=POINTER(POINTER(_Buffer)))
_Call = _structure(**_HEAD, api=POINTER(_Api), context=c_void_p, stage=c_int, operands=_Buffers)
_Metadata = _structure(size=c_size_t, version=_Version, traits=c_int)
_Query = _structure(size=c_size_t, kind=c_int, next=c_void_p, metadata=POINTER(_Metadata))
_Registration = _structure(
    **_HEAD, name=c_char_p, name_length=c_size_t, platform=c_char_p, platform_length=c_size_t,
    other_stages=c_void_p * 3, execute=_Function, zeros=c_void_p * 4,
)  # fmt: skip


def _read(buffer: Any, dtype: type) -> np.ndarray:
    size = buffer.dims[0] * np.dtype(dtype).itemsize
    return np.frombuffer(ctypes.string_at(buffer.data, size), dtype)


@_Function
def _handle(address: int) -> int | None:
    call = _Call.from_address(address)
    # In TensorFlow 2.20, a query for the metadata has no table of functions.
    api = call.api.contents if call.api else _Api.from_address(xla.api_address())
    if call.extension and (query := _Query.from_address(call.extension)).kind == _METADATA_QUERY:
        query.metadata.contents.version = api.version
        return None
    template = _read(call.operands.items[0].contents, np.uint8).tobytes().decode()
    values = _read(call.operands.items[1].contents, np.float64)
    message = template.format(*(f"{value:.4g}" for value in values))
    error = _Error(ctypes.sizeof(_Error), None, message.encode(), _INVALID_ARGUMENT)
    return int(api.create_error(ctypes.addressof(error)))


@functools.cache
def _register() -> bool:
    try:
        xla.check_tensorflow()
        api = _Api.from_address(xla.api_address())
    except (RuntimeError, OSError, AttributeError):
        return False
    if api.version.major:  # The structures above are those of major version 0.
        return False
    entry = _Registration(ctypes.sizeof(_Registration), None, _NAME, len(_NAME), b"Host", 4)
    entry.execute = _handle
    return not api.register(ctypes.addressof(entry))


def is_available() -> bool:
    """Whether ``fail_unless`` works on this machine."""
    with _LOCK:
        return not tf.config.get_visible_devices("GPU") and _register()


def fail_unless(ok: tf.Tensor, template: str, values: list[tf.Tensor]) -> None:
    """End the program with ``template.format(*values)`` if the scalar ``ok`` is false."""
    text = tf.constant(np.frombuffer(template.encode(), np.uint8))
    numbers = tf.stack([tf.cast(value, tf.float64) for value in (*values, 0.0)])
    types = f"tensor<{text.shape[0]}xui8>", f"tensor<{numbers.shape[0]}xf64>"
    module = f"""
    module @check {{
      func.func public @main(%ok: tensor<i1>, %text: {types[0]}, %numbers: {types[1]})
          -> tensor<i1> {{
        %result = "stablehlo.if"(%ok) ({{ stablehlo.return %ok : tensor<i1> }}, {{
          %failed = "stablehlo.custom_call"(%text, %numbers) {{
            call_target_name = "{_NAME.decode()}", api_version = 4 : i32, backend_config = {{}},
            has_side_effect = true}} : ({", ".join(types)}) -> tensor<i1>
          stablehlo.return %failed : tensor<i1>
        }}) : (tensor<i1>) -> tensor<i1>
        return %result : tensor<i1>
      }}
    }}"""
    xla.call_module(module, [ok, text, tf.stop_gradient(numbers)], [((), tf.bool)])
