"""Adapts Sionna's ``CIRDataset`` to this package's ``ChannelModel``."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.antennas import by_device
from sionna_afdm.channel.models.fixed_taps import random_rows, stored
from sionna_afdm.channel.sionna_models.data_rows import read_rows
from sionna_afdm.channel.sionna_models.model import Responses, SionnaModel, path_powers
from sionna_afdm.core import Size
from sionna_afdm.core.compat import sionna_channels
from sionna_afdm.frame import Frame


def _finite_rows(x: np.ndarray) -> np.ndarray:
    """Whether each row holds only finite numbers."""
    return np.isfinite(x).reshape(len(x), -1).all(1)


class SionnaDataset(SionnaModel):
    """A ``CIRDataset``. Its rows are read and checked once, and each frame draws one at random."""

    def _survey(self) -> Responses:
        generate = sionna_channels.row_generator(self._model)
        assert generate is not None
        a, tau = read_rows(self._model, generate)
        is_finite = _finite_rows(a) & _finite_rows(tau)
        if not is_finite.all():
            raise ValueError(
                f"row {is_finite.argmin()} of the data set holds NaN or infinity. Remove such rows."
            )
        self._gains, self._delays = self._by_pair((stored(a), stored(tau)), len(a))
        self.doppler_range = (0.0, 0.0) if a.shape[-1] == 1 else None
        return path_powers(self._gains), self._delays

    @functools.cached_property
    def _powers(self) -> np.ndarray:
        frame = self._frame
        total = np.zeros(frame.num_pairs)
        with tf.init_scope():
            gains = self._gains[..., :: max(self._gains.shape[-1] // 16, 1)]
            for start in range(0, len(gains), 1024):
                pulses = self.window.pulses(self._delays[start : start + 1024])
                h = self._taps(gains[start : start + 1024], pulses, 1, gains.shape[-1])
                powers = tf.reduce_sum(path_powers(tf.linalg.matrix_transpose(h)), 1)
                total += np.reshape(powers, (-1, frame.num_pairs)).sum(0, float)
            means = by_device(total[None, None] / len(gains), frame, np.shape(self.device_powers))
            return np.mean(means[0], -1)

    def power_on(self, frame: Frame, num_frames: int) -> np.ndarray:
        """The mean power of the taps over all rows, at fewer than 32 evenly spaced instants."""
        return self._powers

    def _call(self, count: Size, steps: int, rate: float) -> Responses:
        rows = random_rows(self._gains.shape[0], count)
        return tf.gather(self._gains, rows), tf.gather(self._delays, rows)

    def _by_pair(self, outputs: Any, count: Size) -> Responses:
        return outputs if outputs[0].shape.rank == 4 else super()._by_pair(outputs, count)

    def _pulses(self, gains: tf.Tensor, delays: tf.Tensor) -> tf.Tensor:
        return self.window.pulses(delays)
