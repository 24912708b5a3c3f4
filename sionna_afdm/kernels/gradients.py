"""Attaches an explicit gradient formula, called a rule, to the results of a kernel.

A rule is called as ``rule(upstream, outputs, *arguments)``, where ``upstream`` is the gradient of
the ``outputs``. It yields pairs of a tensor and a gradient of that tensor. The tensor is either one
of the arguments, or is computed from the arguments. In the second case, the chain rule carries the
gradient on to the arguments.

As in TensorFlow, the gradient of a complex z is ``∂L/∂Re z + j ∂L/∂Im z``.

Each rule is compiled for the arguments whose gradients are needed, and XLA removes the work for the
other arguments. A rule may call ``is_wanted`` to avoid even tracing a large part that is not
needed.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar

import tensorflow as tf

from sionna_afdm.core.compat import tapes
from sionna_afdm.core.runtime import own_error
from sionna_afdm.kernels.backend import get_backend, use_backend

Pairs = Iterator[tuple[tf.Tensor, tf.Tensor]]
Rule = Callable[..., Pairs]
Nest = TypeVar("Nest")


class _Fields(NamedTuple):
    """A data class in a form that ``tf.nest`` looks into."""

    kind: type
    values: tuple[Any, ...]


def _opened(x: object) -> object:
    if not dataclasses.is_dataclass(x) or isinstance(x, type):
        return x
    return _Fields(type(x), tuple(getattr(x, field.name) for field in dataclasses.fields(x)))


def _closed(x: object) -> object:
    return x.kind(*x.values) if isinstance(x, _Fields) else x


def _tensors_in(values: Sequence[object]) -> list[tf.Tensor]:
    return [x for x in tf.nest.flatten(tuple(map(_opened, values))) if tf.is_tensor(x)]


def _outline(values: Sequence[object]) -> tuple[Any, ...]:
    """A hashable form of ``values``, with each tensor replaced by its shape and type."""

    def describe(x: Any) -> object:
        return tf.TensorSpec(x.shape, x.dtype) if tf.is_tensor(x) else x

    return tuple(tf.nest.map_structure(describe, _opened(x)) for x in values)


def _filled(outline: tuple[Any, ...], tensors: Sequence[tf.Tensor]) -> list[Any]:
    """The inverse of ``_outline`` and ``_tensors_in``."""
    rest = iter(tensors)
    full = tf.nest.map_structure(lambda x: next(rest) if _is_spec(x) else x, outline)
    return [_closed(x) for x in full]


def _is_spec(x: object) -> bool:
    return isinstance(x, tf.TensorSpec)


def _is_inexact(x: tf.Tensor) -> bool:
    """Whether ``x`` is real or complex, and so can have a gradient."""
    return bool(x.dtype.is_floating or x.dtype.is_complex)


def is_wanted(*values: object) -> bool:
    """Inside a rule: whether the gradient of any tensor in these arguments is wanted."""
    return tapes.is_watched(*_tensors_in(values))


def fixed(value: Nest) -> Nest:
    """``value``, with ``tf.stop_gradient`` on each tensor in it."""
    if not tapes.may_need_gradients():
        return value
    stopped = [tf.stop_gradient(x) for x in _tensors_in([value])]
    return _filled(_outline([value]), stopped)[0]


@functools.lru_cache(maxsize=512)
def _compiled(rule: Rule, outline: tuple[Any, ...], wanted: tuple[bool, ...], backend: str) -> Any:
    """Compile a rule into a function from all tensors of its call to the wanted gradients.

    ``wanted`` has one entry for each of the last tensors, which are the kernel's inputs.
    """

    def backward(*tensors: tf.Tensor) -> list[tf.Tensor | None]:
        sources = [x for x, flag in zip(tensors[-len(wanted) :], wanted, strict=True) if flag]
        with tf.GradientTape() as tape:
            tape.watch(sources)
            pairs = [(tf.identity(x), g) for x, g in rule(*_filled(outline, tensors))]
        targets, gradients = ([pair[i] for pair in pairs] for i in (0, 1))
        found = tape.gradient(targets, sources, gradients) if pairs else [None] * len(sources)
        return [None if x is None else tf.convert_to_tensor(x) for x in found]

    function = tf.function(backward, jit_compile=True, autograph=False)
    with use_backend(backend):
        return function.get_concrete_function(*filter(_is_spec, tf.nest.flatten(outline)))


def _refuse(*_: object) -> NoReturn:
    raise NotImplementedError(
        "the kernels of sionna_afdm have first derivatives in reverse mode only. Use a single "
        "tf.GradientTape. For a second derivative, take finite differences of its gradients."
    )


def attach(rule: Rule, outputs: Nest, *arguments: object) -> Nest:
    """The ``outputs``, a tensor or a tuple of tensors, with the gradient that ``rule`` defines."""
    if not tapes.may_need_gradients():
        return outputs
    inputs = [tf.convert_to_tensor(x) for x in _tensors_in(arguments)]
    results, backend = fixed(tf.nest.flatten(outputs)), get_backend()
    outline = _outline((outputs, outputs, *arguments))

    def backward(upstream: Sequence[tf.Tensor], asked: tuple[bool, ...]) -> list[Any]:
        wanted = tuple(flag and _is_inexact(x) for flag, x in zip(asked, inputs, strict=True))
        if not any(wanted):
            return [None] * len(inputs)
        tensors = [*map(tf.convert_to_tensor, upstream), *results, *inputs]
        try:
            found = tapes.without_gradient(_compiled(rule, outline, wanted, backend), tensors)
        except tf.errors.InvalidArgumentError as error:
            raise own_error(error) or error from None
        guarded = iter(tapes.with_gradient([x for x in found if x is not None], tensors, _refuse))
        gradients = (None if x is None else next(guarded) for x in found)
        return [next(gradients) if flag else None for flag in wanted]

    return tf.nest.pack_sequence_as(outputs, tapes.with_gradient(results, inputs, backward))
