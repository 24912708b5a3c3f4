"""Chooses the batch size, from the same estimate of memory that a link makes."""

import os
from argparse import Namespace

from sionna_afdm_cli import channel, codewords, parts

USUAL_SIZE = 1024
_MODEST_BYTES = 2**30


def allowed_bytes() -> int:
    """The bytes that a link allows for one batch: half of the machine's memory."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    except (AttributeError, ValueError, OSError):
        return 2**33


def _bytes_of_curve(args: Namespace, chosen: parts.Combination) -> int:
    """Estimate the bytes that one block of this curve needs.

    A block holds the taps, about eight signals per antenna, and the LLRs that HARQ keeps.
    """
    (tx, rx), word = parts.antennas(args), codewords.of_curve(args, chosen)
    signals = (channel.max_delay(args) + 1) * tx * rx + 8 * max(tx, rx)
    samples = word.frames * (args.num_subcarriers + args.guard_length)
    units, bits_per_unit = codewords.units(args, chosen)
    bits = units * word.frames // word.per_frame * bits_per_unit
    return (samples * signals + len(args.rv or ()) * bits) * (
        16 if args.precision == "double" else 8
    )


def _bytes_per_block(args: Namespace) -> int:
    return max(_bytes_of_curve(args, x) for x in parts.combinations(args).values())


def largest_size(args: Namespace) -> int:
    """The largest batch size that the links of all curves accept."""
    return max(allowed_bytes() // _bytes_per_block(args), 1)


def default_size(args: Namespace) -> int:
    """``USUAL_SIZE`` if the links accept it, or else a power of two that takes up to 1 GB."""
    if largest_size(args) >= USUAL_SIZE:
        return USUAL_SIZE
    fitting = max(min(_MODEST_BYTES, allowed_bytes()) // _bytes_per_block(args), 1)
    return 1 << (fitting.bit_length() - 1)
