"""Moves a solver from single to double precision where the noise is too weak for single.

``Ψ = Hᴴ H + no I`` squares the channel, so in single precision its rounding errors hide any noise
that is more than about 55 dB below the signal. The samples and the taps themselves are good to over
110 dB. So only the solver needs double precision, and only for a batch with such a frame.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import tensorflow as tf

from sionna_afdm.kernels.portable.numbers import tiny
from sionna_afdm.kernels.taps import Taps

_SINGLE_EPSILON = float(np.finfo(np.float32).eps)
#: Single precision serves down to this ratio of the noise to the channel's power, which is -51 dB.
_LEAST_FOR_SINGLE = 64 * _SINGLE_EPSILON
#: The rounding errors of the inputs are noise too. This is their share of the channel's power.
_ROUNDING_NOISE = {
    tf.float32: (16 * _SINGLE_EPSILON) ** 2,
    tf.float64: 16 * float(np.finfo(np.float64).eps),
}
Result = TypeVar("Result")


def _cast(values: Result, dtype: tf.DType) -> Result:
    """A nest, with its real and complex tensors in the precision of the complex ``dtype``."""

    def cast(x: object) -> object:
        if isinstance(x, Taps):
            return x.astype(dtype)
        if not isinstance(x, tf.Tensor) or x.dtype.is_integer:
            return x
        return tf.cast(x, dtype if x.dtype.is_complex else dtype.real_dtype)

    return tf.nest.map_structure(cast, values)


def resolved_noise(h: Taps, no: tf.Tensor) -> tf.Tensor:
    """``no [B]``, or the level of the rounding errors if that is higher."""
    return tf.maximum(no, _ROUNDING_NOISE[no.dtype] * h.rough_power())


def factorable_noise(h: Taps, no: tf.Tensor) -> tf.Tensor:
    """``no [B]``, raised if needed to a level at which its own precision can factor Ψ."""
    return tf.maximum(no, _LEAST_FOR_SINGLE * h.rough_power()) if no.dtype == tf.float32 else no


def with_enough_precision(
    function: Callable[..., Result], h: Taps, no: tf.Tensor, *others: object, margin: float = 1.0
) -> Result:
    """``function(h, no, *others)``, in double precision if ``no [B]`` is too weak for single.

    The results have the precision of the arguments in either case. A function whose rounding errors
    are larger than those of a band solver gives their ratio as ``margin``.
    """
    if no.dtype == tf.float64:
        return function(h, no, *others)

    def in_double() -> Result:
        least = tf.maximum(resolved_noise(h, no), tiny(tf.float32))  # Gradients must fit single.
        arguments = _cast((h, least, *others), tf.complex128)
        return _cast(function(*arguments), tf.complex64)

    is_too_weak = tf.reduce_any(no < margin * _LEAST_FOR_SINGLE * h.rough_power())
    return tf.cond(is_too_weak, in_double, lambda: function(h, no, *others))
