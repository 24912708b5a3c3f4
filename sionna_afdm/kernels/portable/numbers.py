"""Small helpers for complex tensors, and the floors that keep divisions finite."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.core.compat import xla
from sionna_afdm.core.compat.tapes import may_need_gradients


def tiny(dtype: tf.DType) -> float:
    """The smallest variance that the kernels divide by."""
    return 1e-30 if dtype.real_dtype == tf.float32 else 1e-290


def constant(value: float, like: tf.Tensor) -> tf.Tensor:
    """``value`` with the type of ``like``, without rounding it to single precision first."""
    return tf.constant(value, like.dtype)


def least_loading(no: tf.Tensor, power: tf.Tensor) -> tf.Tensor:
    """``no``, raised if needed so that it does not vanish in the rounding error of ``power``."""
    epsilon = float(np.finfo(no.dtype.as_numpy_dtype).eps)
    return tf.maximum(tf.maximum(no, constant(tiny(no.dtype), no)), power * (16 * epsilon))


def as_divisor(x: tf.Tensor) -> tf.Tensor:
    """``x``, with no gradient where the derivative of ``1 / x`` would overflow."""
    if not may_need_gradients():
        return x
    return tf.where(x > constant(tiny(x.dtype) ** 0.5, x), x, tf.stop_gradient(x))


def largest(x: tf.Tensor, axis: int) -> tf.Tensor:
    """``tf.reduce_max``, with a gradient that is safe under XLA.

    TensorFlow's gradient looks for the entries that equal the maximum. XLA may compute those
    entries again with different rounding. Then no entry is equal, and the gradient is NaN.
    """
    if not may_need_gradients() or not isinstance(axis, int):
        return tf.reduce_max(x, axis)

    @tf.custom_gradient
    def by_place(values: tf.Tensor) -> Any:
        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            places, count = tf.argmax(values, axis, tf.int32), tf.shape(values)[axis]
            is_largest = tf.one_hot(places, count, axis=axis % values.shape.rank, dtype=x.dtype)
            return is_largest * tf.expand_dims(upstream, axis)

        return tf.reduce_max(values, axis), gradient

    return by_place(x)


def _rounded(x: tf.Tensor) -> tf.Tensor:
    """``x``, in a form that XLA cannot merge with a later subtraction.

    If ``x`` is a product, XLA may calculate ``x - max(x)`` by a fused multiply-add, which does not
    round ``x`` first. For a huge ``x``, the largest difference is then far from 0.
    """
    least = constant(x.dtype.min, x)
    return tf.where(x < least, constant(-math.inf, x), x)


def softmax(logits: tf.Tensor, axis: int = -1) -> tf.Tensor:
    """``tf.nn.softmax``, which stays finite under XLA for huge logits."""
    logits = _rounded(logits)
    weights = tf.exp(logits - tf.stop_gradient(tf.reduce_max(logits, axis, keepdims=True)))
    return weights / tf.reduce_sum(weights, axis, keepdims=True)


def logsumexp(logits: tf.Tensor, axis: int) -> tf.Tensor:
    """``tf.reduce_logsumexp``, which stays finite under XLA for huge logits."""
    return tf.reduce_logsumexp(_rounded(logits), axis)


def abs2(z: tf.Tensor) -> tf.Tensor:
    """``|z|²``, with a gradient at zero."""
    return tf.square(tf.math.real(z)) + tf.square(tf.math.imag(z))


def as_complex(x: tf.Tensor) -> tf.Tensor:
    """A real tensor as a complex one."""
    return tf.complex(x, tf.zeros_like(x))


def scale(z: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
    """A complex tensor times a real one."""
    return z * as_complex(factor)


def _series(square: tf.Tensor, first_power: int) -> tf.Tensor:
    """The terms of ``exp(jx)`` from this power on, every second one, divided by the first."""
    total = 1.0
    for power in range(first_power + 12, first_power, -2):
        total = 1 - square * (1 / (power * (power - 1))) * total
    return total


def phasor(turns: tf.Tensor) -> tf.Tensor:
    """``exp(j 2π turns)``. Whole turns are dropped first, in the precision of ``turns``."""
    half = (turns - tf.stop_gradient(tf.round(turns))) * math.pi
    if turns.dtype != tf.float32 or not xla.is_compiling():
        return tf.complex(tf.cos(2 * half), tf.sin(2 * half))
    # XLA calls the C library for each sine, and is ten times faster on Taylor's series.
    sine, cosine = half * _series(half * half, 1), _series(half * half, 0)
    return tf.complex(1 - 2 * sine * sine, 2 * sine * cosine)


def decide(llr: tf.Tensor) -> tf.Tensor:
    """1 where ``llr`` is positive and else 0, but NaN stays NaN."""
    return tf.stop_gradient(tf.where(tf.math.is_nan(llr), llr, tf.cast(llr > 0, llr.dtype)))


def real_product(z: tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
    """``z @ matrix`` for a complex ``z`` and a real ``matrix``, at half the usual cost."""
    if matrix.shape.rank > 2:
        return tf.complex(tf.math.real(z) @ matrix, tf.math.imag(z) @ matrix)
    return tf.complex(*(tf.tensordot(part(z), matrix, 1) for part in (tf.math.real, tf.math.imag)))


def constant_product(z: tf.Tensor, matrix: np.ndarray) -> tf.Tensor:
    """``z [B, n] @ matrix`` as a real product, for which XLA has far faster code."""
    parts = tf.concat([tf.math.real(z), tf.math.imag(z)], 1)
    blocks = np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]])
    return tf.complex(*tf.split(parts @ tf.constant(blocks, parts.dtype), 2, 1))
