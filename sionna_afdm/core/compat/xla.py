"""Calls C++ through XLA's foreign function interface, and steers XLA's fusion."""

import ctypes
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import tensorflow as tf

_OLDEST_TENSORFLOW = (2, 20)
_ELEMENTS = {
    tf.float32: "f32",
    tf.float64: "f64",
    tf.complex64: "complex<f32>",
    tf.complex128: "complex<f64>",
    tf.int32: "i32",
    tf.uint32: "ui32",
}


class Result(NamedTuple):
    """A result's axes after the first, and its type. Without ``rows``, the first is the batch."""

    shape: Sequence[int]
    dtype: tf.DType
    rows: int | None = None


@tf.custom_gradient
def barrier(*tensors: tf.Tensor) -> tuple[Sequence[tf.Tensor], Callable[..., Any]]:
    """The identity, which XLA does not fuse across. It is only an aid to speed."""
    try:
        from tensorflow.compiler.tf2xla.python.xla import optimization_barrier
    except ImportError:
        return tf.identity_n(tensors), lambda *upstream: upstream
    results = optimization_barrier(*tensors)
    shaped = [tf.ensure_shape(y, x.shape) for x, y in zip(tensors, results, strict=True)]
    return shaped, lambda *upstream: upstream


def computed_once(x: tf.Tensor) -> tf.Tensor:
    """``x``. XLA would otherwise compute an entry anew for each entry that reads it."""
    return barrier(x)[0] if is_compiling() else x


def is_compiling() -> bool:
    """Whether the graph that is being traced will be compiled by XLA."""
    from tensorflow.python.ops.control_flow_util import GraphOrParentsInXlaContext

    return bool(GraphOrParentsInXlaContext(tf.compat.v1.get_default_graph()))


def is_too_old(oldest: tuple[int, int] = _OLDEST_TENSORFLOW) -> bool:
    """Whether this TensorFlow is older than ``oldest``, by default the native kernels' oldest."""
    return tuple(int(part) for part in tf.__version__.split(".")[:2]) < oldest


def check_tensorflow() -> None:
    """Raise unless this TensorFlow lends its threads to foreign functions."""
    if is_too_old():
        raise RuntimeError(
            f"TensorFlow {tf.__version__} is too old for them. "
            "Install tensorflow>={}.{}".format(*_OLDEST_TENSORFLOW)
        )


def api_address() -> int:
    """The address of XLA's table of functions for foreign code."""
    frameworks = sorted(Path(tf.sysconfig.get_lib()).glob("libtensorflow_framework*"))
    if not frameworks:
        raise RuntimeError("this TensorFlow has no libtensorflow_framework")
    get_api = ctypes.CDLL(str(frameworks[0])).XLA_FFI_GetApi
    get_api.restype = ctypes.c_void_p
    return int(get_api())


def register(library: Path, name: str) -> None:
    """Load the library of one kernel, and make the kernel known to XLA as ``name``."""
    api = ctypes.c_void_p(api_address())
    target = f"sionna_afdm_{name}".encode()
    if ctypes.CDLL(str(library)).sionna_afdm_register(api, target):
        raise RuntimeError(f"XLA refused to register the kernel {name}")


def _type(shape: Sequence[int | None], dtype: tf.DType) -> str:
    axes = "".join("?x" if size is None else f"{size}x" for size in shape)
    return f"tensor<{axes}{_ELEMENTS[dtype]}>"


def _module(
    name: str, operands: Sequence[tf.Tensor], results: Sequence[Result], options: dict[str, int]
) -> str:
    """StableHLO with one custom call, whose results take their batch size from operand 0."""
    inputs = [_type([None, *x.shape[1:]], x.dtype) for x in operands]
    outputs = ", ".join(_type([None, *shape], dtype) for shape, dtype, _ in results)
    one = "tensor<1xi32>"
    lines = [
        f"%size = stablehlo.get_dimension_size %x0, dim = 0 : ({inputs[0]}) -> tensor<i32>",
        f"%batch = stablehlo.reshape %size : (tensor<i32>) -> {one}",
    ]
    names = [f"%x{i}" for i in range(len(inputs))]
    types = list(inputs)
    for i, (shape, _, rows) in enumerate(results):
        known = {f"%axis{i}_{k}": n for k, n in enumerate([rows, *shape]) if n is not None}
        lines += [f"{part} = stablehlo.constant dense<{n}> : {one}" for part, n in known.items()]
        parts = ["%batch", *known] if rows is None else list(known)
        names.append(f"%shape{i}")
        types.append(f"tensor<{len(parts)}xi32>")
        lines.append(
            f"%shape{i} = stablehlo.concatenate {', '.join(parts)}, dim = 0 : "
            f"({', '.join([one] * len(parts))}) -> {types[-1]}"
        )
    config = ", ".join(f"{key} = {int(value)} : i64" for key, value in options.items())
    returned = ", ".join(f"%y{i}" for i in range(len(results)))
    lines.append(
        f'{returned} = "stablehlo.custom_call"({", ".join(names)}) '
        f'{{call_target_name = "sionna_afdm_{name}", api_version = 4 : i32, '
        f"backend_config = {{{config}}}, indices_of_shape_operands = "
        f"dense<{list(range(len(inputs), len(names)))}> : tensor<{len(results)}xi64>}} : "
        f"({', '.join(types)}) -> ({outputs})"
    )
    arguments = ", ".join(f"%x{i}: {kind}" for i, kind in enumerate(inputs))
    return "\n".join(
        [
            "module @kernel attributes {jax.uses_shape_polymorphism = true} {",
            f"func.func public @main({arguments}) -> ({outputs}) {{",
            *lines,
            f"return {returned} : {outputs} }} }}",
        ]
    )


def call_module(
    text: str,
    operands: Sequence[tf.Tensor],
    results: Sequence[tuple[Sequence[int | None], tf.DType]],
) -> Sequence[tf.Tensor]:
    """Run StableHLO ``text``, whose results have these shapes and types."""
    # Imported here, so that a TensorFlow without them still runs the portable kernels.
    from tensorflow.compiler.mlir.stablehlo import stablehlo
    from tensorflow.compiler.tf2xla.python import xla

    return xla.call_module(
        list(operands),
        version=9,
        module=stablehlo.serialize_portable_artifact_str(text, stablehlo.get_current_version()),
        Tout=[dtype for _, dtype in results],
        Sout=[shape for shape, _ in results],
        platforms=["CPU"],
    )


def call(
    name: str, operands: Sequence[tf.Tensor], results: Sequence[Result], **options: int
) -> tuple[tf.Tensor, ...]:
    """Run the kernel ``name``. Only the first axis of an operand may be unknown."""
    text = _module(name, operands, results, options)
    outputs = call_module(text, operands, [((None, *x.shape), x.dtype) for x in results])
    batch = operands[0].shape[0]
    pairs = zip(outputs, results, strict=True)
    return tuple(tf.ensure_shape(y, [x.rows or batch, *x.shape]) for y, x in pairs)
