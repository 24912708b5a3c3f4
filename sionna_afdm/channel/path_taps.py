"""Taps from a path model."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.models.paths import Paths
from sionna_afdm.frame import Frame


class PathTaps:
    """Draws the taps of a path model, for one kind of frame."""

    def __init__(self, frame: Frame, model: Paths) -> None:
        model._check_fits(frame)
        self._frame, self._model = frame, model
        self.num_taps = int(model.delays.max()) + 1
        self.delay_spread = self.num_taps - 1
        low, high = model._doppler_range()
        self.doppler_spread, self.max_doppler = (high - low) / 2, max(-low, high)
        self._compiled_draw = functools.lru_cache(maxsize=16)(self._compile_draw)

    def _draw(
        self, count: Any, num_frames: int, start_time: tf.Tensor, dtype: tf.DType
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """For each frame, the gains at its first sample and the frequencies in turns a sample."""
        frame, num_paths = self._frame, len(self._model.path_delays)
        gains, dopplers = self._model._draw(count, dtype)
        frequencies = dopplers / frame.num_subcarriers
        # Each frame starts from a phase found in double precision, however late it is.
        starts = np.arange(num_frames) * frame.num_samples - frame._offset
        if starts.any() or tf.get_static_value(start_time) != 0:
            samples = start_time * frame.bandwidth + starts[:, None].astype(float)
            gains = gains[:, None] * tf.cast(kernels.phasor(-frequencies[:, None] * samples), dtype)
        frequencies = tf.cast(tf.tile(frequencies, [1, num_frames]), dtype.real_dtype)
        return tf.reshape(gains, [-1, num_paths]), tf.reshape(frequencies, [-1, num_paths])

    def _compile_draw(self, count: int, num_frames: int, dtype: tf.DType) -> Any:
        function = tf.function(
            lambda start: self._draw(count, num_frames, start, dtype),
            jit_compile=True,
            autograph=False,
        )
        return function.get_concrete_function(tf.TensorSpec([], tf.float64))

    def __call__(
        self, count: Any, num_frames: int, start_time: tf.Tensor, dtype: tf.DType
    ) -> tf.Tensor:
        """``[count num_frames, T, Q+1]``: ``count`` channels, each over consecutive frames."""
        if tf.executing_eagerly():  # One call in place of twenty small ones.
            paths = self._compiled_draw(int(count), num_frames, dtype)(start_time)
        else:
            paths = self._draw(count, num_frames, start_time, dtype)
        gains, frequencies = paths
        delays = self._model.path_delays.tolist()
        return kernels.path_taps(gains, frequencies, delays, self._frame.num_samples)
