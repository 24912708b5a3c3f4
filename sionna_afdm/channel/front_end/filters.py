"""The transmit and receive filters, and a timing offset."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.front_end.base import FrontEnd, StreamStage
from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.core import as_tensor, checks, limits, pad_last_axis, register
from sionna_afdm.core.compat.fft import fft, ifft

_OVERSAMPLING = limits.Limit(64, "Four to eight times is enough for the peaks.")


def filtered(x: tf.Tensor, taps: np.ndarray, first: int, length: int) -> tf.Tensor:
    """``length`` samples of the linear convolution along the last axis, from ``first`` on."""
    size = 2 ** math.ceil(math.log2(max(x.shape[-1] + taps.shape[-1], first + length)))
    response = as_tensor(np.fft.fft(taps, size), x.dtype)
    spectrum = fft(pad_last_axis(x, after=size - x.shape[-1]))
    return ifft(spectrum * response)[..., first : first + length]


@register
class TimingOffset(FrontEnd):
    """A timing offset, ``y[n] = x(n - delay)``.

    Between the samples, the signal is interpolated with ``pulse``. Outside the samples that it is
    given, the signal is zero.

    Args:
        delay: How late the frame arrives, in samples. A negative delay makes it arrive early.
        pulse: A ``RaisedCosine``. The default is a sinc with a span of 16.

    >>> afdm.TimingOffset(1)([1.0, 2.0, 3.0]).numpy().real.round(3) + 0
    array([0., 1., 2.], dtype=float32)
    """

    def __init__(
        self,
        delay: float,
        pulse: RaisedCosine | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(None, precision, **kwargs)
        self.delay = checks.real("delay (in samples)", delay)
        if 0 < abs(self.delay) < 1e-4:
            raise ValueError(
                f"delay counts samples, but {delay:g} looks like seconds. Multiply by "
                "frame.bandwidth."
            )
        self.pulse = checks.instance(
            "pulse", pulse or RaisedCosine(0, 16), RaisedCosine, "a RaisedCosine"
        )
        self.memory = self.pulse.span + math.ceil(abs(self.delay))

    def on_stream(self, oversampling: int) -> StreamStage:
        """The stream is later by the samples for which the interpolation must wait."""
        tails = 0 if self.delay.is_integer() else self.pulse.span
        latency = max(math.floor(tails - self.delay), 0)

        def run(x: tf.Tensor, first: int, outputs: range) -> tf.Tensor:
            return self(x)[..., self.memory : self.memory + len(outputs)]

        return StreamStage(run, self.memory + latency, latency)

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """Shift the samples."""
        if abs(self.delay) >= x.shape[-1]:
            raise ValueError(
                f"delay is {self.delay:g}, and the frame has {x.shape[-1]} samples. Use a delay "
                "shorter than the frame."
            )
        reach = self.memory
        taps = self.pulse(np.arange(-reach, reach + 1) - self.delay)
        return filtered(x, taps, reach, x.shape[-1])


class _RootFilter(FrontEnd):
    #: 1 if the filter raises the sample rate, and -1 if it lowers it.
    _direction: int

    def __init__(
        self,
        pulse: RaisedCosine,
        oversampling: int = 4,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(None, precision, **kwargs)
        self.pulse = checks.instance("pulse", pulse, RaisedCosine, "a RaisedCosine")
        self.oversampling = checks.bounded("oversampling", oversampling, _OVERSAMPLING, 2)
        self._reach = pulse.span * self.oversampling
        taps = pulse.root(np.arange(-self._reach, self._reach + 1) / self.oversampling)
        self.taps = taps / np.sqrt(np.sum(taps**2) / self.oversampling)
        self.rate_change = Fraction(self.oversampling) ** self._direction
        self.memory = 2 * (pulse.span if self.rate_change > 1 else self._reach)


@register
class PulseShaper(_RootFilter):
    """The transmit filter: ``y(t) = Σ_n s[n] q(t - n)``, with q the root-raised-cosine pulse.

    Input: complex ``[..., T]``. Output: ``[..., (T + 2 span) oversampling]``, at the input's mean
    power. Sample n of the input appears at output index ``(n + span) oversampling``, where span is
    the span of ``pulse``.

    Args:
        pulse: A ``RaisedCosine``, the pulse of both filters together.
        oversampling: The number of output samples per input sample.
    """

    _direction = 1

    def on_stream(self, oversampling: int) -> StreamStage:
        """Each input sample gives ``oversampling`` output samples, as in a direct call."""

        def run(x: tf.Tensor, first: int, outputs: range) -> tf.Tensor:
            return self(x)[..., self.memory * self.oversampling :][..., : len(outputs)]

        return StreamStage(run, self.memory, 0, self.rate_change)

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """Interpolate."""
        length = x.shape[-1] * self.oversampling
        spaced = pad_last_axis(x[..., None], after=self.oversampling - 1)
        spaced = tf.reshape(spaced, [-1, length])
        return filtered(spaced, self.taps, 0, length + 2 * self._reach)


@register
class MatchedFilter(_RootFilter):
    """The receive filter and the sampler, which undo a ``PulseShaper`` of the same arguments.

    Both filters are cut to the pulse's span. This leaves some intersymbol interference, which
    decreases as the span and the roll-off grow.
    """

    _direction = -1

    def on_stream(self, oversampling: int) -> StreamStage:
        """An output sample comes when the filter has all its input samples."""
        factor = self.oversampling

        def run(x: tf.Tensor, first: int, outputs: range) -> tf.Tensor:
            x = x[..., outputs[0] * factor - self.memory - first :]
            return self(pad_last_axis(x, after=factor)[..., : self.memory + len(outputs) * factor])

        return StreamStage(run, self.memory, self.memory, self.rate_change)

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """Filter and sample."""
        length = x.shape[-1] - 2 * self._reach
        if length <= 0 or length % self.oversampling:
            raise ValueError(
                f"x has {x.shape[-1]} samples. Pass the output of a PulseShaper of the same "
                "arguments."
            )
        fine = filtered(x, self.taps / self.oversampling, 2 * self._reach, length)
        return fine[..., :: self.oversampling]
