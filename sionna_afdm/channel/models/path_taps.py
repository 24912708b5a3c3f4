"""From drawn paths to the taps of frames."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel import smooth
from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.core import as_tensor, pad_last_axis, sizes
from sionna_afdm.core.compat import xla
from sionna_afdm.core.tensors import fused
from sionna_afdm.frame import Frame

#: The path kernel needs one product per path and sample. With more paths per tap than this, a basis
#: expansion is faster.
_MOST_PATHS_A_TAP = 4
_FEW_PATHS = 64


class PathSet(NamedTuple):
    """The paths of some channels, each ``[channels, antenna pairs, P]``.

    Delays and Doppler shifts are float64, with 1 for an axis along which they are constant. If all
    channels and antenna pairs share the delays, the delays are a NumPy array ``[P]``.
    """

    gains: tf.Tensor
    delays: Any
    dopplers: tf.Tensor
    #: So many paths in a row are the sinusoids of one fading path. The last group may be smaller.
    group: int = 1


def pulse_rows(delays: Any, pulse: RaisedCosine | None, num_taps: int) -> Any:
    """``[..., Q+1]``: the taps of a unit path at each delay."""
    distances = np.arange(num_taps, dtype=float) - delays[..., None]
    if pulse is not None:
        return pulse(distances - pulse.span)
    return tf.cast(distances == 0, tf.float64) if tf.is_tensor(delays) else 1.0 * (distances == 0)


def _phasors(turns: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    return kernels.phasor(tf.cast(turns - tf.round(turns), dtype.real_dtype))


def _turned(gains: tf.Tensor, frequencies: tf.Tensor, starts: tf.Tensor) -> tf.Tensor:
    """The gains at the start of each frame, ``[channels, frames, pairs, P]``.

    The phase is computed in double precision, so that it stays accurate at late start times.
    """
    turns = -frequencies[:, None] * starts[:, None, None]
    return gains[:, None] * _phasors(turns, gains.dtype)


def _frame_paths(
    gains: tf.Tensor, dopplers: tf.Tensor, starts: tf.Tensor, *, n: int, from_zero: bool
) -> tuple[tf.Tensor, tf.Tensor]:
    """For each frame and pair, the gains at its first sample and the frequencies."""
    frequencies, num_paths = dopplers / n, gains.shape[-1]
    gains = gains[:, None] if from_zero else _turned(gains, frequencies, starts)
    frequencies = tf.cast(frequencies[:, None], gains.dtype.real_dtype)
    frequencies = tf.broadcast_to(frequencies, tf.shape(gains))
    return tf.reshape(gains, [-1, num_paths]), tf.reshape(frequencies, [-1, num_paths])


def _values_at(
    gains: tf.Tensor,
    dopplers: tf.Tensor,
    starts: tf.Tensor,
    instants: tf.Tensor,
    rows: tf.Tensor,
    *,
    n: int,
    group: int,
) -> tf.Tensor:
    """``[channels frames pairs, K, Q+1]``: the taps at K instants of each frame.

    Each ``group`` paths in a row share a delay, and one of the ``rows``.
    """
    frequencies = xla.computed_once(dopplers / n)
    turned = xla.computed_once(_turned(gains, frequencies, starts))
    within = _phasors(-frequencies[:, None, :, None] * instants[:, None], gains.dtype)
    if within.shape[0] == 1 or starts.shape[0] > 1:
        within = xla.computed_once(within)
    values = turned[..., None, :] * within
    if group > 1:
        values = pad_last_axis(values, after=-values.shape[-1] % group)
        values = tf.reduce_sum(tf.reshape(values, [*sizes(values)[:-1], -1, group]), -1)
    rows = tf.cast(rows if rows.shape.rank == 2 else rows[:, None], gains.dtype.real_dtype)
    return tf.reshape(kernels.real_product(values, rows), [-1, instants.shape[0], rows.shape[-1]])


def _with_drift(h: tf.Tensor, rate: float, frame: Frame, starts: tf.Tensor) -> tf.Tensor:
    """Let all Doppler shifts grow by ``rate`` spacings per second, which adds a quadratic phase."""
    seconds = (starts[:, None] + np.arange(frame.num_samples, dtype=float)) / frame.bandwidth
    phasors = tf.cast(kernels.phasor(-rate * frame.subcarrier_spacing / 2 * seconds**2), h.dtype)
    grouped = tf.reshape(h, [-1, starts.shape[0], frame.num_pairs, *h.shape[1:]])
    return tf.reshape(grouped * phasors[:, None, :, None], [-1, *h.shape[1:]])


def taps_of_paths(
    model: Any, paths: PathSet, frame: Frame, num_frames: int, start_time: tf.Tensor | None
) -> kernels.Taps:
    """The taps of ``paths``, drawn from the path model ``model``, over consecutive frames."""
    n, samples, num_taps = frame.num_subcarriers, frame.num_samples, model.max_delay + 1
    first_samples = np.arange(num_frames, dtype=float) * samples - frame.prefix_length
    starts = kernels.small_constant(first_samples.tolist(), tf.float64)
    if start_time is not None:
        starts += start_time * frame.bandwidth
    is_sparse = paths.gains.shape[-1] <= max(_FEW_PATHS, _MOST_PATHS_A_TAP * num_taps)
    if model.pulse is None and isinstance(paths.delays, np.ndarray) and is_sparse:
        from_zero = start_time is None and not first_samples.any()
        gains, frequencies = fused(
            _frame_paths, paths.gains, paths.dopplers, starts, n=n, from_zero=from_zero
        )
        h = kernels.path_taps(gains, frequencies, paths.delays.tolist(), samples)
    else:
        fastest = max(map(abs, model.doppler_range)) / n
        instants, basis = smooth.frame_instants(
            samples, fastest, smooth.tolerance(paths.gains.dtype)
        )
        rows = pulse_rows(paths.delays[..., :: paths.group], model.pulse, num_taps)
        constants = (as_tensor(x, tf.float64) for x in (instants, rows))
        values = fused(
            _values_at, paths.gains, paths.dopplers, starts, *constants, n=n, group=paths.group
        )
        h = smooth.taps_from_instants(values, basis)
    if model.doppler_rate:
        h = kernels.Taps(_with_drift(h.dense, model.doppler_rate, frame, starts))
    return h.split_pairs(frame.antenna_shape)
