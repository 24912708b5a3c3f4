"""Index modulation."""

import itertools
import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.coding.modulation.base import Modulation
from sionna_afdm.coding.modulation.constellation import default_constellation
from sionna_afdm.core import Description, as_tensor, checks, limits, register


def _first_patterns(size: int, num_active: int, count: int) -> np.ndarray:
    """The first ``count`` sets of positions in the combinatorial number system."""
    reach = next(n for n in range(num_active, size + 1) if math.comb(n, num_active) >= count)
    sets = sorted(itertools.combinations(range(reach), num_active), key=lambda x: x[::-1])
    return np.array(sets[:count])


def _checked_patterns(patterns: Any, size: int, num_active: int) -> np.ndarray:
    table = checks.vector("patterns", np.ravel(patterns), dtype=int).reshape(np.shape(patterns))
    is_inside = table.shape[1:] == (num_active,) and table.min() >= 0 and table.max() < size
    sets = {frozenset(row) for row in table.tolist()} if is_inside else set()
    is_complete = len(sets).bit_count() == 1 and len(sets) == len(table)
    if not is_complete or any(len(x) != num_active for x in sets):
        raise ValueError(
            f"patterns must hold 2, 4, 8, ... different rows, each of {num_active} different "
            f"positions from 0 to {size - 1}. Correct it, or leave it out."
        )
    return table


@register
class IndexModulation(Description, Modulation):
    """Index modulation: k of each n symbols are active, and their positions carry bits too.

    A group carries ``⌊log₂ C(n, k)⌋ + k m`` bits. The first bits select the active positions, and
    the other bits select the k constellation points. The points are scaled by ``√(n / k)``, so the
    mean energy of a position is 1. The LLRs are exact over a group. A hard decision is the most
    likely group.

    Args:
        group_size: n, the number of symbols per group. It must divide the frame's number of data
            symbols.
        num_active: k, the number of active symbols per group. The other symbols are zero.
        num_bits_per_symbol: m, the number of bits per active symbol. One bit is BPSK, and more are
            square QAM.
        spread: Whether a group's positions are spread evenly over the frame. By default they are
            adjacent.
        patterns: The active positions for each value of the first bits, ``[2^bits, k]``. The
            default takes the sets of positions in the order of the combinatorial number system.
            Fewer rows carry fewer bits.
        allow_leftover: Also accept a frame whose last few data symbols do not fill a whole group,
            as can happen with pilots. These leftover symbols carry no bits.

    >>> modulation = afdm.IndexModulation(4, 1, 1)
    >>> modulation.bits_per_group, modulation.map([1, 0, 1]).numpy().real.astype(int)
    (3, array([ 0,  0, -2,  0]))
    """

    mean_energy = 1.0

    def __init__(
        self,
        group_size: int,
        num_active: int,
        num_bits_per_symbol: int,
        *,
        spread: bool = False,
        patterns: Any = None,
        allow_leftover: bool = False,
    ) -> None:
        self.group_size = n = checks.bounded("group_size", group_size, limits.GROUP_SIZE)
        self.num_active = k = checks.integer("num_active", num_active, 1)
        if k > n:
            raise checks.ArgumentError(
                f"num_active is {k}, but a group has {n} symbols. Use 1 to {n}, or larger groups.",
                "num_active",
            )
        self.num_bits_per_symbol = m = checks.bits_per_symbol(num_bits_per_symbol)
        if m > 1 and m % 2:
            raise checks.ArgumentError(
                f"num_bits_per_symbol is {m}. Use 1 for BPSK, or {m - 1} or {m + 1} for square "
                "QAM.",
                "num_bits_per_symbol",
            )
        self.spread = self.has_spread_groups = checks.flag("spread", spread)
        self.allow_leftover = checks.flag("allow_leftover", allow_leftover)
        table = None if patterns is None else _checked_patterns(patterns, n, k)
        index_bits = (math.comb(n, k) if table is None else len(table)).bit_length() - 1
        limits.INDEX_BITS.check("the number of bits that select the positions", index_bits)
        self.bits_per_group = index_bits + k * m
        self.patterns = _first_patterns(n, k, 2**index_bits) if table is None else table
        self.patterns.flags.writeable = False
        with tf.init_scope():
            self._points = np.asarray(default_constellation(m, None, "double")()) * (n / k) ** 0.5

    def check_num_symbols(self, count: int) -> None:
        """Refuse a ``count`` that the group size does not divide, unless ``allow_leftover``."""
        n = self.group_size
        if self.allow_leftover or not count % n:
            return
        divisors = [size for size in range(2, count + 1) if not count % size]
        nearest = min(divisors, key=lambda size: abs(size - n), default=1)
        other_size = f"group_size={nearest}, or " if self.num_active <= nearest <= 4 * n else ""
        raise checks.ArgumentError(
            f"group_size is {n}, which does not divide the frame's {count} data symbols. Use "
            f"{other_size}a frame with {count + -count % n} data symbols. Or give the modulation "
            f"allow_leftover=True, so that the last {count % n} carry no bits.",
            "group_size",
        )

    def _tables(self, real: tf.DType) -> tuple[tf.Tensor, tf.Tensor]:
        dtype = tf.complex64 if real == tf.float32 else tf.complex128
        return as_tensor(self._points, dtype), tf.constant(self.patterns, tf.int32)

    def map_groups(self, bits: tf.Tensor) -> tf.Tensor:
        """The points at the active positions, and zeros at the others."""
        return kernels.index_map(bits, *self._tables(bits.dtype), self.group_size)

    def demap_groups(self, x_hat: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None) -> Any:
        """The exact LLRs, at a cost that grows with the number of patterns plus that of points."""
        return kernels.index_demap(x_hat, no_eff, prior, *self._tables(no_eff.dtype), hard=False)

    def decide_groups(self, x_hat: tf.Tensor, no_eff: tf.Tensor) -> tf.Tensor:
        """The bits of the most likely group."""
        return kernels.index_demap(x_hat, no_eff, None, *self._tables(no_eff.dtype), hard=True)

    def posterior_groups(self, x_hat: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None) -> Any:
        """The exact mean and variance."""
        return kernels.index_moments(x_hat, no_eff, prior, *self._tables(no_eff.dtype))
