"""Adapts Sionna's ``CIRDataset`` to this package's ``ChannelModel``."""

import functools
import math

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.antennas import by_device
from sionna_afdm.channel.keyed_rng import Rng
from sionna_afdm.channel.models import recordings
from sionna_afdm.channel.models.base import samples_spanned
from sionna_afdm.channel.sionna_models.data_rows import read_rows
from sionna_afdm.channel.sionna_models.lag_window import MARGIN
from sionna_afdm.channel.sionna_models.model import Responses, SionnaModel, path_powers
from sionna_afdm.core import Size
from sionna_afdm.core.compat import sionna_channels
from sionna_afdm.frame import Frame

#: The mean power is taken at so many instants of each row, and at so many of all rows together.
_FEWEST_INSTANTS, _ALL_INSTANTS = 16, 2**14


def _finite_rows(x: np.ndarray) -> np.ndarray:
    """Whether each row holds only finite numbers."""
    return np.isfinite(x).reshape(len(x), -1).all(1)


class SionnaDataset(SionnaModel):
    """A ``CIRDataset``. Its rows are read and checked once, and each block draws one at random."""

    def _survey(self) -> Responses:
        generate = sionna_channels.row_generator(self._model)
        assert generate is not None
        a, tau = read_rows(self._model, generate)
        is_finite = _finite_rows(a) & _finite_rows(tau)
        if not is_finite.all():
            raise ValueError(
                f"row {is_finite.argmin()} of the data set holds NaN or infinity. Remove such rows."
            )
        gains, self._delays = self._by_pair((tf.constant(a), tf.constant(tau)), len(a))
        self._gains = tf.linalg.matrix_transpose(gains)  # [rows, pairs, steps, paths]
        self.starts_anywhere = True
        self.doppler_range = (0.0, 0.0) if a.shape[-1] == 1 else None
        return path_powers(gains), self._delays

    @functools.cached_property
    def _powers(self) -> np.ndarray:
        frame = self._frame
        total = np.zeros(frame.num_pairs)
        with tf.init_scope():
            rows, _, steps, _ = self._gains.shape
            step = max(steps // max(_FEWEST_INSTANTS, _ALL_INSTANTS // rows), 1)
            gains = tf.linalg.matrix_transpose(self._gains[:, :, ::step])
            for start in range(0, len(gains), 1024):
                pulses = self.window.pulses(self._delays[start : start + 1024])
                h = self._taps(gains[start : start + 1024], pulses, 1, gains.shape[-1])
                powers = tf.reduce_sum(path_powers(tf.linalg.matrix_transpose(h)), 1)
                total += np.reshape(powers, (-1, frame.num_pairs)).sum(0, float)
            means = by_device(total[None, None] / len(gains), frame, np.shape(self.device_powers))
            return np.mean(means[0], -1)

    def power_on(self, frame: Frame, num_frames: int) -> np.ndarray:
        """The mean power of the taps over all rows, at evenly spaced instants."""
        return self._powers

    def _default_last_lag(self, first: int, longest: float) -> int:
        """All delays are known, so an overlap needs no reserve."""
        last = super()._default_last_lag(first, longest)
        return math.ceil(longest) + MARGIN if self._frame.allow_overlap else last

    def length_on(self, frame: Frame) -> float:
        """The number of time steps in a row, unless the rows are static."""
        return math.inf if self._gains.shape[2] == 1 else self._gains.shape[2]

    def check_frame(self, frame: Frame) -> None:
        """Refuse rows that are shorter than a frame."""
        self._check_steps(self._gains.shape[2], frame.num_samples)

    def draw_taps(
        self,
        frame: Frame,
        batch_size: Size,
        dtype: tf.DType = tf.complex64,
        num_frames: int = 1,
        start_time: tf.Tensor | None = None,
        duration: float | None = None,
        tf_rng: Rng | None = None,
    ) -> tf.Tensor:
        """The taps of random rows, from a random place in each."""
        rows = recordings.random_indices(batch_size, self._gains.shape[0], tf_rng)
        if self._gains.shape[2] == 1:
            gains = tf.gather(self._gains, rows)
        else:
            slack = self.length_on(frame) - samples_spanned(frame, num_frames, start_time, duration)
            starts = recordings.frame_starts(frame, batch_size, 1, start_time, slack, tf_rng)
            steps = starts[..., None] + np.arange(num_frames * frame.num_samples)
            gains = recordings.take_steps(self._gains, rows, steps)[:, 0]
        responses = tf.linalg.matrix_transpose(gains), tf.gather(self._delays, rows)
        return self._dense(responses, num_frames, dtype)

    def _pulses(self, gains: tf.Tensor, delays: tf.Tensor) -> tf.Tensor:
        return self.window.pulses(delays)
