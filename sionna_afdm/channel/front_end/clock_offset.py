"""A converter whose sample clock runs at a slightly wrong rate."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.front_end.base import FrontEnd, StreamStage
from sionna_afdm.channel.front_end.filters import filtered
from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.core import as_tensor, checks, register

#: The interpolation is flat up to 0.45 times the sample rate.
_PULSE = RaisedCosine(0.1, 32)
#: Each tap is a polynomial of this degree in the time between two samples, as in Farrow's filter.
_DEGREE = 7
_MOST_PPM = 1e5


def _farrow_taps() -> np.ndarray:
    """``[degree + 1, 2 span]``: for each power of ``2 μ - 1``, the filter for the fraction μ."""
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    responses = _PULSE(np.arange(-_PULSE.span, _PULSE.span) + (nodes[:, None] + 1) / 2)
    return np.polynomial.polynomial.polyfit(nodes, responses, _DEGREE)


def _sampled(x: tf.Tensor, times: tf.Tensor) -> tf.Tensor:
    """The signal ``x [..., n]`` at ``times``, which count its samples. It is zero beyond them."""
    span, length = _PULSE.span, x.shape[-1]
    whole = tf.floor(times)
    places = tf.cast(tf.clip_by_value(whole + span, 0, length + 2 * span - 1), tf.int32)
    terms = filtered(x[..., None, :], _farrow_taps(), 0, length + 2 * span)
    terms = tf.unstack(tf.gather(terms, places, axis=-1), axis=-2)
    position = tf.cast(2 * (times - whole) - 1, x.dtype.real_dtype)
    y = terms.pop()
    while terms:
        y = kernels.scale(y, position) + terms.pop()
    return y


@register
class ClockOffset(FrontEnd):
    """Samples the signal at a slightly wrong rate: ``y[n] = x(n / (1 + ppm / 1e6))``.

    A fast clock returns more samples than it takes, and a slow clock fewer. The interpolation is
    accurate up to 0.45 times the sample rate, so oversample a signal that fills its band.

    In a link, the frames keep their length, and drift against the receiver's timing. The receiver
    synchronises to the start of each transmission, so the drift begins anew there.

    Args:
        ppm: How much too fast the clock runs, in parts per million.

    >>> afdm.ClockOffset(500)(tf.ones(10_000)).shape
    TensorShape([10005])
    """

    memory = 2 * _PULSE.span

    def __init__(self, ppm: float, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(None, precision, **kwargs)
        self.ppm = checks.real("ppm", ppm)
        if 0 < abs(self.ppm) < 1e-3 or abs(self.ppm) > _MOST_PPM:
            raise checks.ArgumentError(
                f"ppm is {self.ppm:g}. Give the clock's error in parts per million, from 0.001 to "
                f"{_MOST_PPM:,.0f}, with either sign. An error of 2e-5 is ppm=20.",
                "ppm",
            )
        self._rate = 1 + Fraction(repr(self.ppm)) / 10**6

    def on_stream(self, oversampling: int) -> StreamStage:
        """The stream is later by the samples for which the interpolation must wait."""

        def run(x: tf.Tensor, first: int, outputs: range) -> tf.Tensor:
            start = float(outputs[0] / self._rate - first - _PULSE.span)
            times = start + np.arange(len(outputs)) / float(self._rate)
            return _sampled(self._complex(x), tf.constant(times))

        return StreamStage(run, self.memory, _PULSE.span, self._rate)

    def apply(
        self,
        x: tf.Tensor,
        start: float | tf.Tensor | None = None,
        oversampling: int = 1,
        transmission_start: float | tf.Tensor = 0,
    ) -> tf.Tensor:
        """Resample. With a ``start``, as in a link, the output is as long as the input."""
        rate = float(self._rate)
        if start is None:
            return _sampled(
                x, tf.range(math.ceil(x.shape[-1] * self._rate), dtype=tf.float64) / rate
            )
        late = (as_tensor(start, tf.float64) - transmission_start) * (oversampling * (1 / rate - 1))
        return _sampled(x, late + tf.range(x.shape[-1], dtype=tf.float64) / rate)
