"""Chooses the size of the 5G LDPC codeword: one frame, if the standard has a code of that size.

k is the number of information bits of a codeword, and n is the number of bits that are sent.
"""

import math
from argparse import Namespace
from typing import NamedTuple

from sionna_afdm_cli import groups, parts

LOWEST_RATE, HIGHEST_RATE = 1 / 5, 0.95
_FEWEST_BITS = 12
#: The code never sends its first bits. For these ranges of k, belief propagation can recover those
#: bits only if n - k is at least the given number, even without noise. For all other k, any rate up
#: to 0.95 can be decoded.
_FEWEST_PARITY_BITS = {
    range(12, 19): 2,
    range(19, 31): 3,
    range(31, 49): 4,
    range(49, 61): 5,
    range(61, 79): 6,
    range(91, 97): 7,
    range(97, 109): 8,
    range(121, 133): 11,
    range(145, 157): 10,
    range(181, 193): 12,
}
#: Up to this k, a codeword is never too long for the standard, whatever its rate.
_MOST_BITS_AT_ANY_RATE = 3824


class Codeword(NamedTuple):
    """How a codeword fits the frames.

    A codeword either fills ``frames`` frames, or is one of ``per_frame`` codewords in a frame.

    ``extra_bits`` is ``k - round(rate * n)``, and is usually 0. It is 1 or -1 if rounding alone
    would give a rate that the standard does not have, or a codeword that cannot be decoded.
    """

    frames: int = 1
    per_frame: int = 1
    extra_bits: int = 0


def is_5g_code(k: int, n: int) -> bool:
    """Whether the base graph that TS 38.212 chooses for k and n has a code of these sizes."""
    rate = k / n
    most_bits = 3840 if rate <= 1 / 4 else _MOST_BITS_AT_ANY_RATE if rate < 1 / 3 else 8448
    return _FEWEST_BITS <= k <= most_bits and LOWEST_RATE <= rate <= HIGHEST_RATE


def is_decodable(k: int, n: int) -> bool:
    """Whether the decoder can recover a codeword of this 5G code that arrives without noise."""
    return all(n - k >= fewest for sizes, fewest in _FEWEST_PARITY_BITS.items() if k in sizes)


def _fit(rate: float, symbols: int, bits_per_symbol: int) -> Codeword:
    """Find the valid codeword whose length is nearest to one frame of ``symbols`` data symbols."""
    is_short = round(rate * symbols * bits_per_symbol) < _MOST_BITS_AT_ANY_RATE
    count = 1
    while True:
        word = Codeword(frames=count) if is_short else Codeword(per_frame=count)
        n = symbols * word.frames // word.per_frame * bits_per_symbol
        nearest = round(rate * n)
        for k in (nearest, math.floor(rate * n), math.ceil(rate * n)):
            if nearest >= _FEWEST_BITS and is_5g_code(k, n) and is_decodable(k, n):
                return word._replace(extra_bits=k - nearest)
        count += 1


def units(args: Namespace, chosen: parts.Combination) -> tuple[int, int]:
    """Count the units of a frame, and the bits per unit.

    A unit is a piece that is never split between two codewords. Usually it is a symbol, as the
    standard's interleaver requires. With index modulation it is a bit.
    """
    bits = groups.bits_per_stream(args, chosen) * parts.antennas(args)[0]
    bits_per_unit = 1 if args.index_modulation else args.num_bits_per_symbol
    return bits // bits_per_unit, bits_per_unit


def of_curve(args: Namespace, chosen: parts.Combination) -> Codeword:
    """The codeword of one curve. Without a code, a block is one frame."""
    if args.code_rate is None:
        return Codeword()
    return _fit(args.code_rate, *units(args, chosen))
