"""Message passing with Gaussian interference (Raviteja, Phan, Hong and Viterbo, 2018).

Each observation ``y = Σ gain x + noise`` has one edge to each of its symbols. For one edge, the
observation treats its other symbols as Gaussian. It then sends the log-likelihood
``2 Re(conj(a) u) - w |a|²`` of each point a, which the two numbers u and w describe. A symbol
answers with its mean and variance, given all its other edges. Damping mixes the old and the new
probabilities, and only the mean and the variance of that mixture are needed.

The result for a frame comes from the iteration with the fewest uncertain symbols. The iterations
stop when no symbol is uncertain, or when the messages have converged.
"""

from typing import NamedTuple

import tensorflow as tf

from sionna_afdm.core import loop
from sionna_afdm.kernels.portable.numbers import abs2, scale, softmax

#: The messages have converged once an undamped update changes the interference by at most this
#: share of the power of the remaining interference plus noise.
_SETTLED = 1e-4


class _State(NamedTuple):
    """The belief on each edge, and each frame's best iteration so far.

    ``matched`` and ``precision`` are that iteration's sums of u and w, and ``record`` is its number
    of uncertain symbols.
    """

    residual: tf.Tensor
    has_begun: tf.Tensor
    mean: tf.Tensor
    variance: tf.Tensor
    matched: tf.Tensor
    precision: tf.Tensor
    record: tf.Tensor


def _posterior(u: tf.Tensor, w: tf.Tensor, points: tf.Tensor, axes: int) -> tuple[tf.Tensor, ...]:
    """The mean, the variance and the probability of the most likely point."""
    parts, w = tf.stack([tf.math.real(u), tf.math.imag(u)], -1)[..., None], w[..., None, None]
    if axes:
        weights = softmax((2 * parts[..., :axes, :] - w * points) * points)
        means = tf.reduce_sum(weights * points, -1)
        variance = tf.reduce_sum(weights * (points - means[..., None]) ** 2, [-2, -1])
        mean = tf.complex(means[..., 0], means[..., -1] * (axes - 1))
        return mean, variance, tf.reduce_prod(tf.reduce_max(weights, -1), -1)
    places = tf.stack([tf.math.real(points), tf.math.imag(points)])
    weights = softmax(tf.reduce_sum((2 * parts - w * places) * places, -2))
    mean = tf.reduce_sum(scale(points, weights), -1)
    variance = tf.reduce_sum(weights * abs2(points - mean[..., None]), -1)
    return mean, variance, tf.reduce_max(weights, -1)


def pass_messages(
    y: tf.Tensor,
    noise: tf.Tensor,
    gains: tf.Tensor,
    neighbors: tf.Tensor,
    points: tf.Tensor,
    settings: tf.Tensor,
    *,
    count: int,
    num_iter: int,
    axes: int,
    **sizes: int,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Each symbol's sums of u and w, ``[B, count]``. The edges are ``[B, observations, E]``.

    ``settings`` holds the damping, and the probability from which a point counts as certain.
    """
    frames, powers = tf.shape(y)[0], abs2(gains)
    keep, sure = tf.unstack(settings)
    places = neighbors + count * tf.range(frames)[:, None, None]

    def iterate(now: _State) -> tuple[_State]:
        echoes, spreads = gains * now.mean, powers * now.variance
        residual, spread = y - tf.reduce_sum(echoes, 2), tf.reduce_sum(spreads, 2)
        moved, left = (tf.reduce_sum(x, 1) for x in (abs2(residual - now.residual), spread + noise))
        has_settled = now.has_begun & (moved <= _SETTLED * (1 - keep) ** 2 * left)
        rest, others = residual[..., None] + echoes, tf.nn.relu(spread[..., None] - spreads)
        weights = 1 / (others + noise[..., None])
        own = scale(tf.math.conj(gains) * rest, weights), powers * weights
        sums = [tf.math.unsorted_segment_sum(x, places, frames * count) for x in own]
        u, w = (tf.reshape(x, [-1, count]) for x in sums)
        is_unsure = (w > 0) & (_posterior(u, w, points, axes)[2] < sure)
        unsure = tf.reduce_sum(tf.cast(is_unsure, tf.int32), 1, keepdims=True)
        is_best = (unsure <= now.record) & (now.record > 0)

        of_others = [tf.gather(total, places) - x for total, x in zip(sums, own, strict=True)]
        mean, variance, _ = _posterior(of_others[0], of_others[1], points, axes)
        change = mean - now.mean
        after = _State(
            residual=residual,
            has_begun=tf.constant(True),
            mean=now.mean + scale(change, 1 - keep),
            variance=keep * now.variance + (1 - keep) * (variance + keep * abs2(change)),
            matched=tf.where(is_best, u, now.matched),
            precision=tf.where(is_best, w, now.precision),
            record=tf.where(has_settled[:, None], 0, tf.minimum(unsure, now.record)),
        )
        return (after,)

    mean, variance, _ = _posterior(tf.zeros_like(gains), tf.zeros_like(powers), points, axes)
    u, w = (tf.tile(tf.zeros_like(x[:, :1]), [1, count]) for x in (y, noise))
    start = _State(
        y, tf.constant(False), mean, variance, u, w, tf.zeros_like(neighbors[:, :1, 0]) + count
    )
    end = loop(iterate, (start,), num_iter, lambda now: tf.reduce_any(now.record > 0))[0]
    return end.matched, end.precision
