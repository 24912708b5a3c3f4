"""Index modulation: the symbols of groups, and their LLRs and moments in Gaussian noise.

``patterns [2^p, k]`` holds the k active positions for each value of a group's first p bits. The
remaining bits are split into k runs. Run j selects the point that is sent in slot j, which is the
j-th active position.
"""

import numpy as np
import tensorflow as tf

from sionna_afdm.kernels.portable.demapping import labels_of, map_bits
from sionna_afdm.kernels.portable.numbers import (
    abs2,
    as_complex,
    constant,
    decide,
    largest,
    logsumexp,
    softmax,
    tiny,
)


def _num_bits(table: tf.Tensor) -> int:
    return int(table.shape[0]).bit_length() - 1


def index_map(
    bits: tf.Tensor, points: tf.Tensor, patterns: tf.Tensor, *, group_size: int
) -> tuple[tf.Tensor]:
    """``[G, group_size]``: the points at the active positions, and zeros at the others."""
    index_bits = _num_bits(patterns)
    (positions,) = map_bits(bits[:, :index_bits], patterns)
    (sent,) = map_bits(tf.reshape(bits[:, index_bits:], [-1, _num_bits(points)]), points)
    places = as_complex(tf.one_hot(positions, group_size, dtype=bits.dtype))
    return (tf.reduce_sum(places * tf.reshape(sent, [-1, patterns.shape[1], 1]), 1),)


def _penalties(prior: tf.Tensor) -> tf.Tensor:
    """``[..., 2^bits, G]``: the log-probability of each label, from LLRs ``[..., bits, G]``."""
    signs = tf.constant(2 * labels_of(prior.shape[-2])[..., None] - 1, prior.dtype)
    return tf.reduce_sum(tf.math.log_sigmoid(signs * prior[..., None, :, :]), -2)


def _logits(
    y: tf.Tensor, no: tf.Tensor, points: tf.Tensor, patterns: tf.Tensor, prior: tf.Tensor | None
) -> tuple[tf.Tensor, tf.Tensor | float]:
    """The logits ``[patterns, k, points, G]`` of the points, and the patterns' log-prior."""
    y, no, points = tf.transpose(y)[:, None], tf.transpose(no)[:, None], points[:, None]
    precision = 1 / tf.maximum(no, constant(tiny(no.dtype), no))
    by_position = (2 * tf.math.real(tf.math.conj(points) * y) - abs2(points)) * precision
    logits = tf.gather(by_position, patterns)
    if prior is None:
        return logits, 0.0
    limit, index_bits = constant(tiny(no.dtype) ** -1, no), _num_bits(patterns)
    prior = tf.clip_by_value(tf.transpose(prior), -limit, limit)
    of_slots = tf.reshape(prior[index_bits:], [patterns.shape[1], _num_bits(points), -1])
    return logits + _penalties(of_slots), _penalties(prior[:index_bits]) if index_bits else 0.0


def index_demap(
    y: tf.Tensor,
    no: tf.Tensor,
    points: tf.Tensor,
    patterns: tf.Tensor,
    prior: tf.Tensor | None = None,
    *,
    hard: bool,
) -> tuple[tf.Tensor]:
    """``log P(1) / P(0)`` for each bit, or if ``hard`` the bits of the most likely group."""
    combine = largest if hard else logsumexp

    def llrs(logits: tf.Tensor) -> list[tf.Tensor]:
        """One LLR for each bit of the labels along the first axis."""
        return [
            combine(tf.gather(logits, np.flatnonzero(bit)), 0)
            - combine(tf.gather(logits, np.flatnonzero(1 - bit)), 0)
            for bit in labels_of(_num_bits(logits)).T
        ]

    of_points, of_prior = _logits(y, no, points, patterns, prior)
    of_slots = combine(of_points, 2)
    of_patterns = tf.reduce_sum(of_slots, 1) + of_prior
    joint = combine(of_patterns[:, None, None] + (of_points - of_slots[:, :, None]), 0)
    columns = llrs(of_patterns) + [llr for slot in tf.unstack(joint) for llr in llrs(slot)]
    llr = tf.stack(columns, 1) + 0 * tf.reduce_sum(abs2(y), 1, keepdims=True)  # Keep any NaN.
    return (decide(llr) if hard else llr,)


def index_moments(
    y: tf.Tensor,
    no: tf.Tensor,
    points: tf.Tensor,
    patterns: tf.Tensor,
    prior: tf.Tensor | None = None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """The posterior mean and variance at each position."""
    of_points, of_prior = _logits(y, no, points, patterns, prior)
    of_patterns = tf.reduce_sum(logsumexp(of_points, 2), 1) + of_prior
    weights = softmax(of_patterns, 0)[:, None, None] * softmax(of_points, 2)
    places = tf.one_hot(patterns, y.shape[1], dtype=no.dtype)
    shares = tf.einsum("ckmg,ckn->gnm", weights, places)
    mean = tf.reduce_sum(as_complex(shares) * points, 2)
    return mean, tf.nn.relu(tf.reduce_sum(shares * abs2(points), 2) - abs2(mean))
