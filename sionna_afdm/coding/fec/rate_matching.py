"""A 5G LDPC code with its circular buffer: 3GPP TS 38.212, section 5.4.2.

The buffer holds the whole codeword, without its first two columns and its fillers. A redundancy
version sends n bits from its own starting position, and wraps around at the end of the buffer.
"""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.coding.fec.base_graph import BaseGraph, buffer_layout
from sionna_afdm.core import checks, limits, pad_last_axis

Versions = tuple[int, ...]


def checked_versions(rv: Any) -> Versions:
    """A list of redundancy versions, as a tuple."""
    if not np.ndim(rv):
        raise TypeError(f"rv is {rv!r}. Give a list of redundancy versions, such as (0, 2, 3, 1).")
    limits.TRANSMISSIONS.check("the number of redundancy versions", len(rv))
    versions = tuple(checks.integer("rv (a redundancy version)", x) for x in rv)
    if not versions or max(versions) > 3:
        raise checks.ArgumentError(
            f"rv is {list(versions)}. Give at least one version, each from 0 to 3.", "rv"
        )
    return versions


@functools.lru_cache(maxsize=256)
def _tables(
    k: int, n: int, graph: str, symbol_bits: int, runs: tuple[range, ...] = ()
) -> tuple[kernels.LiftedCode, np.ndarray, np.ndarray]:
    """The code, its encoder's table and its decoder's table.

    ``runs`` are the ranges of the buffer that are sent. Without ``runs``, all n bits are sent.
    """
    rows, is_sent = BaseGraph(k, n, graph, symbol_bits), np.full(n, not runs)
    for run in runs:
        is_sent[np.arange(run.start, run.stop) % n] = True
    return rows.code, rows.encoder_table(), rows.decoder_table(is_sent)


class RateMatchedCode:
    """Encodes ``k`` bits into ``n`` on a base ``graph``, for symbols of ``symbol_bits`` bits."""

    def __init__(self, k: int, n: int, graph: str, symbol_bits: int) -> None:
        self.k, self.n, self._graph, self._bits = k, n, graph, symbol_bits
        self.z, self._size, self._starts = buffer_layout(k, graph)

    def _is_plain(self, rv: Versions) -> bool:
        """Whether only the start of the buffer is sent, once. The kernels handle this alone."""
        return rv == (0,) and self.n <= self._size

    def _tables_for(self, rv: Versions) -> tuple[kernels.LiftedCode, np.ndarray, np.ndarray]:
        """The tables of the shortest code that contains all bits of these versions."""
        if self._is_plain(rv):
            return _tables(self.k, self.n, self._graph, self._bits)
        runs = tuple(range(self._starts[x], self._starts[x] + self.n) for x in rv)
        return _tables(self.k, min(max(x.stop for x in runs), self._size), self._graph, 1, runs)

    def _transposed(self, words: tf.Tensor, rows: int) -> tf.Tensor:
        """The bit interleaver writes rows and reads columns. Its inverse does the same."""
        if self._bits == 1:
            return words
        grid = tf.reshape(words, [-1, rows, self.n // rows])
        return tf.reshape(tf.transpose(grid, [0, 2, 1]), [-1, self.n])

    def _select(self, buffer: tf.Tensor, rv: Versions) -> tf.Tensor:
        """``[B, len(rv), n]``: what each version sends of ``buffer [B, size]``."""
        if self._is_plain(rv):
            return buffer[:, None]
        starts = [self._starts[version] for version in rv]
        rounds = tf.tile(buffer, [1, -(-(max(starts) + self.n) // buffer.shape[1])])
        words = [self._transposed(rounds[:, x : x + self.n], self._bits) for x in starts]
        return tf.stack(words, 1)

    def _combine(self, llr: tf.Tensor, rv: Versions, size: int) -> tf.Tensor:
        """``[B, size]``: for each bit of the buffer, the sum of the LLRs of all its copies."""
        if self._is_plain(rv):
            return kernels.reshape(llr, [-1, self.n])
        total = []
        for version, word in zip(rv, tf.unstack(llr, axis=1), strict=True):
            start, word = self._starts[version], self._transposed(word, self.n // self._bits)
            placed = pad_last_axis(word, start, max(size - start - self.n, 0))
            total.append(kernels.overlap_add(placed, size))
        return tf.add_n(total)

    def encode(self, bits: tf.Tensor, rv: Versions) -> tf.Tensor:
        """The versions ``[B, len(rv), n]`` of ``bits [B, k]``."""
        code, table, _ = self._tables_for(rv)
        return self._select(kernels.ldpc_encode(bits, code, table), rv)

    def decode(
        self, llr: tf.Tensor, rv: Versions, num_iter: tf.Tensor, hard: bool, whole: bool
    ) -> list[tf.Tensor]:
        """Run ``kernels.ldpc_decode`` on ``llr [B, len(rv), n]``.

        With ``whole``, the last result has the shape of ``llr``.
        """
        code, _, table = self._tables_for(rv)
        buffer = self._combine(llr, rv, code.n)
        info, is_valid, *sent = kernels.ldpc_decode(buffer, code, table, num_iter, hard, whole)
        return [info, is_valid, *(self._select(x, rv) for x in sent)]
