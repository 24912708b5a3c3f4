"""Sionna's constellations, in the forms that the kernels take, and one that can be trained."""

import functools
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation, pam

from sionna_afdm import kernels
from sionna_afdm.core import Batch, as_tensor, checks, register
from sionna_afdm.core.saving import Configurable

#: The three ways to tell a part which symbols are sent.
SYMBOL_ARGUMENTS = (
    ("constellation_type", "num_bits_per_symbol"),
    ("constellation",),
    ("modulation",),
)


@register
class TrainableConstellation(Configurable, Constellation):
    """A Sionna ``Constellation`` with trainable points, which stay centred and at unit energy.

    The weights are real, because Keras's optimizers do not handle complex ones. Give the same
    object to the mapper, the demapper and any receiver that takes a constellation.

    Args:
        points: The 2^m starting points. Each carries m bits. Point i carries the binary digits of
            i, most significant bit first.
        precision: ``"single"`` or ``"double"``.
        trainable: ``False`` freezes the points. You can also set this attribute later.

    >>> from sionna.phy.mapping import qam
    >>> afdm.Mapper(constellation=afdm.TrainableConstellation(qam(4))).count_params()
    32
    """

    def __init__(self, points: Any, precision: str | None = None, trainable: bool = True) -> None:
        points = checks.vector("points", points, dtype=complex)
        if len(points) < 2 or len(points).bit_count() != 1:
            raise ValueError(f"there are {len(points)} points. Give 2, 4, 8, 16, ... of them.")
        bits = len(points).bit_length() - 1
        Constellation.__init__(
            self, "custom", bits, points, normalize=True, center=True, precision=precision
        )
        self.trainable = trainable

    @property
    def trainable(self) -> bool:
        """Whether the points are trainable weights."""
        return self._trainable

    @trainable.setter
    def trainable(self, value: bool) -> None:
        self._trainable = self._parts.trainable = checks.flag("trainable", value)

    @property
    def points(self) -> tf.Tensor:
        """The points, centred and normalised, so that Sionna's own ``Demapper`` agrees too."""
        centred = self._parts - tf.reduce_mean(self._parts, 1, keepdims=True)
        parts = centred * tf.math.rsqrt(2 * tf.reduce_mean(tf.square(centred)))
        return tf.complex(parts[0], parts[1])

    @points.setter
    def points(self, value: Any) -> None:
        parts = np.array([np.real(value), np.imag(value)], self.rdtype.as_numpy_dtype)
        if hasattr(self, "_parts"):
            self._parts.assign(parts)
        else:
            self._parts: Any = keras.Variable(
                parts, dtype=parts.dtype.name, autocast=False, name="points"
            )


def resolve_constellation(
    kind: str | None, bits: int | None, constellation: Constellation | None, precision: str
) -> Constellation:
    """The constellation that the arguments of Sionna's ``Mapper`` describe."""
    if constellation is not None:
        checks.instance("constellation", constellation, Constellation, "a Sionna Constellation")
        if bits not in (None, constellation.num_bits_per_symbol):
            raise ValueError(
                f"num_bits_per_symbol is {bits}, but the constellation carries "
                f"{constellation.num_bits_per_symbol}. Give only the constellation."
            )
        return constellation
    kind = checks.choice("constellation_type (without a constellation)", kind, ("qam", "pam"))
    bits = checks.bits_per_symbol(bits)
    if kind == "qam" and bits % 2:
        raise checks.ArgumentError(
            f"square QAM needs an even num_bits_per_symbol, not {bits}. Use {bits + 1}. BPSK is "
            "'pam' with 1 bit. For anything else, give a custom constellation.",
            "num_bits_per_symbol",
        )
    return Constellation(kind, bits, precision=precision)


def default_constellation(
    bits: int | None, constellation: Constellation | None, precision: str
) -> Constellation:
    """``constellation``, or BPSK for one bit and square QAM for more."""
    return resolve_constellation("pam" if bits == 1 else "qam", bits, constellation, precision)


@functools.cache
def _levels(bits: int, axes: int) -> tuple[float, ...]:
    return tuple((pam(bits, precision="double").real / np.sqrt(axes)).tolist())


def points_of(constellation: Constellation, dtype: tf.DType) -> tf.Tensor:
    """The points that a mapper sends: after any centring and normalisation."""
    return as_tensor(constellation.call(), dtype)


def points_and_axes(constellation: Constellation, dtype: tf.DType) -> tuple[tf.Tensor, int]:
    """The constellation in the form that the kernels take.

    For PAM or QAM, this is the real levels and the number of axes (1 or 2). For a custom
    constellation, it is the complex points and 0.
    """
    if constellation.constellation_type == "custom":
        return points_of(constellation, dtype), 0
    axes = 2 if constellation.constellation_type == "qam" else 1
    levels = _levels(constellation.num_bits_per_symbol // axes, axes)
    return kernels.small_constant(levels, dtype.real_dtype), axes


def excess_amplitude(constellation: Constellation, dtype: tf.DType) -> tf.Tensor | None:
    """The RMS amplitude of the points, or ``None`` if it is 1 and cannot change."""
    if constellation.constellation_type != "custom" or constellation.normalize:
        return None
    if not isinstance(constellation.points, tf.Variable):
        with tf.init_scope():
            if abs(np.mean(np.abs(constellation()) ** 2) - 1) < 1e-4:
                return None
    return tf.sqrt(tf.reduce_mean(kernels.abs2(points_of(constellation, dtype))))


def soft_symbols(
    constellation: Constellation, x: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None = None
) -> tuple[tf.Tensor, tf.Tensor]:
    """The posterior mean and variance of the symbols, with priors ``[symbols, m]``."""
    symbols = Batch(x, 0)
    flat = symbols.flatten(x, 0), symbols.flatten(no_eff, 0)
    mean, variance = kernels.moments(*flat, prior, *points_and_axes(constellation, x.dtype))
    return symbols.restore(mean), symbols.restore(variance)
