"""Measured or ray-traced taps."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.models.base import ChannelModel, check_antennas, first_sample
from sionna_afdm.core import Description, checks, limits, register
from sionna_afdm.core.randomness import tf_rng
from sionna_afdm.frame import Frame


def stored(rows: np.ndarray) -> tf.Tensor:
    """``rows`` as an eager tensor, which a graph reads as an input unless it is small."""
    with tf.init_scope():
        return tf.constant(rows)


def random_rows(num_rows: int, count: Any) -> tf.Tensor:
    """``count`` indices, for which each row is equally likely."""
    return tf_rng().uniform([count], 0, num_rows, tf.int64)


@register
class FixedTaps(Description, ChannelModel):
    """A channel from given realisations of the taps. Each frame uses one, chosen at random.

    Args:
        h: The complex taps ``[R, T or 1, Q+1]`` at the frame's sample rate: R realisations, each
            with T time steps of Q+1 taps. Static channels have one time step. With antennas, the
            shape is ``[R, rx, tx, T or 1, Q+1]``. The taps are not normalised. For consecutive
            frames, give enough time steps for all the frames.

    >>> afdm.FixedTaps([[[1, 0.5j]], [[0.2, 1]]]).max_delay
    1
    """

    def __init__(self, h: Any) -> None:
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
        self._rows = stored(self.h)
        self.max_delay, self.is_random = array.shape[-1] - 1, len(array) > 1
        self.doppler_range = (0.0, 0.0) if array.shape[-2] == 1 else None

    @functools.cached_property
    def _power(self) -> float:
        return float(np.mean(abs(self.h) ** 2, dtype=float) * self.h.shape[-1])

    def power_on(self, frame: Frame, num_frames: int) -> float:
        """The mean power over all realisations and time steps."""
        return self._power

    def check_frame(self, frame: Frame) -> None:
        """Check that ``h`` has the frame's antennas and enough time steps."""
        check_antennas("h", self.h.shape[1:-2], frame)
        self._check_steps(frame.num_samples)

    def _check_steps(self, needed: int) -> None:
        if 1 < self.h.shape[-2] < needed:
            raise ValueError(
                f"h has {self.h.shape[-2]} time steps, but {needed} samples are sent. Give "
                f"{needed} steps, or 1 for a static channel. The taps are the last axis."
            )

    def draw_taps(
        self,
        frame: Frame,
        batch_size: Any,
        num_frames: int = 1,
        start_time: tf.Tensor | None = None,
    ) -> tf.Tensor:
        """Draw ``batch_size`` realisations at random, with replacement."""
        checks.instance("frame", frame, Frame, "a Frame")
        (steps, taps), samples = self.h.shape[-2:], frame.num_samples
        h = tf.gather(self._rows, random_rows(len(self.h), batch_size))
        h = tf.reshape(h, [-1, frame.num_pairs, steps, taps])
        if steps == 1:
            return tf.reshape(tf.repeat(h, num_frames, 0), [-1, *frame.antenna_shape, 1, taps])
        first = first_sample(start_time, frame)
        self._check_steps(first + num_frames * samples)
        h = h[:, :, first : first + num_frames * samples]
        h = tf.transpose(
            tf.reshape(h, [-1, frame.num_pairs, num_frames, samples * taps]), [0, 2, 1, 3]
        )
        return tf.reshape(h, [-1, *frame.antenna_shape, samples, taps])
