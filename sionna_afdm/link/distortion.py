"""What front ends do to a signal, by Bussgang's decomposition: ``y = gain (x + distortion)``."""

from typing import NamedTuple

import tensorflow as tf

from sionna_afdm import kernels

#: The largest distortion power that is reported. It applies when y holds almost nothing of x.
_LARGEST_POWER = 1e6


class Distortion(NamedTuple):
    """The complex gain, and the power of the distortion, which is uncorrelated with x."""

    gain: tf.Tensor
    power: tf.Tensor

    @classmethod
    def between(cls, x: tf.Tensor, y: tf.Tensor, axes: list[int]) -> "Distortion":
        """The least-squares fit over these axes."""
        tiny = kernels.tiny(x.dtype.real_dtype)
        energy = tf.reduce_mean(kernels.abs2(x), axes, keepdims=True) + tiny
        gain = kernels.scale(tf.reduce_mean(y * tf.math.conj(x), axes, keepdims=True), 1 / energy)
        rest = tf.reduce_mean(kernels.abs2(y - gain * x), axes, keepdims=True)
        power = rest / (kernels.abs2(gain) + rest / (_LARGEST_POWER * energy) + tiny)
        return cls(tf.squeeze(gain, axes), tf.squeeze(power, axes))

    def undo_gain(self, y: tf.Tensor) -> tf.Tensor:
        """``x + distortion``, for a fit over the last axis."""
        size = kernels.abs2(self.gain) + kernels.tiny(self.power.dtype)
        return y * kernels.scale(tf.math.conj(self.gain), 1 / size)[..., None]
