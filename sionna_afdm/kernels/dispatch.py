"""Runs a kernel on the chosen backend, compiled, with the gradient of its portable form."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import tensorflow as tf

from sionna_afdm.compat import xla
from sionna_afdm.core.runtime import own_error
from sionna_afdm.kernels.backend import get_backend

Tensors = tuple[tf.Tensor, ...]
Specs = tuple[tf.TensorSpec, ...]
Portable = Callable[..., Tensors]
Options = tuple[tuple[str, int], ...]


class Expansion(NamedTuple):
    """The kernel that forms a tensor from its compact operands."""

    function: Portable
    num_operands: int
    options: Options


class CompactOperand:
    """An operand that is a ``tensor``, or the ``expansion`` of its ``operands``, or both."""

    tensor: Any
    operands: Any
    expansion: Any


class _Expanded(NamedTuple):
    """``portable``, for operands of which the one at ``place`` is compact."""

    portable: Portable
    place: int
    expansion: Expansion

    def __call__(self, *operands: tf.Tensor, **options: int) -> Tensors:
        function, count, sizes = self.expansion
        own, others = list(operands[: 1 - count]), operands[1 - count :]
        (own[self.place],) = function(own[self.place], *others, **dict(sizes))
        return self.portable(*own, **options)


class _Handler(NamedTuple):
    """A native kernel."""

    name: str
    results: tuple[xla.Result, ...]

    def __call__(self, *operands: tf.Tensor, **options: int) -> Tensors:
        return xla.call(self.name, operands, self.results, **options)


def _compile(function: Callable[..., Any], *specs: Any) -> Any:
    return tf.function(function, jit_compile=True, autograph=False).get_concrete_function(*specs)


def _is_inexact(x: tf.Tensor) -> bool:
    return bool(x.dtype.is_floating or x.dtype.is_complex)


def _specs(tensors: Sequence[tf.Tensor]) -> Specs:
    return tuple(tf.TensorSpec(x.shape, x.dtype) for x in tensors)


@functools.lru_cache(maxsize=512)
def _specialise(
    fast: Portable, portable: Portable, options: Options, specs: Specs, compact_specs: Specs
) -> Callable[..., Tensors]:
    """One function for each signature, so that TensorFlow never has to retrace one.

    It returns what ``fast`` makes of any compact operands, with the gradient of ``portable``.
    """

    def forward(*operands: tf.Tensor) -> Tensors:
        return fast(*operands, **dict(options))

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


def run(
    portable: Portable,
    operands: Sequence[tf.Tensor | CompactOperand],
    results: Sequence[tuple[Sequence[int], tf.DType]] | None,
    on_compact: Portable | None = None,
    /,
    **options: int,
) -> Tensors:
    """Call ``portable(*operands, **options)``, or the native handler of the same name.

    ``results`` describes what the handler returns, and is ``None`` if it cannot serve this call.
    One operand may have a compact form, whose first tensor stands in its place, and whose others
    come last. The handler gets that form, and so does any portable kernel ``on_compact``.
    """
    fast, compact = None, []
    tensors = [x.tensor if isinstance(x, CompactOperand) else x for x in operands]
    if results is not None and get_backend() == "native":
        fast = _Handler(portable.__name__, tuple((tuple(shape), dtype) for shape, dtype in results))
    for place, operand in enumerate(operands):
        if isinstance(operand, CompactOperand) and (expansion := operand.expansion):
            first, *others = operand.operands
            in_compact_form = [*tensors[:place], first, *tensors[place + 1 :], *others]
            if operand.tensor is None:
                tensors = in_compact_form
                portable = on_compact or cast(Portable, _Expanded(portable, place, expansion))
            elif fast or on_compact:
                compact = in_compact_form
    signature = (tuple(options.items()), _specs(tensors), _specs(compact))
    try:
        return tuple(
            _specialise(fast or on_compact or portable, portable, *signature)(tensors, compact)
        )
    except tf.errors.InvalidArgumentError as error:
        raise own_error(error) or error from None
