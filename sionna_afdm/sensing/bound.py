"""The Cramér-Rao bound."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.models.paths import checked_delays
from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.core import checks
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.frame import Frame
from sionna_afdm.sensing.echoes import Echoes, real_view


def cramer_rao_bound(
    frame: Frame,
    s: Any,
    no: Any,
    gains: Any,
    delays: Any,
    dopplers: Any,
    *,
    pulse: RaisedCosine | None = None,
    num_frames: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The least variances, ``[..., P]``, of unbiased estimates of the delays and Doppler shifts.

    The gains are unknown too. Without a pulse the delays are whole, and their bound is 0.

    Args:
        frame: The frame.
        s: The sent samples, ``[..., T]``, or ``[..., num_frames, T]``.
        no: The noise variance, for all frames or along the leading axes.
        gains: Those of the P targets, as in ``FixedPaths``.
        delays: In samples.
        dopplers: In subcarrier spacings.
        pulse: The pulse of the channel.
        num_frames: The number of consecutive frames, if there is such an axis.
    """
    delays = checked_delays(delays, pulse)
    count, echoes = len(delays), Echoes(frame, delays.max(), pulse, num_frames)
    gains, dopplers = (
        checks.vector("gains", gains, count, complex),
        checks.vector("dopplers", dopplers, count),
    )
    batch, samples = echoes.flatten("s", as_tensor(s, tf.complex128))
    at = [as_tensor(np.tile(x, (len(samples), 1)), tf.float64) for x in (delays, dopplers)]
    echo, by_delay, by_doppler = echoes.shapes(echoes.delayed(samples), *at)
    middle = (gains * echoes.turn_to_middle(at[1]))[..., None]
    # The derivatives by the gains' real and imaginary parts, the delays and the Doppler shifts.
    rows = real_view(tf.concat([echo, 1j * echo, middle * by_delay, middle * by_doppler], 1))
    is_free = np.repeat([True, True, pulse is not None, True], count)
    rows = np.asarray(rows)[:, is_free]
    sizes = np.linalg.norm(rows, axis=2)
    unit = rows / np.where(sizes > 0, sizes, np.inf)[..., None]
    fisher = unit @ unit.swapaxes(1, 2)
    if not np.isfinite(fisher).all() or np.linalg.eigvalsh(fisher).min() < 1e-13:
        raise ValueError(
            "these samples cannot identify these targets. Give each a gain and a place of its own, "
            "and samples that are finite and not all zero."
        )
    variances = np.zeros((len(rows), 4 * count))
    variances[:, is_free] = np.diagonal(np.linalg.inv(fisher), axis1=1, axis2=2) / sizes**2
    variances *= np.asarray(batch.variance(as_tensor(no, tf.float64)))[:, None] / 2
    by_kind = variances.reshape(*batch.shape, 4, count)
    return by_kind[..., 2, :], by_kind[..., 3, :]
