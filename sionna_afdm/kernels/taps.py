"""The taps of a batch of channels: a dense tensor, and any compact form that it was made from.

Taps are by far the largest tensor of a link, and forming them in cache is faster than reading them
back. So a native kernel takes the compact form if there is one, and XLA drops the dense tensor if
nothing else uses it. Gradients always flow to the dense tensor.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import tensorflow as tf

from sionna_afdm.core.tensors import reshape
from sionna_afdm.kernels.portable.numbers import abs2, real_product, scale

#: ``change(x, k)`` alters the leading axes of a tensor, and leaves its last k axes alone.
BatchChange = Callable[[tf.Tensor, int], tf.Tensor]


class PathParameters(NamedTuple):
    """Gains and frequencies ``[..., P]``, in turns a sample, of paths at whole ``delays [P]``."""

    gains: tf.Tensor
    frequencies: tf.Tensor
    delays: tf.Tensor

    def rebatch(self, change: BatchChange) -> "PathParameters":
        """With other leading axes."""
        return self._replace(gains=change(self.gains, 1), frequencies=change(self.frequencies, 1))

    def scale(self, factors: tf.Tensor) -> "PathParameters":
        """Times one factor a channel."""
        return self._replace(gains=self.gains * factors[:, None])


class BasisCoefficients(NamedTuple):
    """``h = row_scales (basis @ coefficients)``, of shapes ``[..., T, 1]``, ``[T, K]`` and
    ``[..., K, Q+1]``. The scales are optional."""

    coefficients: tf.Tensor
    row_scales: tf.Tensor | None
    basis: tf.Tensor

    def rebatch(self, change: BatchChange) -> "BasisCoefficients":
        """With other leading axes."""
        scales = None if self.row_scales is None else change(self.row_scales, 2)
        return self._replace(coefficients=change(self.coefficients, 2), row_scales=scales)

    def scale(self, factors: tf.Tensor) -> "BasisCoefficients":
        """Times one factor a channel."""
        return self._replace(coefficients=self.coefficients * factors[:, None, None])


@dataclasses.dataclass(frozen=True, eq=False)
class Taps:
    """Taps ``[..., T, Q+1]``.

    Public layers pass ``h`` to each other as a tensor. ``to_tensor`` stores the compact form on
    that tensor, and ``of`` reads it back. Tensors never change, so the two cannot disagree, and a
    tensor that is computed from ``h`` has no compact form.
    """

    dense: tf.Tensor
    compact: PathParameters | BasisCoefficients | None = None

    @classmethod
    def of(cls, h: tf.Tensor) -> "Taps":
        """The taps that a public layer was given."""
        return cls(h, getattr(h, "afdm_compact_form", None))

    def to_tensor(self) -> tf.Tensor:
        """The tensor that a public layer returns."""
        if self.compact is not None:
            self.dense.afdm_compact_form = self.compact
        return self.dense

    @property
    def operands(self) -> list[tf.Tensor]:
        """What a native kernel reads. The taps are linear in the first of them."""
        return [x for x in self.compact or [self.dense] if x is not None]

    def _plain_expansion(self) -> BasisCoefficients | None:
        form = self.compact
        return form if isinstance(form, BasisCoefficients) and form.row_scales is None else None

    def rebatch(self, change: BatchChange) -> "Taps":
        """With other leading axes."""
        return Taps(change(self.dense, 2), self.compact and self.compact.rebatch(change))

    def split_pairs(self, antennas: Sequence[int]) -> "Taps":
        """``[B rx tx, T, Q+1]`` as ``[B, rx, tx, T, Q+1]``, for the ``antennas`` (rx, tx)."""
        return self.rebatch(lambda x, rank: reshape(x, [-1, *antennas, *x.shape[-rank:]]))

    def merge_pairs(self) -> "Taps":
        """With one leading axis."""
        return self.split_pairs(())

    def scale(self, factors: tf.Tensor) -> "Taps":
        """Taps ``[B, T, Q+1]`` times complex ``factors``, ``[B]`` or ``[1]``."""
        compact = self.compact and self.compact.scale(factors)
        return Taps(self.dense * factors[:, None, None], compact)

    def scale_rows(self, scales: tf.Tensor) -> "Taps":
        """Times real ``scales [..., T, 1]``."""
        dense, form = scale(self.dense, scales), self._plain_expansion()
        if form is None:
            return Taps(dense)
        shape = tf.concat([tf.shape(form.coefficients)[:-2], scales.shape[-2:]], 0)
        row_scales = tf.ensure_shape(tf.broadcast_to(scales, shape), [*dense.shape[:-1], 1])
        return Taps(dense, form._replace(row_scales=row_scales))

    def energy(self) -> tf.Tensor:
        """``Σ |h|²`` for each frame of taps ``[B, T, Q+1]``."""
        form = self._plain_expansion()
        if form is None:
            return tf.reduce_sum(abs2(self.dense), [1, 2])
        by_tap = tf.linalg.matrix_transpose(form.coefficients)
        weighted = real_product(by_tap, tf.matmul(form.basis, form.basis, transpose_a=True))
        return tf.reduce_sum(tf.math.real(weighted * tf.math.conj(by_tap)), [1, 2])
