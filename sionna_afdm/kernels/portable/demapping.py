"""Bits to symbols, and the LLRs and posterior moments of symbols in Gaussian noise."""

import numpy as np
import tensorflow as tf

from sionna_afdm.kernels.portable.numbers import (
    abs2,
    constant,
    decide,
    largest,
    logsumexp,
    softmax,
    tiny,
)


def labels_of(bits: int) -> np.ndarray:
    """``[2^bits, bits]``: the bits of each point, with the most significant bit first."""
    return (np.arange(2**bits)[:, None] >> np.arange(bits)[::-1]) & 1


def unpack_bits(words: tf.Tensor, *, length: int, double: bool) -> tuple[tf.Tensor]:
    """The bits of each row of words."""
    bits = tf.bitwise.right_shift(words[..., None], np.arange(32, dtype=np.int32)) & 1
    bits = tf.reshape(bits, [-1, 32 * words.shape[1]])[:, :length]
    return (tf.cast(bits, tf.float64 if double else tf.float32),)


def map_bits(bits: tf.Tensor, points: tf.Tensor) -> tuple[tf.Tensor]:
    """The point that each row of bits labels."""
    weights = 2 ** np.arange(bits.shape[1], dtype=np.int32)[::-1]
    return (tf.gather(points, tf.reduce_sum(tf.cast(bits != 0, tf.int32) * weights, 1)),)


def _logits(
    y: tf.Tensor, no: tf.Tensor, points: tf.Tensor, prior: tf.Tensor | None, axes: int, bits: int
) -> tf.Tensor:
    """``[points, axes, B]``: log-probabilities, without the term that all points share."""
    precision = 1 / tf.maximum(no, constant(tiny(no.dtype), no))
    points = points[:, None, None]
    if axes:
        values = tf.stack([tf.math.real(y), tf.math.imag(y)][:axes])
        logits = (2 * values - points) * points * precision
    else:
        logits = (2 * tf.math.real(tf.math.conj(points) * y) - abs2(points)) * precision
    if prior is not None:
        prior = tf.reshape(tf.transpose(prior), [bits, max(axes, 1), -1])
        limit = constant(tiny(no.dtype) ** -1, no)  # Known bits may come as infinite LLRs.
        prior = tf.clip_by_value(prior, -limit, limit)
        signs = tf.constant(2 * labels_of(bits)[:, :, None, None] - 1, no.dtype)
        logits += tf.reduce_sum(tf.math.log_sigmoid(signs * prior), 1)
    return logits


def demap(
    y: tf.Tensor,
    no: tf.Tensor,
    points: tf.Tensor,
    prior: tf.Tensor | None = None,
    *,
    axes: int,
    axis_bits: int,
    maxlog: bool,
    hard: bool,
) -> tuple[tf.Tensor]:
    """``log P(1) / P(0)`` for each bit. Consecutive bits alternate between the axes."""
    logits = _logits(y, no, points, prior, axes, axis_bits)
    reduce = largest if maxlog or axis_bits == 1 else logsumexp
    llrs = [
        reduce(tf.gather(logits, np.flatnonzero(bit)), 0)
        - reduce(tf.gather(logits, np.flatnonzero(1 - bit)), 0)
        for bit in labels_of(axis_bits).T
    ]
    llr = tf.transpose(tf.concat(llrs, 0))
    llr += 0 * (tf.math.real(y) + tf.math.imag(y))[:, None]  # An infinite symbol gives NaN too.
    return (decide(llr) if hard else llr,)


def moments(
    y: tf.Tensor,
    no: tf.Tensor,
    points: tf.Tensor,
    prior: tf.Tensor | None = None,
    *,
    axes: int,
    axis_bits: int,
) -> tuple[tf.Tensor, tf.Tensor]:
    """The posterior mean and variance."""
    weights = softmax(_logits(y, no, points, prior, axes, axis_bits), 0)
    levels = points[:, None] if axes else tf.stack([tf.math.real(points), tf.math.imag(points)], 1)
    levels = levels[..., None]
    mean = tf.reduce_sum(weights * levels, 0)
    variance = tf.reduce_sum(weights * tf.square(levels - mean), [0, 1])
    return tf.complex(mean[0], tf.zeros_like(no) if axes == 1 else mean[1]), variance
