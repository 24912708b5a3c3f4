"""Cuts the frames of a block out of stored responses, and interpolates a sounder's snapshots."""

import math

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel import smooth
from sionna_afdm.channel.keyed_rng import Rng
from sionna_afdm.core import Size, checks
from sionna_afdm.core.randomness import tf_rng
from sionna_afdm.frame import Frame

#: A polynomial through this many snapshots gives the taps between the middle two.
_ORDER = 8
#: The largest error of that polynomial that is accepted, as a share of the channel's power. Jakes's
#: spectrum reaches it at a Doppler shift of 0.3 times the snapshot rate.
_MOST_ERROR = 1e-3
_SMOOTH_WITHIN = 1e-4
#: The polynomials at the ends of a recording need so many snapshots beyond it.
_MARGIN = _ORDER // 2
_MOST_FITTED = 2**16


def stored(rows: np.ndarray) -> tf.Tensor:
    """``rows`` as an eager tensor, which a graph reads as an input unless it is small."""
    with tf.init_scope():
        return tf.constant(rows)


def random_indices(count: Size, size: int, rng: Rng | None) -> tf.Tensor:
    """``count`` indices below ``size``, which are all equally likely."""
    return (rng or tf_rng()).uniform([count], 0, size, tf.int64)


def frame_starts(
    frame: Frame,
    count: Size,
    num_frames: int,
    start_time: tf.Tensor | None,
    slack: float,
    rng: Rng | None,
) -> tf.Tensor:
    """``[count, num_frames]``: the sample of the recording at which each frame starts.

    Time 0 lies at a random place among the first ``slack + 1`` samples, which the draw can spare.
    """
    starts = tf.range(num_frames, dtype=tf.int64) * frame.num_samples
    if start_time is not None:
        starts += tf.cast(tf.round(start_time * frame.bandwidth), tf.int64)
    if slack < 1:
        return tf.tile(starts[None], [count, 1])
    return random_indices(count, math.floor(slack) + 1, rng)[:, None] + starts


def take_steps(data: tf.Tensor, rows: tf.Tensor, steps: tf.Tensor) -> tf.Tensor:
    """``[B, F, pairs, K, X]`` from ``data [R, pairs, S, X]``, ``rows [B]`` and ``steps [B, F, K]``.

    A step past the end of the data repeats the last one.
    """
    _, pairs, length, width = data.shape
    first = (rows[:, None] * pairs + tf.range(pairs, dtype=tf.int64)) * length
    places = first[:, None, :, None] + tf.clip_by_value(steps, 0, length - 1)[:, :, None]
    return tf.gather(tf.reshape(data, [-1, width]), places)


def check_snapshots(h: np.ndarray, rate: float) -> None:
    """Refuse snapshots ``[..., S, Q+1]`` that change too much from one to the next.

    The error of a polynomial through p points follows from the data's differences of order p.
    """
    order = min(_ORDER, h.shape[-2] - 1)
    gain = np.prod(abs(np.arange(order) - (order - 1) // 2 - 0.5)) / math.factorial(order)
    of_differences = sum(np.mean(abs(np.diff(row, order, -2)) ** 2, dtype=float) for row in h)
    power = sum(np.mean(abs(row) ** 2, dtype=float) for row in h)
    if gain**2 * of_differences > _MOST_ERROR * power:
        raise checks.ArgumentError(
            f"the snapshots at {rate:g} Hz are too far apart to interpolate, or too noisy. The "
            "channel needs about four snapshots in a period of its largest Doppler shift. Measure "
            "more often, or remove the sounder's frequency offset and noise. To use each snapshot "
            "as a static channel, give them as [R, 1, Q+1], without snapshot_rate.",
            "snapshot_rate",
        )


def _continued(h: np.ndarray) -> np.ndarray:
    """``h [..., S]``, with ``_MARGIN`` more snapshots from the best linear predictor."""
    order = min(_ORDER, h.shape[-1] // 2)
    windows = np.lib.stride_tricks.sliding_window_view(h, order + 1, -1)
    count = math.prod(windows.shape[:-1])
    chosen = np.random.default_rng(0).choice(count, min(count, _MOST_FITTED), replace=False)
    forward = windows[np.unravel_index(chosen, windows.shape[:-1])].astype(complex)
    both = np.concatenate([forward, forward[:, ::-1].conj()])  # A process looks alike backwards.
    weights = np.linalg.lstsq(both[:, :-1], both[:, -1], rcond=1e-5)[0]
    tail = h[..., -order:]
    for _ in range(_MARGIN):
        tail = np.concatenate([tail, (tail[..., -order:] @ weights)[..., None]], -1)
    return np.concatenate([h, tail[..., order:].astype(h.dtype)], -1)


def with_margins(h: np.ndarray) -> np.ndarray:
    """The snapshots ``[..., S, Q+1]``, continued at both ends, for ``between_snapshots``."""
    later = _continued(h.swapaxes(-1, -2))
    return _continued(later[..., ::-1])[..., ::-1].swapaxes(-1, -2)


def between_snapshots(
    data: tf.Tensor, rows: tf.Tensor, starts: tf.Tensor, frame: Frame, rate: float
) -> kernels.Taps:
    """The taps ``[B F pairs, T, Q+1]`` of frames that begin at the samples ``starts [B, F]``."""
    per_sample = rate / frame.bandwidth
    instants, basis = smooth.frame_instants(frame.num_samples, per_sample / 2, _SMOOTH_WITHIN)
    places = (tf.cast(starts, tf.float64)[..., None] + instants) * per_sample + _MARGIN
    first = tf.floor(places) - (_ORDER - 1) // 2
    values = 0
    for node in range(_ORDER):  # Lagrange's formula.
        others = np.delete(np.arange(_ORDER, dtype=float), node)
        weights = tf.reduce_prod(((places - first)[..., None] - others) / (node - others), -1)
        snapshots = take_steps(data, rows, tf.cast(first, tf.int64) + node)
        values += snapshots * tf.cast(weights[:, :, None, :, None], data.dtype)
    return smooth.taps_from_instants(tf.reshape(values, [-1, len(instants), data.shape[3]]), basis)
