"""Cheap forms of common operations. Eagerly, TensorFlow's cost as much as a small kernel."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import tensorflow as tf


@functools.lru_cache(maxsize=1024)
def _eager_constant(values: tuple[Any, ...], dtype: tf.DType) -> tf.Tensor:
    return tf.constant(values, dtype)


def small_constant(values: Sequence[Any], dtype: tf.DType) -> tf.Tensor:
    """``tf.constant`` of a short, flat list."""
    make = _eager_constant if tf.executing_eagerly() else tf.constant
    return make(tuple(values), dtype)


def reshape(x: tf.Tensor, shape: Sequence[Any]) -> tf.Tensor:
    """``tf.reshape``, or ``x`` itself if it has that shape."""
    if not all(isinstance(size, int) for size in shape):
        return tf.reshape(x, shape)
    total = x.shape.num_elements()
    if total and [total // -math.prod(shape) if n < 0 else n for n in shape] == list(x.shape):
        return x
    return tf.reshape(x, small_constant(shape, tf.int32))
