"""The least-squares fit of several targets at once, by variable projection.

The echoes are linear in the gains, so the best gains are solved for at every trial position. Only
the positions take steps, by the method of Levenberg and Marquardt. Steps in all unknowns together
would converge slowly, because the gains of close targets change fast with their distance.

A penalty on the gains keeps two targets from collapsing into one point with huge gains that cancel,
from where no step would part them. It grows with the echoes that a fit still lacks. Its effect on a
complete fit is far below the noise.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import loop
from sionna_afdm.sensing.echoes import Echoes
from sionna_afdm.sensing.shapes import Shapes

_MOST_STEPS = 60
#: A frame is done once a step would remove less than this share of the residual energy per sample.
_LEAST_GAIN = 1e-3
#: The penalty counts this share of the residual energy, besides all of it that exceeds the noise.
_LEAST_PENALTY = 0.1
#: Keeps the equations solvable where two targets coincide, or an entry holds no target.
_RIDGE = 1e-12


class Fit(NamedTuple):
    """The fit of P targets in each frame, and the residual that they leave of r.

    ``slope`` and ``curvature`` are in double precision. C is the number of coordinates per target.

    Attributes:
        gains: ``[B, P]``, at the middle sample. An entry without a target holds 0.
        positions: ``[B, C P]``: the delays, then the Doppler shifts, and then any sines.
        residual: ``[B, antennas * samples]``.
        energy: ``[B]``: the energy of the residual.
        slope: ``[B, C P]``. A step d in the positions lowers the energy by about
            ``2 dᵀ slope - dᵀ curvature d``.
        curvature: ``[B, C P, C P]``.
    """

    gains: tf.Tensor
    positions: tf.Tensor
    residual: tf.Tensor
    energy: tf.Tensor
    slope: tf.Tensor
    curvature: tf.Tensor

    @classmethod
    def empty(cls, r: tf.Tensor, count: int, num_coordinates: int) -> "Fit":
        """A fit with ``count`` entries, none of which holds a target yet."""
        energy = tf.reduce_sum(kernels.abs2(r), 1)
        positions = tf.tile(tf.zeros_like(energy)[:, None], [1, num_coordinates * count])
        gains = tf.cast(positions[:, :count], r.dtype)
        slope = tf.cast(positions, tf.float64)
        return cls(gains, positions, r, energy, slope, slope[:, None] * slope[..., None])

    def coordinates(self) -> list[tf.Tensor]:
        """The delays, the Doppler shifts and any sines, each ``[B, P]``."""
        return tf.split(self.positions, self.positions.shape[1] // self.gains.shape[1], 1)

    def replaced(self, where: tf.Tensor, other: "Fit") -> "Fit":
        """This fit, with the ``other`` in the frames ``where [B]``."""
        pairs = zip(other, self, strict=True)
        return Fit(*(tf.where(_by_frame(where, old), new, old) for new, old in pairs))


class Observation(NamedTuple):
    """What a fit is to explain.

    Attributes:
        r: ``[B, antennas * samples]``, of unit power.
        delayed: The delayed copies of s, of unit power.
        noise_energy: ``[B]``. A fit that leaves more energy than this still lacks targets, so it
            may end early.
    """

    r: tf.Tensor
    delayed: tf.Tensor
    noise_energy: tf.Tensor


class _State(NamedTuple):
    """What one step of Levenberg and Marquardt hands to the next."""

    best: Fit
    damping: tf.Tensor
    next_positions: tf.Tensor
    is_done: tf.Tensor


def _by_frame(flags: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    return tf.reshape(flags, [-1] + [1] * (like.shape.rank - 1))


def rounding_noise(r: tf.Tensor) -> float:
    """A noise variance that covers the rounding errors of a fit to ``r`` of unit power."""
    return float(16 * np.finfo(r.dtype.as_numpy_dtype).eps) ** 2 * r.shape[1]


def _eliminate(matrix: tf.Tensor, count: int) -> tf.Tensor:
    """Gauss-Jordan on the first ``count`` columns. XLA's own solver is slow on small matrices."""

    def step(i: tf.Tensor, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        row = tf.gather(rows, i, axis=1)
        row /= tf.gather(row, i, axis=1)[:, None]
        shares = tf.gather(rows, i, axis=2) - tf.cast(tf.one_hot(i, rows.shape[1]), rows.dtype)
        return i + 1, rows - shares[..., None] * row[:, None]

    return loop(step, (tf.constant(0), matrix), count)[1]


def _fit_gains(
    r: tf.Tensor, shapes: Shapes, gains: tf.Tensor, positions: tf.Tensor, penalty: tf.Tensor
) -> Fit:
    """The gains that minimise ``energy + penalty ‖gains‖²``.

    They are found as a correction to ``gains``, for less rounding.
    """
    count = gains.shape[1]
    residual = r - shapes.echo(gains)
    sums = shapes.inner_products(residual)
    height, width = sums.shape[1:]
    penalty = tf.cast(penalty, sums.dtype)[:, None, None]
    ridge = (penalty + _RIDGE * r.shape[1]) * (np.eye(height, width) * (np.arange(width) < count))
    pull = penalty * tf.cast(gains, sums.dtype)[..., None]
    sums -= tf.pad(pull, [(0, 0), (0, height - count), (width - 1, 0)])
    # This projects the derivatives and the residual off the echoes.
    sums = _eliminate(sums + ridge, count)
    correction = tf.cast(sums[:, :count, -1], gains.dtype)
    gains += correction
    residual -= shapes.echo(correction)
    weights = tf.cast(tf.tile(gains, [1, positions.shape[1] // count]), sums.dtype)
    weighted = tf.math.conj(weights)[..., None] * sums[:, count:, count:]
    slope = weighted[..., -1]
    curvature = weighted[..., :-1] * weights[:, None]
    energy = tf.reduce_sum(kernels.abs2(residual), 1)
    return Fit(gains, positions, residual, energy, tf.math.real(slope), tf.math.real(curvature))


def _solve(fit: Fit, is_free: tf.Tensor, damping: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    """The damped ``curvature⁻¹ right`` in the free positions, and 0 in the others."""
    size = fit.slope.shape[1]
    diagonal = tf.linalg.diag_part(fit.curvature)
    scale = tf.where(is_free & (diagonal > 0), tf.math.rsqrt(diagonal), tf.zeros_like(diagonal))
    matrix = fit.curvature * scale[:, None] * scale[..., None]
    matrix += damping[:, None, None] * np.eye(size)
    solved = _eliminate(tf.concat([matrix, scale[..., None] * right], 2), size)
    return scale[..., None] * solved[..., size:]


def variances(fit: Fit, noise: tf.Tensor) -> tf.Tensor:
    """``[B, C P]``: the variances of the positions, in noise of the variance ``noise [B]``."""
    identity = tf.linalg.diag(tf.ones_like(fit.slope))
    inverse = _solve(fit, tf.ones_like(fit.slope, tf.bool), _RIDGE * identity[:, 0, 0], identity)
    return tf.cast(tf.linalg.diag_part(inverse), noise.dtype) * noise[:, None] / 2


def refine(
    echoes: Echoes,
    observation: Observation,
    start: tuple[tf.Tensor, tf.Tensor],
    is_used: tf.Tensor,
    bounds: tuple[np.ndarray, np.ndarray],
) -> Fit:
    """The best targets near the gains and positions in ``start``, and within ``bounds``.

    Only the entries marked in ``is_used [B, P]`` hold targets.
    """
    r, delayed, noise_energy = observation
    lowest, highest = bounds

    def fit_at(gains: tf.Tensor, positions: tf.Tensor, penalty: tf.Tensor) -> Fit:
        shapes = echoes.shapes(delayed, positions).only(is_used)
        return _fit_gains(r, shapes, gains, positions, penalty)

    def excess(fit: Fit) -> tf.Tensor:
        return tf.maximum(fit.energy - noise_energy, 0)

    def cost(fit: Fit, penalty: tf.Tensor) -> tf.Tensor:
        return fit.energy + penalty * tf.reduce_sum(kernels.abs2(fit.gains), 1)

    def plan(best: Fit, damping: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The positions to try next, and whether the expected improvement is too small."""
        at, slope = best.positions, best.slope
        is_held = ((at <= lowest) & (slope <= 0)) | ((at >= highest) & (slope >= 0))
        change = _solve(best, ~is_held, damping, slope[..., None])[..., 0]
        variance = tf.maximum(tf.cast(best.energy, tf.float64) / r.shape[1], rounding_noise(r))
        least_gain = _LEAST_GAIN * (variance + tf.cast(excess(best), tf.float64))
        is_done = tf.reduce_sum(change * slope, 1) <= least_gain
        return tf.clip_by_value(at + tf.cast(change, at.dtype), lowest, highest), is_done

    def step(state: _State) -> tuple[_State]:
        best, damping, positions, is_done = state
        penalty = (excess(best) + _LEAST_PENALTY * best.energy) / r.shape[1]
        tried = fit_at(best.gains, positions, penalty)
        is_better = (cost(tried, penalty) <= cost(best, penalty)) & ~is_done
        best = best.replaced(is_better, tried)
        damping = tf.where(is_better, tf.maximum(damping / 10, _RIDGE), 10 * damping + 1e-4)
        positions, is_settled = plan(best, damping)
        return (_State(best, damping, positions, is_done | is_settled),)

    first = fit_at(*start, penalty=tf.zeros_like(start[1][:, 0]))
    damping = tf.ones_like(first.slope[:, 0]) * 1e-6
    state = _State(first, damping, *plan(first, damping))
    (end,) = loop(step, (state,), _MOST_STEPS, lambda state: ~tf.reduce_all(state.is_done))
    return end.best
