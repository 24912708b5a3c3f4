"""The Cramér-Rao bound."""

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm.channel.antennas import checked_angles
from sionna_afdm.channel.models.paths import checked_delays
from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.core import as_tensor, checks
from sionna_afdm.frame import Frame
from sionna_afdm.sensing.array import array_of
from sionna_afdm.sensing.echoes import Echoes

#: An angle with a smaller cosine is ±π/2, up to the rounding of single precision.
_ENDFIRE_COSINE = 1e-6


def _inverse_diagonal(fisher: np.ndarray) -> np.ndarray:
    """The diagonal of each matrix's inverse. Raises an error if a matrix is singular."""
    sizes = np.sqrt(np.diagonal(fisher, axis1=1, axis2=2))
    divisors = np.where(sizes > 0, sizes, np.inf)
    unit = fisher / divisors[:, None] / divisors[..., None]
    if not np.isfinite(unit).all() or np.linalg.eigvalsh(unit).min() < 1e-13:
        raise ValueError(
            "these samples cannot identify these targets. Give each target a nonzero gain and a "
            "distinct position, and pass samples that are finite and not all zero."
        )
    return np.diagonal(np.linalg.inv(unit), axis1=1, axis2=2) / sizes**2


def _of_angles(of_sines: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The variances of the angles, from those of their sines."""
    is_endfire = np.cos(angles) < _ENDFIRE_COSINE
    if is_endfire.any():
        checks.warn(
            "a target is at endfire, ±π/2, where the phases do not change with the angle. So the "
            "bound of its angle is infinite. For a finite bound, use an angle such as 1.4."
        )
    return np.where(is_endfire, np.inf, of_sines / np.cos(angles) ** 2)


def cramer_rao_bound(
    frame: Frame,
    s: ArrayLike,
    no: ArrayLike,
    gains: ArrayLike,
    delays: ArrayLike,
    dopplers: ArrayLike,
    *,
    pulse: RaisedCosine | None = None,
    num_frames: int | None = None,
    angles: ArrayLike | None = None,
    antenna_spacing: float | None = None,
) -> tuple[np.ndarray, ...]:
    """The Cramér-Rao bound on the variances of the targets' delays and Doppler shifts.

    No unbiased estimate has a smaller variance. The two results are ``[..., P]`` for P targets, in
    samples squared and in subcarrier spacings squared. The bound treats the gains as unknown too.
    Without a pulse the delays are integers, and their bound is 0. With ``angles``,
    a third result holds the variances of the angles, in rad².

    Args:
        s: The sent samples, ``[..., T]``, or ``[..., num_frames, T]``. With antennas, an axis of
            length 1 comes before T.
        no: The noise variance: one number for all frames, or an array over the batch axes.
        gains: The complex gains of the P targets, as in ``FixedPaths``.
        delays: The targets' delays, in samples.
        dopplers: The targets' Doppler shifts, in subcarrier spacings.
        pulse: The pulse of the channel.
        num_frames: The number of consecutive frames, if ``s`` has an axis for them.
        angles: The targets' angles from broadside, in radians, for a frame with receive antennas.
        antenna_spacing: The distance between those antennas, in wavelengths.
    """
    delays = checked_delays(delays, pulse)
    array = array_of(frame, antenna_spacing)
    count = len(delays)
    echoes = Echoes(frame, delays.max(), pulse, num_frames, array)
    gains = checks.vector("gains", gains, count, complex)
    coordinates = [delays, checks.vector("dopplers", dopplers, count)]
    if array and angles is None:
        raise ValueError(
            "with an antenna_spacing, the bound needs the targets' angles. Give angles in radians, "
            f"such as {[0] * count} for broadside."
        )
    if angles is not None:
        if array is None:
            raise ValueError(
                "angles need an array. Use Frame(..., num_rx_ant=2) or more, and an "
                "antenna_spacing such as 0.5."
            )
        angles = checked_angles(angles, count)
        coordinates.append(np.sin(angles))
    batch, samples = echoes.flatten("s", as_tensor(s, tf.complex128))
    at = [as_tensor(x, tf.float64) for x in coordinates]
    positions = tf.tile(tf.concat(at, 0)[None], [len(samples), 1])
    sums = np.asarray(echoes.shapes(echoes.delayed(samples), positions).inner_products())
    # The derivatives by the gains' real and imaginary parts, and then by each coordinate, are
    # these rows of the shapes times these factors.
    rows = np.append(np.arange(count), np.arange(sums.shape[1]))
    middle = gains * np.asarray(echoes.turn_to_middle(*at[1:]))
    factors = np.append(np.repeat([1, 1j], count), np.tile(middle, len(at)))
    is_free = np.repeat([True, True, pulse is not None] + [True] * (len(at) - 1), count)
    rows, factors = rows[is_free], factors[is_free]
    fisher = (factors.conj()[:, None] * sums[:, rows][..., rows] * factors).real
    variances = np.zeros((len(samples), len(is_free)))
    variances[:, is_free] = _inverse_diagonal(fisher)
    variances *= np.asarray(batch.variance(as_tensor(no, tf.float64)))[:, None] / 2
    by_kind = np.moveaxis(variances.reshape(*batch.shape, 2 + len(at), count), -2, 0)
    _, _, of_delays, of_dopplers, *of_sines = by_kind
    if angles is None:
        return of_delays, of_dopplers
    return of_delays, of_dopplers, _of_angles(of_sines[0], np.asarray(angles))
