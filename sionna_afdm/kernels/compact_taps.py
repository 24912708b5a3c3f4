"""The two compact forms of taps: the parameters of paths, and coefficients in a basis."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.core import small_constant
from sionna_afdm.kernels.dispatch import Expansion
from sionna_afdm.kernels.portable import channel
from sionna_afdm.kernels.portable.numbers import phasor

#: ``change(x, k)`` alters the leading axes of a tensor, and leaves its last k axes alone.
BatchChange = Callable[[tf.Tensor, int], tf.Tensor]


def _of_scales(
    scales: tf.Tensor | None, change: Callable[[tf.Tensor], tf.Tensor]
) -> tf.Tensor | None:
    return None if scales is None else change(scales)


class PathParameters(NamedTuple):
    """Taps as P paths, whose ``delays`` are integers, in samples.

    ``gains`` and ``frequencies`` are ``[..., P]``, and the frequencies are in cycles per sample.
    ``row_scales`` is as in ``BasisCoefficients``. Row n belongs to the time n, or to ``times[n]``.
    With ``times``, the complex ``factors [period, P]`` multiply the rows, and repeat along them.
    Paths that share a delay have the same factors.
    """

    gains: tf.Tensor
    frequencies: tf.Tensor
    delays: tuple[int, ...]
    samples: int
    row_scales: tf.Tensor | None = None
    times: tf.Tensor | None = None
    factors: tf.Tensor | None = None

    @property
    def item_shape(self) -> tuple[int, int]:
        """The shape (T, Q + 1) of one channel's taps."""
        return self.samples, max(self.delays) + 1

    @property
    def operands(self) -> list[tf.Tensor]:
        """The tensors that a kernel reads."""
        of_rows = [x for x in (self.row_scales, self.times, self.factors) if x is not None]
        return [self.gains, *of_rows, self.frequencies, small_constant(self.delays, tf.int32)]

    @property
    def expansion(self) -> Expansion:
        """How the dense tensor of taps is computed from the operands."""
        options = (("samples", self.samples), ("taps", self.item_shape[1]))
        return Expansion(channel.path_taps, len(self.operands), options)

    def rebatch(self, change: BatchChange) -> "PathParameters":
        """The same taps, with ``change`` applied to their leading axes."""
        gains, frequencies = change(self.gains, 1), change(self.frequencies, 1)
        scales = _of_scales(self.row_scales, lambda x: change(x, 2))
        return self._replace(gains=gains, frequencies=frequencies, row_scales=scales)

    def scale(self, factors: tf.Tensor) -> "PathParameters":
        """The taps times one factor per channel."""
        return self._replace(gains=self.gains * factors[:, None])

    def start_earlier(self, count: int) -> "PathParameters":
        """The taps with ``count`` more rows before the first row."""
        return self.take_rows(np.arange(-count, self.samples))

    def take_rows(self, indices: np.ndarray) -> "PathParameters":
        """The rows with these ``indices``. An index beyond the taps gives any finite values."""
        within = np.clip(indices, 0, self.samples - 1)
        scales = _of_scales(self.row_scales, lambda x: tf.gather(x, within, axis=-2))
        form = self._replace(samples=len(indices), row_scales=scales)
        if self.times is not None and self.factors is not None:
            period = self.factors.shape[0]
            factors = self.factors if period == 1 else tf.gather(self.factors, within % period)
            return form._replace(times=tf.gather(self.times, within), factors=factors)
        if np.any(np.diff(indices) != 1):
            return form.at_times(indices)
        turns = self.frequencies * -int(indices[0])
        return form._replace(gains=self.gains * phasor(turns)) if indices[0] else form

    def at_times(self, times: np.ndarray) -> "PathParameters":
        """The same paths, whose rows belong to these ``times``."""
        ones = tf.ones([1, len(self.delays)], self.gains.dtype)
        return self._replace(times=tf.constant(times, tf.int32), factors=ones)

    def multiply_rows(self, factors: tf.Tensor) -> "PathParameters":
        """The taps times ``factors [period, Q+1]``, which repeat along the rows."""
        if self.factors is None:
            return self.at_times(np.arange(self.samples)).multiply_rows(factors)
        tables = [self.factors, tf.gather(factors, self.delays, axis=1)]
        if self.factors.shape[0] > 1:
            tables = [tf.tile(x, [self.samples // x.shape[0], 1]) for x in tables]
        return self._replace(factors=tables[0] * tables[1])


class BasisCoefficients(NamedTuple):
    """Taps as ``h = row_scales (basis @ coefficients)``.

    ``row_scales`` is ``[..., T, 1]``, ``basis`` is ``[T, K]``, and ``coefficients`` is
    ``[..., K, Q+1]``. The scales are optional, and are the same for all transmit antennas.
    """

    coefficients: tf.Tensor
    row_scales: tf.Tensor | None
    basis: tf.Tensor

    @property
    def item_shape(self) -> tuple[int, int]:
        """The shape (T, Q + 1) of one channel's taps."""
        return self.basis.shape[0], self.coefficients.shape[-1]

    @property
    def operands(self) -> list[tf.Tensor]:
        """The tensors that a kernel reads."""
        return [x for x in self if x is not None]

    @property
    def expansion(self) -> Expansion:
        """How the dense tensor of taps is computed from the operands."""
        return Expansion(
            channel.expand_taps, len(self.operands), (("samples", self.item_shape[0]),)
        )

    def rebatch(self, change: BatchChange) -> "BasisCoefficients":
        """The same taps, with ``change`` applied to their leading axes."""
        scales = _of_scales(self.row_scales, lambda x: change(x, 2))
        return self._replace(coefficients=change(self.coefficients, 2), row_scales=scales)

    def scale(self, factors: tf.Tensor) -> "BasisCoefficients":
        """The taps times one factor per channel."""
        return self._replace(coefficients=self.coefficients * factors[:, None, None])

    def start_earlier(self, count: int) -> "BasisCoefficients":
        """The taps with ``count`` more rows before the first row."""
        scales = _of_scales(self.row_scales, lambda x: pad_rows(x, count))
        return self._replace(row_scales=scales, basis=pad_rows(self.basis, count))

    def take_rows(self, indices: np.ndarray) -> "BasisCoefficients":
        """The rows with these ``indices``. An index beyond the taps gives the nearest row."""
        within = np.clip(indices, 0, self.item_shape[0] - 1)
        scales = _of_scales(self.row_scales, lambda x: tf.gather(x, within, axis=-2))
        return self._replace(row_scales=scales, basis=tf.gather(self.basis, within))


def pad_rows(x: tf.Tensor, count: int) -> tf.Tensor:
    """Put ``count`` rows of zeros before the rows of ``x [..., T, width]``."""
    return tf.pad(x, [(0, 0)] * (x.shape.rank - 2) + [(count, 0), (0, 0)])
