"""Cheap forms of common operations.

In eager mode, TensorFlow's own forms can take as long as a small kernel.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

T = TypeVar("T")


@functools.lru_cache(maxsize=1024)
def _eager_constant(values: tuple[complex, ...], dtype: tf.DType) -> tf.Tensor:
    return tf.constant(values, dtype)


def small_constant(values: Sequence[complex], dtype: tf.DType) -> tf.Tensor:
    """``tf.constant`` of a short, flat list."""
    make = _eager_constant if tf.executing_eagerly() else tf.constant
    return make(tuple(values), dtype)


def reshape(x: tf.Tensor, shape: Sequence[int | tf.Tensor]) -> tf.Tensor:
    """``tf.reshape``, or ``x`` itself if it has that shape."""
    if not all(isinstance(size, int) for size in shape):
        return tf.reshape(x, shape)
    own: list[Any] = x.shape.as_list() if x.shape.rank is not None else [None]
    total = 0 if None in own else math.prod(own)
    if total and [total // -math.prod(shape) if n < 0 else n for n in shape] == own:
        return x
    return tf.reshape(x, small_constant(shape, tf.int32))


def pad_last_axis(x: tf.Tensor, before: int = 0, after: int = 0) -> tf.Tensor:
    """Put ``before`` zeros at the start of the last axis, and ``after`` zeros at its end."""
    widths = [(0, 0)] * (x.shape.rank - 1) + [(before, after)]
    return tf.pad(x, np.array(widths, np.int32))


@functools.lru_cache(maxsize=256)
def _program(
    function: Callable[..., T],
    specs: tuple[tf.TensorSpec, ...],
    options: tuple[tuple[str, Hashable], ...],
) -> Callable[..., T]:
    def bound(*tensors: tf.Tensor) -> T:  # TensorFlow is slow to match keywords in each call.
        return function(*tensors, **dict(options))

    return tf.function(bound, jit_compile=True, autograph=False).get_concrete_function(*specs)


def fused(function: Callable[..., T], *tensors: tf.Tensor, **options: Hashable) -> T:
    """Call ``function(*tensors, **options)``, in eager mode as one compiled XLA program.

    One compiled call is faster than many small operations. But XLA never frees a program, so all
    objects should share the same one. Therefore define ``function`` at the top level of a module,
    and pass numbers that differ between objects as ``tensors``.
    """
    if not tf.executing_eagerly():
        return function(*tensors, **options)
    specs = tuple(tf.TensorSpec(x.shape, x.dtype) for x in tensors)
    return _program(function, specs, tuple(options.items()))(*tensors)


def loop(
    body: Callable[..., Any],
    start: Any,
    most: int | tf.Tensor,
    goes_on: Callable[..., tf.Tensor] | None = None,
) -> Any:
    """Repeat ``state = body(*state)`` while ``goes_on(*state)``, and at most ``most`` times.

    The tensors of the state keep the shapes that they have in ``start``, as XLA needs.
    """

    def keep_shape(new: tf.Tensor, old: object) -> tf.Tensor:
        return tf.ensure_shape(new, old.shape) if isinstance(old, tf.Tensor) else new

    def step(*state: Any) -> Any:
        return tf.nest.map_structure(keep_shape, body(*state), start)

    return tf.while_loop(goes_on or (lambda *_: True), step, start, maximum_iterations=most)
