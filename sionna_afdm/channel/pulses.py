"""The pulse that turns paths with fractional delays into taps at the sample rate."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.core import Description, checks, limits, register


def sinc(t: Any) -> Any:
    """``sin(πt) / (πt)``, of a tensor or an array. Its gradient is finite at 0 too."""
    if not tf.is_tensor(t):
        return np.sinc(t)
    is_tiny = tf.abs(t) < 1e-4
    angle = math.pi * tf.where(is_tiny, tf.ones_like(t), t)
    return tf.where(is_tiny, 1 - (math.pi * t) ** 2 / 6, tf.sin(angle) / angle)


@register
class RaisedCosine(Description):
    """The raised-cosine pulse: the combined response of the transmit and receive filters.

    ``p(t) = sinc(t) cos(πβt) / (1 - (2βt)²)``, with the time t in samples. Call the object to get
    p(t).

    Args:
        rolloff: The roll-off factor β, from 0 to 1. With 0 the pulse is a truncated sinc.
        span: Half the pulse's length, in samples. The pulse is zero for ``|t| > span``, so it adds
            ``2 span`` taps to a channel.

    >>> afdm.RaisedCosine(0.5, 4)([0, 0.5, 1]).round(3)
    array([1. , 0.6, 0. ])
    """

    def __init__(self, rolloff: float, span: int) -> None:
        self.rolloff = checks.real("rolloff", rolloff, 0)
        if self.rolloff > 1:
            raise ValueError(
                f"rolloff is {self.rolloff:g}. Give a fraction from 0 to 1, not percent."
            )
        self.span = checks.bounded("span (in samples)", span, limits.TAPS)

    def __call__(self, t: Any) -> Any:
        """p(t), for a tensor or anything that NumPy can convert to an array."""
        t = t if tf.is_tensor(t) else np.asarray(t, float)
        # As a sum of two sincs, the taper has no singularity at 2βt = 1.
        taper = math.pi / 4 * (sinc(self.rolloff * t + 0.5) + sinc(self.rolloff * t - 0.5))
        inside = abs(t) <= self.span
        return sinc(t) * taper * (tf.cast(inside, t.dtype) if tf.is_tensor(t) else inside)

    def root(self, t: Any) -> np.ndarray:
        """The transmit or receive filter alone: the root-raised cosine, cut to the same span."""
        t, beta = np.asarray(t, float), self.rolloff
        flanks = sum(np.sinc(beta * t + x) * np.cos(np.pi * (t + x)) for x in (0.25, -0.25))
        return ((1 - beta) * np.sinc((1 - beta) * t) + beta * flanks) * (abs(t) <= self.span)


def check_pulse(pulse: Any) -> RaisedCosine | None:
    """Return ``pulse``, checked to be a ``RaisedCosine`` or ``None``."""
    return (
        pulse if pulse is None else checks.instance("pulse", pulse, RaisedCosine, "a RaisedCosine")
    )
