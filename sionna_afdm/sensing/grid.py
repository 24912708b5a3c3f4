"""The grid of positions on which the search for each target starts."""

import math

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import as_tensor
from sionna_afdm.sensing.echoes import Echoes, real_view
from sionna_afdm.sensing.thresholds import extruded, peak_threshold

OVERSAMPLING = 4


class Grid:
    """The echoes of ``s [B, samples]`` from a grid of G points.

    Attributes:
        delayed: ``s`` after each integer delay.
        coordinates: The delays, the Doppler shifts and any sines. Each has an axis of its own,
            in the opposite order, so that together they broadcast to the G points.
    """

    def __init__(self, echoes: Echoes, max_doppler: float, s: tf.Tensor) -> None:
        self._echoes, self._max_doppler, self._s = echoes, max_doppler, s
        delays, self._dopplers, self._fft_size = echoes.grid(max_doppler, OVERSAMPLING)
        real = s.dtype.real_dtype
        axes = [delays, self._dopplers]
        if echoes.array:
            axes.append(echoes.array.beams(OVERSAMPLING))
            self._weights = echoes.array.weights(axes[2])
        self.coordinates = [as_tensor(x.reshape(-1, *[1] * i), real) for i, x in enumerate(axes)]
        self._shape = [len(x) for x in axes[::-1]]
        self.delayed = echoes.delayed(s)
        self._taps = as_tensor(echoes.rows(delays).T, real)
        lags = real_view(self.delayed)
        self._weighted = tf.tensordot(tf.matmul(lags, lags, transpose_b=True), self._taps, 1)
        self._energies = tf.reduce_sum(self._weighted * self._taps, 1) + kernels.tiny(real)

    def powers(self, residual: tf.Tensor) -> tf.Tensor:
        """``[B, G]``: the energy that one target at each point would take from the residual."""
        by_lag = self._echoes.correlate(residual, self.delayed, self._dopplers, self._fft_size)
        if self._echoes.array:
            by_lag = self._by_beam(by_lag)
        sums = kernels.real_product(by_lag, self._taps)
        powers = kernels.abs2(sums) / self._energies[:, None]
        return tf.reshape(powers, [-1, math.prod(self._shape)])

    def _by_beam(self, by_lag: tf.Tensor) -> tf.Tensor:
        """``[B, beams * dopplers, Q+1]``, from ``[B * antennas, dopplers, Q+1]``."""
        antennas, beams = self._weights.shape
        dopplers, taps = by_lag.shape[1:]
        by_antenna = tf.linalg.matrix_transpose(tf.reshape(by_lag, [-1, antennas, dopplers * taps]))
        sums = kernels.constant_product(tf.reshape(by_antenna, [-1, antennas]), self._weights)
        by_beam = tf.linalg.matrix_transpose(tf.reshape(sums, [-1, dopplers * taps, beams]))
        return tf.reshape(by_beam, [-1, beams * dopplers, taps])

    def peak(self, powers: tf.Tensor) -> tf.Tensor:
        """``[B, C]``: the point of the highest power."""
        index = tf.argmax(powers, 1, tf.int32)
        point = []
        for axis in self.coordinates:
            point.append(tf.gather(tf.reshape(axis, [-1]), index % axis.shape[0]))
            index //= axis.shape[0]
        return tf.stack(point, 1)

    def threshold(self, false_alarm_rate: float, num_subcarriers: int) -> tf.Tensor:
        """``[B]``: the power over the noise variance that noise exceeds anywhere at this rate."""
        sizes = self._sizes(num_subcarriers)
        if array := self._echoes.array:
            sizes = extruded(sizes, array.path_length, array.wraps)
        return peak_threshold(false_alarm_rate, sizes)

    def _sizes(self, num_subcarriers: int) -> list[tf.Tensor | int]:
        """The pieces, the edge and the area of the region in delay and Doppler shift."""
        power = kernels.abs2(self._s)
        shares = tf.math.divide_no_nan(power, tf.reduce_sum(power, 1, True))
        time = as_tensor(self._echoes.time / num_subcarriers, power.dtype)
        centred = time - tf.reduce_sum(shares * time, 1, keepdims=True)
        height = 4 * math.pi * self._max_doppler * tf.sqrt(tf.reduce_sum(shares * centred**2, 1))
        if not self._echoes.pulse:
            count = self._taps.shape[1]
            return [count, count * height, tf.zeros_like(height)]
        norms = tf.sqrt(self._energies)
        neighbours = tf.reduce_sum(self._weighted[..., 1:] * self._taps[:, :-1], 1)
        cosines = neighbours / norms[:, 1:] / norms[:, :-1]
        width = tf.reduce_sum(tf.acos(tf.minimum(cosines, 1)), 1)
        return [1, width + height, width * height]
