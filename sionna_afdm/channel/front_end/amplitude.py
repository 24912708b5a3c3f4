"""Devices that distort the amplitude of each sample. They take samples of any shape and rate."""

from typing import Any

import numpy as np
import tensorflow as tf
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

from sionna_afdm import kernels
from sionna_afdm.channel.front_end.base import FrontEnd, StreamStage
from sionna_afdm.core import checks, limits, pad_last_axis, register

_ADC_BITS = limits.Limit(16, "It counts bits, not levels.")
#: On a stream, the gain control measures the power of this many samples, at the frame's rate.
_GAIN_WINDOW = 1024


@register
class RappAmplifier(FrontEnd):
    """Rapp's solid-state amplifier: ``y = x / (1 + (|x| / a)^(2p))^(1 / 2p)``.

    Small signals pass with a gain of 1, so a larger back-off does not lower Eb/N0.

    Args:
        backoff_db: The input back-off, in dB: the saturation power a², relative to a mean power of
            1.
        smoothness: The exponent p. The larger it is, the closer the amplifier is to a ``Clipper``.

    >>> afdm.RappAmplifier(backoff_db=0, smoothness=1)([1.0]).numpy().real.round(3)
    array([0.707], dtype=float32)
    """

    distorts = True

    def __init__(
        self,
        backoff_db: float,
        smoothness: float = 2.0,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(None, precision, **kwargs)
        self.backoff_db = checks.real("backoff_db", backoff_db)
        self.smoothness = checks.real("smoothness", smoothness, positive=True)

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """Compress the samples."""
        p = self.smoothness
        load = kernels.abs2(x) * 10 ** (-self.backoff_db / 10) + kernels.tiny(self.rdtype)
        # In logarithms, a large p cannot overflow.
        return kernels.scale(x, tf.exp(-tf.math.softplus(p * tf.math.log(load)) / (2 * p)))


@register
class Clipper(FrontEnd):
    """Limits each sample's magnitude, and keeps its phase.

    Args:
        ratio_db: The clipping level, in dB: the largest output power, relative to a mean power of
            1.
    """

    distorts = True

    def __init__(self, ratio_db: float, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(None, precision, **kwargs)
        self.ratio_db = checks.real("ratio_db", ratio_db)

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """Clip the samples."""
        load = kernels.abs2(x) * 10 ** (-self.ratio_db / 10)
        return kernels.scale(x, tf.math.rsqrt(tf.maximum(load, 1)))


def _best_full_scale(num_bits: int) -> float:
    """The ``full_scale`` with the least mean squared error for a Gaussian of unit variance."""

    def error(full_scale: float) -> float:
        edges = np.linspace(0, full_scale, 2 ** (num_bits - 1) + 1)
        levels, edges[-1] = (edges[:-1] + edges[1:]) / 2, np.inf
        density = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
        return float(1 + 2 * levels @ (2 * np.diff(density) + levels * np.diff(ndtr(edges))))

    return round(float(minimize_scalar(error, bounds=(1, 8), method="bounded").x), 3)


def _signal_power(x: tf.Tensor, num_active: int | None, num_blocks: int) -> tf.Tensor:
    """``[B, 1]``: the mean power of the strongest run of ``num_active`` samples, or of all."""
    powers = kernels.abs2(x)
    if checks.integer("num_blocks", num_blocks, 1) > 1:
        length = -(-x.shape[-1] // num_blocks)
        padded = pad_last_axis(powers, after=num_blocks * length - x.shape[-1])
        powers = tf.reduce_mean(tf.reshape(padded, [-1, num_blocks, length]), 1)
    if num_active is None or checks.integer("num_active", num_active, 1) >= powers.shape[-1]:
        return tf.reduce_mean(powers, -1, keepdims=True)
    first = tf.reduce_sum(powers[:, :num_active], 1, keepdims=True)
    changes = tf.cumsum(powers[:, num_active:] - powers[:, :-num_active], 1)
    return (first + tf.nn.relu(kernels.largest(changes, 1)[:, None])) / num_active


@register
class ADC(FrontEnd):
    """A uniform quantiser for each of I and Q, after an ideal gain control for each frame.

    The quantiser has no level at zero. The output keeps the input's scale, and gradients pass
    straight through. In a link, the gain control leaves out the silence of zero padding: it
    measures the N consecutive samples that have the most energy. Outside a link, call it with
    ``num_active=N``. On a stream, the gain control measures the last 1,024 samples.

    Args:
        num_bits: The number of bits for each of I and Q.
        full_scale: Half the quantiser's range, divided by the RMS value of I or Q. The default
            minimises the mean squared error for a Gaussian signal.
    """

    distorts = True

    def __init__(
        self,
        num_bits: int,
        full_scale: float | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(None, precision, **kwargs)
        self.num_bits = checks.bounded("num_bits", num_bits, _ADC_BITS)
        if full_scale is None:
            full_scale = _best_full_scale(self.num_bits)
        self.full_scale = checks.real("full_scale", full_scale, positive=True)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "ADC":
        """Restore an ADC. Files up to release 0.3 do not say if its full scale is the default."""
        if config.get("full_scale") == _best_full_scale(config.get("num_bits", 1)):
            config = config | {"full_scale": None}
        return super().from_config(config)

    def apply(self, x: tf.Tensor, num_active: int | None = None, num_blocks: int = 1) -> tf.Tensor:
        """Quantise the samples."""
        return self._quantised(x, _signal_power(x, num_active, num_blocks))

    def on_stream(self, oversampling: int) -> StreamStage:
        """The gain follows a moving mean of the power."""
        window = _GAIN_WINDOW * oversampling

        def run(x: tf.Tensor, first: int, outputs: range) -> tf.Tensor:
            x = self._complex(x)
            sums = tf.cumsum(tf.cast(kernels.abs2(x), tf.float64), -1)
            counts = np.minimum(np.arange(outputs.start, outputs.stop) + 1.0, window)
            power = tf.nn.relu(sums[..., window:] - sums[..., :-window]) / counts
            return self._quantised(x[..., window:], tf.cast(power, self.rdtype))

        return StreamStage(run, window)

    def _quantised(self, x: tf.Tensor, power: tf.Tensor) -> tf.Tensor:
        half = 2 ** (self.num_bits - 1)
        step = tf.sqrt(power / 2) * (self.full_scale / half)

        def quantise(part: tf.Tensor) -> tf.Tensor:
            cells = tf.floor(tf.math.divide_no_nan(part, step))
            return (tf.clip_by_value(cells, -half, half - 1) + 0.5) * step

        y = tf.complex(quantise(tf.math.real(x)), quantise(tf.math.imag(x)))
        return tf.stop_gradient(y) + (x - tf.stop_gradient(x))
