"""Measured or ray-traced taps."""

import functools
import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.keyed_rng import Rng
from sionna_afdm.channel.models import recordings
from sionna_afdm.channel.models.base import ChannelModel, check_antennas, samples_spanned
from sionna_afdm.core import Description, Size, checks, limits, register
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps


def _checked_rate(rate: float | None, h: np.ndarray) -> float | None:
    if rate is None:
        return None
    rate = checks.real("snapshot_rate (in Hz)", rate, positive=True)
    if rate < 0.1:
        raise checks.ArgumentError(
            f"snapshot_rate is {rate:g} Hz, which looks like the seconds between two snapshots. "
            f"Use snapshot_rate={1 / rate:g}.",
            "snapshot_rate",
        )
    if h.shape[-2] == 1:
        raise checks.ArgumentError(
            f"snapshot_rate needs several time steps, but h has the shape {list(h.shape)}. For one "
            "recording of snapshots [S, Q+1], pass h[None].",
            "snapshot_rate",
        )
    recordings.check_snapshots(h, rate)
    return rate


@register
class FixedTaps(Description, ChannelModel):
    """A channel from given realisations of the taps. Each block uses one, chosen at random.

    If a realisation is longer than the block needs, the block starts at a random place in it.

    Args:
        h: The complex taps ``[R, S, Q+1]``: R realisations, each with S time steps of Q+1 taps.
            Static channels have one time step. With antennas, the shape is ``[R, rx, tx, S, Q+1]``.
            The taps are one sample of the frame apart, and are not normalised.
        snapshot_rate: The number of time steps per second, between which the taps are interpolated.
            By default there is one time step for each sample.

    >>> afdm.FixedTaps([[[1, 0.5j]], [[0.2, 1]]]).max_delay
    1
    """

    can_be_steered = False

    def __init__(self, h: Any, snapshot_rate: float | None = None) -> None:
        array = np.asarray(h)
        if array.dtype.kind not in "iufc":
            raise TypeError(
                f"h must hold numbers, but its type is {array.dtype}. From a .mat file, pass "
                "loadmat(path)[name]. Join separate parts as real + 1j * imag."
            )
        if array.ndim not in (3, 5) or not array.size:
            raise ValueError(
                f"h has the shape {list(array.shape)}. Give [R, T or 1, Q+1], or [R, rx, tx, T or "
                "1, Q+1]. For R static responses [R, Q+1], pass h[:, None]."
            )
        dtype = np.result_type(array.dtype, np.complex64)
        limits.STORED_BYTES.check("the size of h in bytes", array.size * dtype.itemsize)
        if len(bad := np.flatnonzero(~np.isfinite(array).reshape(len(array), -1).all(1))):
            raise ValueError(
                f"h holds NaN or infinity in {len(bad)} realisations, first in h[{bad[0]}]. Remove "
                "those realisations."
            )
        self.h = array.astype(dtype)
        self.h.flags.writeable = False
        self.snapshot_rate = _checked_rate(snapshot_rate, self.h)
        rows = self.h if snapshot_rate is None else recordings.with_margins(self.h)
        self._rows = recordings.stored(rows.reshape(len(rows), -1, *rows.shape[-2:]))
        self.max_delay, self.is_random = array.shape[-1] - 1, len(array) > 1
        self.doppler_range = (0.0, 0.0) if array.shape[-2] == 1 else None

    @functools.cached_property
    def _power(self) -> float:
        return float(np.mean(abs(self.h) ** 2, dtype=float) * self.h.shape[-1])

    def power_on(self, frame: Frame, num_frames: int) -> float:
        """The mean power over all realisations and time steps."""
        return self._power

    def length_on(self, frame: Frame) -> float:
        """The number of samples that a realisation covers."""
        steps = self.h.shape[-2]
        if steps == 1:
            return math.inf
        if self.snapshot_rate is None:
            return steps
        return math.floor((steps - 1) * frame.bandwidth / self.snapshot_rate + 1e-6) + 1

    def check_frame(self, frame: Frame) -> None:
        """Check that ``h`` has the frame's antennas and enough time steps."""
        check_antennas("h", self.h.shape[1:-2], frame)
        needed = frame.num_samples
        if self.length_on(frame) >= needed:
            return
        if self.snapshot_rate is not None:
            raise ValueError(
                f"the snapshots cover {self.length_on(frame)} samples, but a frame has {needed}. "
                "Give more snapshots. Check that snapshot_rate is in Hz."
            )
        raise ValueError(
            f"h has {self.h.shape[-2]} time steps, but {needed} samples are sent. Give {needed} "
            "steps, or 1 for a static channel, or their snapshot_rate. The taps are the last axis."
        )

    def draw_taps(self, frame: Frame, batch_size: Size, *args: Any, **options: Any) -> tf.Tensor:
        """Draw realisations at random, with replacement. The options are ``draw_compact``'s."""
        return FixedTaps.draw_compact(self, frame, batch_size, *args, **options).to_tensor()

    def draw_compact(
        self,
        frame: Frame,
        batch_size: Size,
        num_frames: int = 1,
        start_time: tf.Tensor | None = None,
        tf_rng: Rng | None = None,
        duration: float | None = None,
    ) -> Taps:
        """``draw_taps``, without a dense tensor for snapshots."""
        checks.instance("frame", frame, Frame, "a Frame")
        rows = recordings.random_indices(batch_size, len(self.h), tf_rng)
        span = samples_spanned(frame, num_frames, start_time, duration)
        if self.h.shape[-2] == 1:
            h = tf.repeat(tf.gather(self._rows, rows), num_frames, 0)
            return Taps(h).split_pairs(frame.antenna_shape)
        slack = self.length_on(frame) - span
        starts = recordings.frame_starts(frame, batch_size, num_frames, start_time, slack, tf_rng)
        if self.snapshot_rate is None:
            steps = starts[..., None] + np.arange(frame.num_samples)
            h = Taps(recordings.take_steps(self._rows, rows, steps))
        else:
            h = recordings.between_snapshots(self._rows, rows, starts, frame, self.snapshot_rate)
        return h.split_pairs(frame.antenna_shape)
