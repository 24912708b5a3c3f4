"""Message passing on the sparse effective channel."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.core import checks, limits
from sionna_afdm.core.assignment import assignable
from sionna_afdm.core.tensors import loop
from sionna_afdm.equalization.detector import Detector
from sionna_afdm.equalization.reception import Reception
from sionna_afdm.frame import Frame
from sionna_afdm.saving import register

_ENTRIES_AT_ONCE = 2**22
#: A symbol has converged once one point has this probability.
_SURE = 0.99


@register
@assignable("hard_out")
class MessagePassingDetector(Detector):
    """The detector of Raviteja, Phan, Hong and Viterbo (2018), for any waveform.

    Each received symbol hears its strongest neighbours in ``H_eff``, and takes the rest as noise.
    For each neighbour it takes the others as Gaussian, with the moments of their messages. A frame
    returns the iteration in which most of its symbols had converged. The tail of a zero-padded
    frame is added to its start. Forming ``H_eff`` costs O(N² log N).

    Called ``(r, h, no)``, like ``MLDetector``. Its LLRs are overconfident where the graph has
    short cycles, as it has with fractional Doppler shifts.

    Args:
        frame: The frame. With pilots, only the data symbols are returned.
        num_bits_per_symbol: m. One bit is BPSK, and more are square QAM.
        num_iter: The number of iterations.
        num_neighbors: The entries that are kept of each row of ``H_eff``.
        damping: The share of the old message that an update keeps.
        hard_out: Return bits instead of LLRs.
        constellation: Any other Sionna ``Constellation``.
        precision: ``"single"`` or ``"double"``.
    """

    def __init__(
        self,
        frame: Frame,
        num_bits_per_symbol: int,
        num_iter: int = 20,
        *,
        num_neighbors: int = 32,
        damping: float = 0.4,
        hard_out: bool = False,
        constellation: Constellation | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        options = (constellation, True, hard_out, "app", precision)
        super().__init__(frame, num_bits_per_symbol, *options, **kwargs)
        self.num_iter = checks.bounded("num_iter", num_iter, limits.ITERATIONS)
        self.num_neighbors = checks.integer("num_neighbors", num_neighbors, 1)
        self.damping = checks.damping(damping)
        self._kept = min(self.num_neighbors, self.num_symbols)
        rows = frame.num_subcarriers * (frame.num_rx_ant or 1)
        columns = max(
            frame.num_subcarriers * frame.num_streams, self._kept << self.num_bits_per_symbol
        )
        self._entries = limits.DENSE_ENTRIES.check("the size of one frame's graph", rows * columns)

    def _graph(self, rx: Reception) -> tuple[tf.Tensor, ...]:
        """For each received symbol: its value, its neighbours, their gains, and its noise."""
        frame, band = self.frame, rx.band
        y, matrix = kernels.effective_channel(rx.r, rx.h, band, frame.transform.demodulate)
        data = np.flatnonzero(frame.joint_data_mask)
        matrix = tf.gather(matrix, data, axis=2)
        powers = kernels.abs2(matrix)
        kept, neighbors = tf.math.top_k(powers, self._kept)
        dropped = tf.nn.relu(tf.reduce_sum(powers, 2) - tf.reduce_sum(kept, 2))
        noise = kernels.least_loading(rx.no[:, None] * (band.rows / band.n) + dropped, kept[..., 0])
        return y, neighbors, tf.gather(matrix, neighbors, batch_dims=2), noise

    def _logits(self, rx: Reception) -> tf.Tensor:
        """``[B, symbols, points]``."""
        y, neighbors, gains, noise = self._graph(rx)
        points, count = self.points, self.num_symbols
        frames, powers = tf.shape(y)[0], kernels.abs2(gains)
        edges = neighbors + count * tf.range(frames)[:, None, None]

        def iterate(messages: tf.Tensor, best: tf.Tensor, record: tf.Tensor) -> Any:
            mean = tf.reduce_sum(kernels.scale(points, messages), -1)
            energy = tf.reduce_sum(messages * kernels.abs2(points), -1)
            echoes, spreads = gains * mean, powers * tf.nn.relu(energy - kernels.abs2(mean))
            rest = (y - tf.reduce_sum(echoes, 2))[..., None] + echoes
            others = tf.nn.relu(tf.reduce_sum(spreads, 2, keepdims=True) - spreads)
            misses = kernels.abs2(rest[..., None] - gains[..., None] * points)
            heard = -misses / (others + noise[..., None])[..., None]
            totals = tf.math.unsorted_segment_sum(heard, edges, frames * count)
            news = tf.nn.softmax(tf.gather(totals, edges) - heard)
            logits = tf.reshape(totals, [-1, count, points.shape[0]])
            is_sure = tf.reduce_max(tf.nn.softmax(logits), -1) >= _SURE
            converged = tf.reduce_sum(tf.cast(is_sure, tf.int32), 1)
            best = tf.where((converged >= record)[:, None, None], logits, best)
            messages = self.damping * messages + (1 - self.damping) * news
            return (messages, best, tf.maximum(converged, record))

        uniform = tf.nn.softmax(0 * powers[..., None] * kernels.abs2(points))
        start = (uniform, tf.repeat(uniform[:, :1, 0], count, 1), tf.zeros_like(rx.no, tf.int32))
        return loop(iterate, start, self.num_iter)[1]

    def detect(self, rx: Reception) -> tf.Tensor:
        """The LLRs of the iteration in which most symbols had converged."""
        m = self.num_bits_per_symbol
        bits = np.arange(2**m) >> np.arange(m)[::-1, None] & 1
        zeros, ones = np.split(np.argsort(bits, 1, kind="stable"), 2, 1)

        def llrs(some: Reception) -> tf.Tensor:
            logits = self._logits(some)
            sums = [self.combine(tf.gather(logits, i, axis=2), -1) for i in (ones, zeros)]
            return kernels.reshape(sums[0] - sums[1], [-1, self.num_bits])

        return rx.map_in_chunks(llrs, _ENTRIES_AT_ONCE // self._entries)
