"""The size of the 5G LDPC codeword: one frame, wherever the standard has such a code."""

from argparse import Namespace
from typing import NamedTuple

from sionna_afdm_cli import frames, parts

LOWEST_RATE, HIGHEST_RATE = 1 / 5, 0.95
_FEWEST_BITS = 12


class Codeword(NamedTuple):
    """A word fills ``frames`` frames, or is one of ``per_frame`` words in a frame.

    ``extra_bits`` is k less ``round(rate * n)``. It is 1 or -1 where rounding alone would give a
    rate that the standard does not have.
    """

    frames: int = 1
    per_frame: int = 1
    extra_bits: int = 0


def is_5g_code(k: int, n: int) -> bool:
    """Whether the base graph that TS 38.212 chooses for k and n has such a code."""
    rate = k / n
    most_bits = 3840 if rate <= 1 / 4 else 3824 if rate < 1 / 3 else 8448
    return _FEWEST_BITS <= k <= most_bits and LOWEST_RATE <= rate <= HIGHEST_RATE


def _fit(rate: float, symbols: int, bits_per_symbol: int) -> Codeword:
    """The word that is nearest to one frame of this many data symbols."""
    is_short = round(rate * symbols * bits_per_symbol) <= _FEWEST_BITS
    count = 1
    while True:
        word = Codeword(frames=count) if is_short else Codeword(per_frame=count)
        n = symbols * word.frames // word.per_frame * bits_per_symbol
        k = round(rate * n)
        for extra_bits in (0, 1 if k < rate * n else -1):
            if k >= _FEWEST_BITS and is_5g_code(k + extra_bits, n):
                return word._replace(extra_bits=extra_bits)
        count += 1


def of_curve(args: Namespace, chosen: parts.Combination) -> Codeword:
    """The word of one curve. Without a code, a block is one frame."""
    if args.code_rate is None:
        return Codeword()
    symbols = frames.num_data_symbols(args, chosen.waveform, chosen.csi) * parts.antennas(args)[0]
    return _fit(args.code_rate, symbols, args.num_bits_per_symbol)
