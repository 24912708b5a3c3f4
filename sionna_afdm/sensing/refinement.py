"""The least-squares fit of several targets at once, by the method of Levenberg and Marquardt."""

from typing import Any

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core.tensors import loop
from sionna_afdm.sensing.echoes import Echoes, real_view

_MOST_STEPS = 20
#: A frame is done once a step gains less than this share of the noise variance.
_LEAST_GAIN = 1e-3


def _solve(matrix: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    """Gauss-Jordan on small positive definite matrices, for which XLA's own solver is slow."""
    size = right.shape[1]

    def eliminate(i: tf.Tensor, rows: tf.Tensor) -> Any:
        row = tf.gather(rows, i, axis=1)
        row /= tf.gather(row, i, axis=1)[:, None]
        shares = tf.gather(rows, i, axis=2) - tf.one_hot(i, size, dtype=rows.dtype)
        return i + 1, rows - shares[..., None] * row[:, None]

    start = (tf.constant(0), tf.concat([matrix, right[..., None]], 2))
    return loop(eliminate, start, size)[1][..., -1]


def refine(
    echoes: Echoes,
    signals: tuple[tf.Tensor, tf.Tensor, tf.Tensor],
    targets: tf.Tensor,
    bounds: tuple[tf.Tensor, tf.Tensor],
) -> tuple[tf.Tensor, tf.Tensor]:
    """The best ``targets [B, 4 P]`` nearby and within ``bounds``, and what they leave of r.

    ``signals`` holds r, the delayed copies of s, and the noise variance. The entries of
    ``targets`` are those of ``Echoes.jacobian``.
    """
    (r, delayed, no), (lowest, highest) = signals, bounds
    identity, tiny = tf.eye(targets.shape[1], dtype=no.dtype), kernels.tiny(no.dtype)

    def linearise(at: tf.Tensor) -> tuple[tf.Tensor, ...]:
        re, im, delays, dopplers = tf.split(at, 4, 1)
        echo, rows = echoes.jacobian(delayed, tf.complex(re, im), delays, dopplers)
        rows = tf.concat([rows, real_view(r - echo)[:, None]], 1)
        return at, r - echo, tf.matmul(rows, rows, transpose_b=True)

    def step(best: Any, caution: tf.Tensor, is_done: tf.Tensor) -> Any:
        at, _, sums = best
        curvature, slope, cost = sums[:, :-1, :-1], sums[:, -1, :-1], sums[:, -1, -1]
        is_held = ((at <= lowest) & (slope <= 0)) | ((at >= highest) & (slope >= 0))
        scale = tf.where(
            is_held, tf.zeros_like(at), tf.math.rsqrt(tf.linalg.diag_part(curvature) + tiny)
        )
        matrix = curvature * scale[:, None] * scale[..., None] + caution[:, None, None] * identity
        change = scale * _solve(matrix, scale * slope)
        tried = linearise(tf.clip_by_value(at + change, lowest, highest))
        is_better = (tried[2][:, -1, -1] <= cost) & ~is_done
        best = tuple(
            tf.where(tf.reshape(is_better, [-1] + [1] * (old.shape.rank - 1)), new, old)
            for new, old in zip(tried, best, strict=True)
        )
        is_settled = tf.reduce_sum(change * slope, 1) <= _LEAST_GAIN * no
        caution = tf.where(
            is_better, tf.maximum(caution / 10, 1e-5), tf.minimum(30 * caution + 0.1, 1e6)
        )
        return best, caution, is_done | is_settled

    start = (linearise(targets), tf.ones_like(no) * 1e-3, no < 0)
    best, _, _ = loop(step, start, _MOST_STEPS, lambda *state: ~tf.reduce_all(state[2]))
    return best[0], best[1]
