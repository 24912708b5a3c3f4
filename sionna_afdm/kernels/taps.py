"""The taps of a batch of channels: a dense tensor, a compact form, or both.

The taps are by far the largest tensor of a link. So a link keeps only their compact form, which the
kernels can read, and forms the dense tensor only on request. Gradients flow to the dense tensor if
there is one, and otherwise to the compact form.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.core import Size, pad_last_axis, reshape, sizes
from sionna_afdm.kernels.compact_taps import (
    BasisCoefficients,
    BatchChange,
    PathParameters,
    pad_rows,
)
from sionna_afdm.kernels.dispatch import CompactOperand, Expansion, run
from sionna_afdm.kernels.portable.numbers import abs2, real_product, scale

#: An FFT costs as much as about this many taps. ``channel_plan.h`` has the same number.
_TAPS_PER_FFT = 4
_ROWS_FOR_POWER = 4
#: With more basis terms, it is faster to store the taps of a short frame than to form them again.
MOST_TERMS_IN_CACHE = 32


def _total_by_frame(x: tf.Tensor) -> tf.Tensor:
    return tf.stop_gradient(tf.reduce_sum(x, list(range(1, x.shape.rank))))


@dataclasses.dataclass(frozen=True, eq=False)
class Taps(CompactOperand):
    """Taps ``[..., T, Q+1]``.

    Public layers pass ``h`` to each other as a tensor. ``to_tensor`` stores the compact form on
    that tensor, and ``of`` reads it back. Tensors never change, so the two cannot disagree, and a
    tensor that is computed from ``h`` has no compact form.
    """

    tensor: tf.Tensor | None
    compact: PathParameters | BasisCoefficients | None = None

    @classmethod
    def of(cls, h: "Taps | tf.Tensor") -> "Taps":
        """The taps that a layer was given."""
        return h if isinstance(h, Taps) else cls(h, getattr(h, "afdm_compact_form", None))

    def to_tensor(self) -> tf.Tensor:
        """The tensor that a public layer returns."""
        dense = self.dense
        if self.compact is not None:
            dense.afdm_compact_form = self.compact
        return dense

    @property
    def operands(self) -> list[tf.Tensor]:
        """The tensors that a native kernel reads. The taps are linear in the first tensor."""
        return self.compact.operands if self.compact else [self.tensor]

    @property
    def expansion(self) -> Expansion | None:
        """How the operands give the dense tensor, or ``None`` without a compact form."""
        return self.compact.expansion if self.compact else None

    @property
    def dtype(self) -> tf.DType:
        """The complex type."""
        return self._first.dtype

    @property
    def _first(self) -> tf.Tensor:
        return self.compact[0] if self.compact else self.tensor

    @property
    def batch_shape(self) -> list[Size]:
        """The leading axes, with a tensor for each size that is not known yet."""
        return sizes(self._first)[: -1 if isinstance(self.compact, PathParameters) else -2]

    @property
    def shape(self) -> tf.TensorShape:
        """The shape of the dense tensor."""
        if self.compact is None or self.tensor is not None:
            return self.dense.shape
        rank = -1 if isinstance(self.compact, PathParameters) else -2
        return self._first.shape[:rank].concatenate(self.compact.item_shape)

    @property
    def dense(self) -> tf.Tensor:
        """The dense tensor.

        In a graph it is formed again on each use, because it may first be used inside a loop.
        """
        if self.tensor is not None:
            return self.tensor
        return self._formed_once if tf.executing_eagerly() else self._form()

    @functools.cached_property
    def _formed_once(self) -> tf.Tensor:
        return self._form()

    def _form(self) -> tf.Tensor:
        pairs, item = self.merge_pairs(), self.shape.as_list()[-2:]
        assert pairs.expansion is not None
        function, _, options = pairs.expansion
        (h,) = run(function, pairs.operands, [(item, self.dtype)], **dict(options))
        return tf.ensure_shape(reshape(h, [*self.batch_shape, *item]), self.shape)

    @property
    def suits_fft(self) -> bool:
        """Whether FFTs are the faster way: the basis has few terms compared with the taps."""
        form = self.compact
        if not isinstance(form, BasisCoefficients):
            return False
        return bool(_TAPS_PER_FFT * form.basis.shape[1] <= form.item_shape[1])

    def _only_expansion(self) -> BasisCoefficients | None:
        """The basis form without row scales, unless gradients must flow to a dense tensor."""
        form = self.compact if self.tensor is None else None
        return form if isinstance(form, BasisCoefficients) and form.row_scales is None else None

    def _changed(
        self,
        change: Callable[[tf.Tensor], tf.Tensor],
        compact: PathParameters | BasisCoefficients | None,
    ) -> "Taps":
        return Taps(None if self.tensor is None else change(self.tensor), compact)

    def rebatch(self, change: BatchChange) -> "Taps":
        """The same taps, with ``change`` applied to their leading axes."""
        return self._changed(lambda h: change(h, 2), self.compact and self.compact.rebatch(change))

    def tensors(self) -> list[tf.Tensor]:
        """The stored tensors that have the batch axes."""
        found: list[tf.Tensor] = []
        self.rebatch(lambda x, _: found.append(x))
        return found

    def with_tensors(self, tensors: Iterable[tf.Tensor]) -> "Taps":
        """The same kind of taps, with these ``tensors`` in place of those of ``self.tensors()``."""
        others = iter(tensors)
        return self.rebatch(lambda *_: next(others))

    def smallest(self) -> "Taps":
        """The taps without their dense tensor, if they have a compact form."""
        return Taps(None, self.compact) if self.compact else self

    def split_pairs(self, antennas: Sequence[int]) -> "Taps":
        """``[B rx tx, T, Q+1]`` as ``[B, rx, tx, T, Q+1]``, for the ``antennas`` (rx, tx)."""
        return self.rebatch(lambda x, rank: reshape(x, [-1, *antennas, *x.shape[-rank:]]))

    def merge_pairs(self) -> "Taps":
        """The taps with all leading axes merged into one."""
        return self.split_pairs(())

    def scale(self, factors: tf.Tensor) -> "Taps":
        """Taps ``[B, T, Q+1]`` times complex ``factors``, ``[B]`` or ``[1]``."""
        compact = self.compact and self.compact.scale(factors)
        return self._changed(lambda h: h * factors[:, None, None], compact)

    def scale_rows(self, scales: tf.Tensor) -> "Taps":
        """The taps times real ``scales [..., T, 1]``, which all transmit antennas share."""
        if (form := self.compact) is None or form.row_scales is not None:
            return Taps(scale(self.dense, scales))
        row_scales = tf.broadcast_to(scales, [*self.batch_shape, *scales.shape[-2:]])
        row_scales = tf.ensure_shape(row_scales, [*self.shape[:-1], 1])
        return self._changed(lambda h: scale(h, scales), form._replace(row_scales=row_scales))

    def start_earlier(self, count: int) -> "Taps":
        """The taps with ``count`` more rows before the first.

        The new rows hold any finite values.
        """
        compact = self.compact and self.compact.start_earlier(count)
        return self._changed(lambda h: pad_rows(h, count), compact)

    def take_rows(self, indices: np.ndarray) -> "Taps":
        """The taps at the samples with these ``indices``.

        An index beyond the taps gives any finite values.
        """
        within = np.clip(indices, 0, self.shape[-2] - 1)
        compact = self.compact and self.compact.take_rows(indices)
        return self._changed(lambda h: tf.gather(h, within, axis=-2), compact)

    def multiply_rows(self, rows: np.ndarray, factors: tf.Tensor, period: int) -> "Taps":
        """The taps, with these few ``rows`` of each period times ``factors [rows, Q+1]``."""
        samples, count = self.shape[-2], self.shape[-2] // period
        table = 1 + tf.scatter_nd(rows[:, None], factors - 1, [period, self.shape[-1]])
        if isinstance(self.compact, PathParameters) and self.tensor is None:
            return Taps(None, self.compact.multiply_rows(table))
        form = self._only_expansion()
        if form is None or form.basis.shape[1] + count * len(rows) > MOST_TERMS_IN_CACHE:
            return Taps(self.dense * tf.tile(table, [count, 1]))
        # Each row's change becomes a term of the expansion.
        rows = (np.arange(0, samples, period)[:, None] + rows).ravel()
        changes = self.take_rows(rows).dense * tf.tile(factors - 1, [count, 1])
        units = tf.one_hot(rows, samples, axis=0, dtype=form.basis.dtype)
        coefficients = tf.concat([form.coefficients, changes], -2)
        return Taps(None, BasisCoefficients(coefficients, None, tf.concat([form.basis, units], 1)))

    def astype(self, dtype: tf.DType) -> "Taps":
        """The taps, cast to the precision of this complex type."""

        def cast(x: Any) -> Any:
            if not tf.is_tensor(x) or x.dtype.is_integer:
                return x
            return tf.cast(x, dtype if x.dtype.is_complex else dtype.real_dtype)

        if dtype == self.dtype:
            return self
        return self._changed(cast, tf.nest.map_structure(cast, self.compact))

    @staticmethod
    def concatenate(chunks: Sequence["Taps"]) -> "Taps":
        """Join draws ``[B, T, Q+1]`` of one channel model along the batch axis."""
        form = chunks[0].compact
        delays = {getattr(x.compact, "delays", None) for x in chunks}
        if form is None or len(delays) > 1 or any(x.tensor is not None for x in chunks):
            return Taps(tf.concat([x.dense for x in chunks], 0))
        columns = zip(*(x.tensors() for x in chunks), strict=True)
        return chunks[0].with_tensors(tf.concat(column, 0) for column in columns)

    def _of_filled_taps(self, function: Callable[[tf.Tensor], tf.Tensor]) -> tf.Tensor:
        """``function(h)``, for a function that treats each tap separately.

        Taps without a path are not formed.
        """
        if not isinstance(self.compact, PathParameters) or self.tensor is not None:
            return function(self.dense)
        filled, ranks = np.unique(self.compact.delays, return_inverse=True)
        result = function(Taps(None, self.compact._replace(delays=tuple(ranks.tolist()))).dense)
        places = np.zeros(self.shape[-1], np.int32)
        places[filled] = 1 + np.arange(len(filled))
        return tf.gather(pad_last_axis(result, before=1), places, axis=-1)

    def weighted_sums(self, weights: np.ndarray) -> tf.Tensor:
        """``Σ_n weights[j, n] h[n, l]``, as ``[B, J, Q+1]``, for taps ``[B, T, Q+1]``."""

        def over_rows(x: tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
            return tf.linalg.matrix_transpose(real_product(tf.linalg.matrix_transpose(x), matrix))

        matrix = tf.constant(weights.T, self.dtype.real_dtype)
        if form := self._only_expansion():
            return over_rows(form.coefficients, tf.matmul(form.basis, matrix, transpose_a=True))
        return self._of_filled_taps(lambda h: over_rows(h, matrix))

    def tap_energies(self, weights: np.ndarray) -> tf.Tensor:
        """``Σ_n weights[n] |h[n, l]|²``, as ``[B, Q+1]``, for taps ``[B, T, Q+1]``."""
        column = tf.constant(weights[:, None], self.dtype.real_dtype)
        if (form := self._only_expansion()) is None:
            return self._of_filled_taps(lambda h: tf.reduce_sum(abs2(h) * column, 1))
        by_tap = tf.linalg.matrix_transpose(form.coefficients)
        gram = tf.matmul(form.basis, form.basis * column, transpose_a=True)
        return tf.reduce_sum(tf.math.real(real_product(by_tap, gram) * tf.math.conj(by_tap)), 2)

    def moments(self, starts: np.ndarray, count: int) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and variance ``[B, Q+1]`` of tap l, over ``count`` rows from ``starts[l]``."""
        if not self.suits_fft or (form := self._only_expansion()) is None:
            time = np.arange(self.shape[1])[:, None] - starts
            weights = tf.constant(((time >= 0) & (time < count)) / count, self.dtype.real_dtype)
            mean = tf.reduce_sum(scale(self.dense, weights), 1)
            return mean, tf.reduce_sum(abs2(self.dense - mean[:, None]) * weights, 1)

        def means(x: tf.Tensor) -> tf.Tensor:
            sums = tf.cumsum(tf.concat([0 * x[:1], x], 0))
            return (tf.gather(sums, starts + count) - tf.gather(sums, starts)) / count

        # The variance is a small difference, so it needs double precision.
        basis = tf.cast(form.basis, tf.float64)
        first, second = means(basis), means(basis[:, :, None] * basis[:, None])
        covariance = tf.cast(second - first[:, :, None] * first[:, None], tf.complex128)
        c = tf.cast(tf.linalg.matrix_transpose(form.coefficients), tf.complex128)
        variance = tf.reduce_sum(tf.math.conj(c)[..., None] * covariance * c[..., None, :], [2, 3])
        mean = tf.cast(tf.reduce_sum(scale(c, first), 2), self.dtype)
        return mean, tf.nn.relu(tf.cast(tf.math.real(variance), self.dtype.real_dtype))

    def sampled_power(self) -> tf.Tensor:
        """The power that each frame receives from unit symbols, as the mean of a few rows.

        It is ``[B]``, for taps ``[B, ..., T, Q+1]``, and is summed over the antennas. It has no
        gradient.
        """
        step = -(-self.shape[-2] // _ROWS_FOR_POWER)
        rows = self.smallest().take_rows(np.arange(0, self.shape[-2], step)).dense
        return _total_by_frame(abs2(rows)) / rows.shape[-2]

    def rough_power(self) -> tf.Tensor:
        """About the ``sampled_power``. A compact form gives it without forming any row."""
        form = self.compact
        if isinstance(form, PathParameters):
            return _total_by_frame(abs2(form.gains))
        if isinstance(form, BasisCoefficients):
            of_terms = tf.reduce_mean(form.basis**2, 0)[:, None]
            return _total_by_frame(abs2(form.coefficients) * of_terms)
        return self.sampled_power()

    def energy(self) -> tf.Tensor:
        """``Σ |h|²`` for each frame of taps ``[B, T, Q+1]``."""
        return tf.reduce_sum(self.tap_energies(np.ones(self.shape[-2])), 1)
