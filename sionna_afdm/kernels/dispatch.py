"""Runs a kernel on the chosen backend, compiled, with the gradient of its portable form."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from sionna_afdm.compat import xla
from sionna_afdm.core.runtime import own_error
from sionna_afdm.kernels.backend import get_backend
from sionna_afdm.kernels.taps import Taps

Tensors = tuple[tf.Tensor, ...]
Specs = tuple[tf.TensorSpec, ...]
Portable = Callable[..., Tensors]


def _compile(function: Callable[..., Any], *specs: Any) -> Any:
    return tf.function(function, jit_compile=True, autograph=False).get_concrete_function(*specs)


def _is_inexact(x: tf.Tensor) -> bool:
    return bool(x.dtype.is_floating or x.dtype.is_complex)


def _specs(tensors: Sequence[tf.Tensor]) -> Specs:
    return tuple(tf.TensorSpec(x.shape, x.dtype) for x in tensors)


@functools.lru_cache(maxsize=512)
def _specialise(
    portable: Portable,
    results: tuple[xla.Result, ...] | None,
    options: tuple[tuple[str, int], ...],
    specs: Specs,
    compact_specs: Specs,
) -> Callable[..., Tensors]:
    """One function for each signature, so that TensorFlow never has to retrace one."""

    def forward(*operands: tf.Tensor) -> Tensors:
        if results is None:
            return portable(*operands, **dict(options))
        return xla.call(portable.__name__, operands, results, **dict(options))

    def backward(operands: Tensors, upstream: Tensors) -> list[tf.Tensor]:
        # The forward pass runs again here, as XLA cannot hand the state of a loop to another call.
        sources = [x for x in operands if _is_inexact(x)]
        with tf.GradientTape() as tape:
            tape.watch(sources)
            outputs = portable(*operands, **dict(options))
        gradients = tape.gradient(outputs, sources, upstream, unconnected_gradients="zero")
        return [tf.convert_to_tensor(gradient) for gradient in gradients]

    compiled_forward = _compile(forward, *(compact_specs or specs))
    compiled_backward = functools.cache(
        lambda: _compile(backward, specs, _specs(compiled_forward.outputs))
    )

    @tf.custom_gradient
    def kernel(*inputs: tf.Tensor) -> tuple[Tensors, Callable[..., Any]]:
        operands, compact = inputs[: len(specs)], inputs[len(specs) :]

        def gradient(*upstream: tf.Tensor) -> list[tf.Tensor | None]:
            dense = tuple(tf.convert_to_tensor(x) for x in upstream)
            gradients = iter(compiled_backward()(operands, dense))
            found = [next(gradients) if _is_inexact(x) else None for x in operands]
            return found + [None] * len(compact)

        return compiled_forward(*map(tf.stop_gradient, compact or operands)), gradient

    def call(operands: Sequence[tf.Tensor], compact: Sequence[tf.Tensor]) -> Any:
        if xla.may_need_gradients():
            return kernel(*operands, *compact)
        return compiled_forward(*(compact or operands))

    return call


def _compact_operands(operands: Sequence[tf.Tensor | Taps]) -> list[tf.Tensor]:
    """The operands with the taps in their compact form, or none if they have no such form.

    The first tensor of that form stands in the taps' place, and its others come last.
    """
    for index, taps in enumerate(operands):
        if isinstance(taps, Taps) and taps.compact is not None:
            first, *others = taps.operands
            return [*operands[:index], first, *operands[index + 1 :], *others]
    return []


def run(
    portable: Portable,
    operands: Sequence[tf.Tensor | Taps],
    results: Sequence[tuple[Sequence[int], tf.DType]] | None,
    /,
    **options: int,
) -> Tensors:
    """Call ``portable(*operands, **options)``, or the native handler of the same name.

    ``results`` describes what the handler returns, and is ``None`` if it cannot serve this call.
    One operand may be ``Taps``. The handler gets their compact form, and ``portable`` the tensor.
    """
    tensors = [x.dense if isinstance(x, Taps) else x for x in operands]
    native, compact = None, []
    if results is not None and get_backend() == "native":
        native = tuple((tuple(shape), dtype) for shape, dtype in results)
        compact = _compact_operands(operands)
    signature = (native, tuple(options.items()), _specs(tensors), _specs(compact))
    try:
        return tuple(_specialise(portable, *signature)(tensors, compact))
    except tf.errors.InvalidArgumentError as error:
        raise own_error(error) or error from None
