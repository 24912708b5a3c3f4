"""A coarse search over all Doppler shifts, for echoes that lie beyond the fine grid."""

import math

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import as_tensor
from sionna_afdm.sensing.echoes import Echoes
from sionna_afdm.sensing.grid import OVERSAMPLING

_DOPPLERS_PER_CELL = 2


class Survey:
    """The strongest echo at the integer delays of ``echoes``, at any Doppler shift and angle.

    The powers of the antennas are added, and beams are formed only at the peak of that sum.

    Attributes:
        size: The number of correlations for one frame.
    """

    def __init__(self, echoes: Echoes, num_subcarriers: int) -> None:
        self.echoes = echoes
        _, self._dopplers, self._fft_size = echoes.grid(num_subcarriers / 2, _DOPPLERS_PER_CELL)
        self.size = echoes.num_antennas * echoes.num_taps * self._fft_size

    def threshold(self, false_alarm_rate: float) -> float:
        """A power, relative to the noise variance, that noise exceeds at most at this rate."""
        return math.log(self.size / false_alarm_rate)

    def peak(self, residual: tf.Tensor, delayed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The energy ``[B]`` of the strongest echo in ``residual``, and its position ``[B, C]``."""
        echoes, real = self.echoes, residual.dtype.real_dtype
        sums = echoes.correlate(residual, delayed, self._dopplers, self._fft_size)
        sums = tf.reshape(sums, [-1, echoes.num_antennas, len(self._dopplers) * echoes.num_taps])
        index = tf.argmax(tf.reduce_sum(kernels.abs2(sums), 1), 1, tf.int32)
        by_antenna = tf.gather(sums, index, axis=2, batch_dims=1)
        lag = tf.cast(index % echoes.num_taps, real)
        delay = lag - (echoes.pulse.span if echoes.pulse else 0)
        doppler = tf.gather(as_tensor(self._dopplers, real), index // echoes.num_taps)
        position, by_beam = [delay, doppler], by_antenna
        if array := echoes.array:
            sines = array.beams(OVERSAMPLING)
            by_beam = kernels.constant_product(by_antenna, array.weights(sines))
            position.append(tf.gather(as_tensor(sines, real), tf.argmax(tf.abs(by_beam), 1)))
        energy = tf.reduce_max(kernels.abs2(by_beam), 1) / len(echoes.time)
        return energy, tf.stack(position, 1)
