"""The groups of index modulation. Without index modulation, each data symbol counts as a group."""

import math
from argparse import Namespace

from sionna_afdm_cli import frames
from sionna_afdm_cli.parts import Combination


def size(args: Namespace) -> int:
    """The number of symbols per group."""
    return args.index_modulation[0] if args.index_modulation else 1


def index_bits(group_size: int, num_active: int) -> int:
    """The number of bits that select a group's active symbols."""
    return math.comb(group_size, num_active).bit_length() - 1


def bits_per_group(args: Namespace) -> int:
    """The number of bits that select the active symbols, plus the bits that those symbols carry."""
    group_size, num_active = args.index_modulation or (1, 1)
    return index_bits(group_size, num_active) + num_active * args.num_bits_per_symbol


def bits_per_stream(args: Namespace, chosen: Combination) -> int:
    """The number of bits that one transmit antenna sends per frame."""
    symbols = frames.num_data_symbols(args, chosen.waveform, chosen.csi)
    return symbols // size(args) * bits_per_group(args)


def leftover(args: Namespace, chosen: Combination) -> int:
    """The number of data symbols that are left over after the last whole group."""
    return frames.num_data_symbols(args, chosen.waveform, chosen.csi) % size(args)
