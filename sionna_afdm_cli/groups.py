"""The groups of index modulation in a frame. Without it, each data symbol is a group."""

import math
from argparse import Namespace

from sionna_afdm_cli import frames
from sionna_afdm_cli.parts import Combination


def size(args: Namespace) -> int:
    """The symbols of one group."""
    return args.index_modulation[0] if args.index_modulation else 1


def index_bits(group_size: int, num_active: int) -> int:
    """The bits that select a group's active symbols."""
    return math.comb(group_size, num_active).bit_length() - 1


def bits_per_group(args: Namespace) -> int:
    """Those that select the active symbols, and those that these symbols carry."""
    group_size, num_active = args.index_modulation or (1, 1)
    return index_bits(group_size, num_active) + num_active * args.num_bits_per_symbol


def bits_per_stream(args: Namespace, chosen: Combination) -> int:
    """The bits that one transmit antenna sends in a frame."""
    symbols = frames.num_data_symbols(args, chosen.waveform, chosen.csi)
    return symbols // size(args) * bits_per_group(args)


def leftover(args: Namespace, chosen: Combination) -> int:
    """The data symbols that make no whole group."""
    return frames.num_data_symbols(args, chosen.waveform, chosen.csi) % size(args)
