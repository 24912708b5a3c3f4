"""K-best search for whole frames, by successive decisions.

``tree_search.h`` explains the metric.
"""

import numpy as np
import tensorflow as tf

from sionna_afdm.core import loop
from sionna_afdm.kernels.portable.numbers import abs2, scale, tiny


def tree_search(
    covariance: tf.Tensor, estimate: tf.Tensor, points: tf.Tensor, *, k: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """The metrics ``[B, k]``, ascending from 0, and the indices ``[B, k, n]`` of the points."""
    n, count, real = estimate.shape[1], points.shape[0], estimate.dtype.real_dtype
    limits = np.finfo(real.as_numpy_dtype)
    least = 16 * limits.eps * tf.math.real(tf.linalg.diag_part(covariance)) + tiny(real)

    def decide(
        rest: tf.Tensor,
        means: tf.Tensor,
        metrics: tf.Tensor,
        symbols: tf.Tensor,
        is_done: tf.Tensor,
    ) -> tuple[tf.Tensor, ...]:
        variances = tf.where(is_done, limits.max, tf.math.real(tf.linalg.diag_part(rest)))
        pivot = tf.argmin(variances, 1, tf.int32)
        variance = tf.gather(tf.maximum(variances, least), pivot, batch_dims=1)[:, None, None]
        misses = points - tf.gather(means, pivot, axis=2, batch_dims=1)[..., None]
        children = metrics[..., None] + abs2(misses) / variance - abs2(points)
        best, chosen = tf.math.top_k(-tf.reshape(children, [-1, k * count]), k)
        miss = tf.gather(tf.reshape(misses, [-1, k * count]), chosen, batch_dims=1)
        column = tf.gather(rest, pivot, batch_dims=1)
        column = tf.where(is_done, tf.zeros_like(column), column)[:, None]
        slope, is_pivot = scale(column, 1 / variance), tf.range(n) == pivot[:, None]
        means, symbols = (tf.gather(x, chosen // count, batch_dims=1) for x in (means, symbols))
        return (
            rest - tf.linalg.adjoint(column) * slope,
            means + miss[..., None] * slope,
            best[:, :1] - best,
            tf.where(is_pivot[:, None], (chosen % count)[..., None], symbols),
            is_done | is_pivot,
        )

    means = tf.repeat(estimate[:, None], k, 1)
    # At first there is one path. The other paths have an infinite metric, so the children of the
    # first path replace them.
    metrics = tf.zeros_like(means[..., 0], real) + np.where(np.arange(k), np.inf, 0)
    start = (covariance, means, metrics, tf.zeros_like(means, tf.int32), least < 0)
    _, _, metrics, symbols, _ = loop(decide, start, n)
    return metrics, symbols
