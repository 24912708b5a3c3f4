"""Maximum-likelihood detection by exhaustive search."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.core import checks, limits, register
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.equalization import alphabet
from sionna_afdm.receiver.equalization.detector import Detector, joint_symbols
from sionna_afdm.receiver.equalization.reception import Reception

_MAX_BITS = 20
#: Up to this many bits, one large matrix product is faster than splitting the frame into halves,
#: which needs many small products.
_UNSPLIT_BITS = 8
_METRICS_AT_ONCE = 2**22


def _digits(count: int, bits: int) -> np.ndarray:
    """All ``count``-digit numbers in base ``2^bits``, as rows of digits, in order."""
    return (np.arange(2 ** (count * bits))[:, None] >> bits * np.arange(count)[::-1]) % 2**bits


@register
class MLDetector(Detector):
    """Detect the bits by maximum likelihood (ML), with a search of all possible frames.

    The detector finds ``argmin_x ‖r - H Aᴴ x‖²`` over the M^N frames of N symbols from a
    constellation of M points. There may be at most 2^20 such frames. In a slot, this limit holds
    for each segment.

    Called ``(r, h, no)``, like the equalizers. It returns LLRs ``log P(1) / P(0)``, or the bits of
    the best frame, as ``[..., N m]`` or ``[..., tx, N m]``. Memory is bounded whatever the batch
    size.

    Args:
        frame: The frame. With pilots, only the data symbols are searched and returned.
        num_bits_per_symbol: The number m of bits per symbol. One bit is BPSK, and more are square
            QAM.
        use_tail: Also use the Q samples that fall in the zero padding. The letter does not.
        hard_out: Return bits instead of LLRs.
        demapping_method: ``"app"`` for exact LLRs, or ``"maxlog"``.
        constellation: Any other Sionna ``Constellation``.
        modulation: A ``Modulation``, in place of ``num_bits_per_symbol``. The search then covers
            only the frames that its groups can form.
    """

    searches_groups = takes_phases = True

    def __init__(
        self,
        frame: Frame,
        num_bits_per_symbol: int | None = None,
        use_tail: bool = True,
        *,
        hard_out: bool = False,
        demapping_method: str = "app",
        constellation: Constellation | None = None,
        precision: str | None = None,
        modulation: Modulation | None = None,
        **kwargs: Any,
    ) -> None:
        options = (constellation, use_tail, hard_out, demapping_method, precision, modulation)
        super().__init__(frame, num_bits_per_symbol, *options, **kwargs)
        is_apart = alphabet.groups_lie_in_blocks(modulation, frame)
        symbols = joint_symbols(frame) if is_apart else self.num_symbols
        if (bits := symbols * self.num_bits // self.num_symbols) > _MAX_BITS:
            raise checks.ArgumentError(
                f"ML would search 2^{bits} frames, and the limit is 2^{_MAX_BITS}. Use a "
                "smaller frame, KBestDetector or EPEqualizer (close to ML), or "
                "BandedMMSEEqualizer, or theory.matched_filter_ber for a lower bound.",
                "equalizer",
            )
        if modulation is not None:
            limit = limits.GROUP_BITS._replace(fix="Use smaller groups, or EPEqualizer.")
            limit.check("the number of bits in a group", modulation.bits_per_group, "equalizer")
        if modulation is not None and frame.num_data_symbols % modulation.group_size:
            raise checks.ArgumentError(
                f"ML needs whole groups, but {modulation.group_size} does not divide the frame's "
                f"{frame.num_data_symbols} data symbols. Use another frame, or EPEqualizer.",
                "equalizer",
            )

    def _groups(self) -> tf.Tensor:
        """All values of a group, ``[2^bits, symbols]``. A single point is a group of size 1."""
        modulation = self.modulation
        return self.points[:, None] if modulation is None else modulation.all_groups(self.rdtype)

    def _data_by_group(self, frame: Frame) -> np.ndarray:
        """The data's indices among the symbols of all streams, one group after another."""
        data = np.flatnonzero(frame.joint_data_mask).reshape(frame.num_streams, -1)
        if self.modulation is not None:
            data = data[:, self.modulation.group_positions(frame.num_data_symbols)]
        return data.ravel()

    def _scores(self, gram: tf.Tensor, matched: tf.Tensor) -> tf.Tensor:
        """``‖r‖² - ‖r - H_eff x‖²`` as ``[B, first half of x, second half of x]``.

        Only the cross term depends on both halves, and that term is one matrix product.
        """
        groups = tf.cast(self._groups(), gram.dtype)
        bits, size = groups.shape[0].bit_length() - 1, groups.shape[1]
        count = gram.shape[1] // size
        sizes = (count, 0) if count * bits <= _UNSPLIT_BITS else (count - count // 2, count // 2)
        halves = slice(sizes[0] * size), slice(sizes[0] * size, None)
        first, second = (
            tf.reshape(tf.gather(groups, _digits(n, bits)), [2 ** (n * bits), n * size])
            for n in sizes
        )

        def parts(z: tf.Tensor) -> tf.Tensor:
            return tf.concat([tf.math.real(z), tf.math.imag(z)], -1)

        def alone(x: tf.Tensor, half: slice) -> tf.Tensor:
            size = x.shape[1] ** 2
            products = tf.reshape(x[:, :, None] * tf.math.conj(x)[:, None], [-1, size])
            known = tf.concat([matched[:, half], tf.reshape(gram[:, half, half], [-1, size])], 1)
            return tf.matmul(
                parts(known), parts(tf.concat([2 * x, -products], 1)), transpose_b=True
            )

        metrics = alone(first, halves[0])[:, :, None]
        if not sizes[1]:
            return metrics
        coupled = tf.einsum("bij,cj->bci", gram[:, halves[1], halves[0]], first)
        cross = tf.einsum("bci,di->bcd", parts(coupled), parts(second))
        return metrics + alone(second, halves[1])[:, None, :] - 2 * cross

    def _best_bits(self, metrics: tf.Tensor) -> tf.Tensor:
        count = metrics.shape[1] * metrics.shape[2]
        best = tf.argmax(tf.reshape(metrics, [-1, count]), 1, tf.int32)
        shifts = np.arange(count.bit_length() - 1, dtype=np.int32)[::-1]
        bits = tf.cast(tf.bitwise.right_shift(best[:, None], shifts) & 1, metrics.dtype)
        return bits + 0 * metrics[:, :1, 0]  # A NaN in the metrics reaches the output.

    def _llrs(self, metrics: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        metrics -= tf.stop_gradient(tf.reduce_max(metrics, [1, 2], keepdims=True))
        floor = kernels.constant(kernels.tiny(no.dtype), no)
        logits = metrics / tf.maximum(no, floor)[:, None, None]
        reduce, llrs = self.combine, []
        for half in (reduce(logits, 2), reduce(logits, 1)):
            for bit in _digits(half.shape[1].bit_length() - 1, 1).T:
                ones, zeros = (tf.gather(half, np.flatnonzero(bit == b), axis=1) for b in (1, 0))
                llrs.append(reduce(ones, 1) - reduce(zeros, 1))
        return tf.stack(llrs, 1)

    def _search(self, rx: Reception, hard: bool) -> tf.Tensor:
        demodulate = rx.frame.transform.demodulate
        data = self._data_by_group(rx.frame)

        def of_model(
            _: kernels.Taps, no: tf.Tensor, effective: tf.Tensor, y: tf.Tensor
        ) -> tf.Tensor:
            metrics = self._scores(*kernels.normal_equations(effective, y))
            return self._best_bits(metrics) if hard else self._llrs(metrics, no)

        def search(some: Reception) -> tf.Tensor:
            effective, y = kernels.linear_model(some.r, some.h, rx.band, demodulate)
            if some.phases is not None:
                effective *= tf.reshape(some.phases, [-1, 1, effective.shape[2]])
            if not np.array_equal(data, np.arange(effective.shape[2])):
                effective = tf.gather(effective, data, axis=2)
            margin = len(data)  # A metric has the rounding errors of all its symbols.
            return kernels.with_enough_precision(
                of_model, some.taps, some.no, effective, y, margin=margin
            )

        bits = len(data) * self.num_bits // self.num_symbols
        per_frame = max(2**bits, rx.frame.num_pairs * rx.band.shape[0] ** 2)
        return rx.map_in_chunks(search, _METRICS_AT_ONCE // per_frame)

    def detect(self, rx: Reception) -> tf.Tensor:
        """The LLRs, computed from the metrics of all possible frames."""
        return alphabet.in_units(rx, self.modulation, lambda part: self._search(part, hard=False))

    def decide(self, rx: Reception) -> tf.Tensor:
        """The bits of the best frame."""
        return alphabet.in_units(rx, self.modulation, lambda part: self._search(part, hard=True))
