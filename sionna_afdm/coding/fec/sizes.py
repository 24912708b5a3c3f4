"""Chooses the 5G LDPC code whose words fit a frame best."""

import itertools
import math
from typing import Protocol, runtime_checkable

from sionna_afdm.coding.fec.base_graph import FEWEST_BITS, HIGHEST_RATE, choose_graph
from sionna_afdm.coding.fec.stopping_sets import has_stopping_set
from sionna_afdm.core import checks

#: Below these rates, a base graph repeats its bits.
_LOWEST_RATES = {"bg1": 1 / 3, "bg2": 1 / 5}
#: Up to this k, a codeword is never too long for the standard, whatever its rate.
_MOST_BITS_AT_ANY_RATE = 3824


@runtime_checkable
class FrameSizes(Protocol):
    """What a code needs to know of a ``Frame``."""

    @property
    def num_data_symbols(self) -> int:
        """The number of symbols of one stream that carry data."""

    @property
    def num_streams(self) -> int:
        """The number of streams."""


def _is_usable(k: int, n: int) -> bool:
    """Whether the standard has this code, it repeats no bits, and it decodes without noise."""
    try:
        graph = choose_graph(k, n, None)
    except ValueError:
        return False
    return k / n >= _LOWEST_RATES[graph] and not has_stopping_set(k, n, graph)


def fitting_sizes(coderate: float, num_symbols: int, bits_per_symbol: int) -> tuple[int, int]:
    """The k and n of the usable code whose length is nearest to ``num_symbols`` symbols.

    n is a multiple of ``bits_per_symbol``, and k is less than one bit away from ``coderate * n``.
    """
    rate = checks.real("coderate", coderate)
    if not _LOWEST_RATES["bg2"] <= rate <= HIGHEST_RATE:
        raise checks.ArgumentError(
            f"coderate is {rate:g}. Use a rate from 1/5 to {HIGHEST_RATE}, such as 1/2.", "coderate"
        )
    may_be_too_long = round(rate * num_symbols * bits_per_symbol) >= _MOST_BITS_AT_ANY_RATE

    def candidates(count: int) -> list[tuple[int, int]]:
        """The sizes for ``count`` words in a long frame, or for one word in ``count`` frames."""
        symbols = num_symbols // count if may_be_too_long else num_symbols * count
        n = symbols * bits_per_symbol
        if round(rate * n) < FEWEST_BITS:
            return []
        return [(rounding(rate * n), n) for rounding in (round, math.floor, math.ceil)]

    sizes = itertools.chain.from_iterable(map(candidates, itertools.count(1)))
    return next((k, n) for k, n in sizes if _is_usable(k, n))
