"""The delay-Doppler grid on which the search for each target starts."""

import math

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.sensing.echoes import Echoes, real_view
from sionna_afdm.sensing.thresholds import peak_threshold

OVERSAMPLING = 4


class Grid:
    """The echoes of ``s [B, samples]`` from a grid of G points.

    Attributes:
        delayed: ``s`` after each whole delay.
        points: ``[G, 2]``: the delay and the Doppler shift of each.
    """

    def __init__(self, echoes: Echoes, max_doppler: float, s: tf.Tensor) -> None:
        self._echoes, self._max_doppler, self._s = echoes, max_doppler, s
        delays, self._dopplers, self._fft_size = echoes.grid(max_doppler, OVERSAMPLING)
        real = s.dtype.real_dtype
        self.points = as_tensor(
            np.stack(np.meshgrid(delays, self._dopplers), 2).reshape(-1, 2), real
        )
        self.delayed, self._taps = echoes.delayed(s), as_tensor(echoes.rows(delays).T, real)
        lags = real_view(self.delayed)
        self._weighted = tf.tensordot(tf.matmul(lags, lags, transpose_b=True), self._taps, 1)
        self._energies = tf.reduce_sum(self._weighted * self._taps, 1) + kernels.tiny(real)

    def powers(self, residual: tf.Tensor) -> tf.Tensor:
        """``[B, G]``: the energy that one target at each point would take from the residual."""
        by_lag = self._echoes.correlate(residual, self.delayed, self._dopplers, self._fft_size)
        sums = kernels.real_product(by_lag, self._taps)
        return tf.reshape(kernels.abs2(sums) / self._energies[:, None], [-1, self.points.shape[0]])

    def peak(self, powers: tf.Tensor) -> tf.Tensor:
        """``[B, 2]``: the point of the highest power."""
        return tf.gather(self.points, tf.argmax(powers, 1, tf.int32))

    def threshold(self, false_alarm_rate: float, num_subcarriers: int) -> tf.Tensor:
        """``[B]``: the power, over the noise variance, that noise passes anywhere at this rate."""
        power = kernels.abs2(self._s)
        shares = tf.math.divide_no_nan(power, tf.reduce_sum(power, 1, True))
        time = as_tensor(self._echoes.time / num_subcarriers, power.dtype)
        centred = time - tf.reduce_sum(shares * time, 1, keepdims=True)
        height = 4 * math.pi * self._max_doppler * tf.sqrt(tf.reduce_sum(shares * centred**2, 1))
        if not self._echoes.pulse:
            count = self._taps.shape[1]
            return peak_threshold(false_alarm_rate, count, count * height, tf.zeros_like(height))
        norms = tf.sqrt(self._energies)
        neighbours = tf.reduce_sum(self._weighted[..., 1:] * self._taps[:, :-1], 1)
        cosines = neighbours / norms[:, 1:] / norms[:, :-1]
        width = tf.reduce_sum(tf.acos(tf.minimum(cosines, 1)), 1)
        return peak_threshold(false_alarm_rate, 1, width + height, width * height)
