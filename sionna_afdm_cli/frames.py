"""Chooses a frame's guard length, its pilots, AFDM's Doppler margin and OTFS's grid.

Each choice has a usual value, and takes another value only if the usual one cannot work. All curves
of a command share the same choices.

A checkpoint's name is derived from the script. So do not change the choices for a command line that
already works: its checkpoints would no longer be found.
"""

import math
from argparse import Namespace

from sionna_afdm_cli import channel, parts

_USUAL_GUARD_LENGTH = 64
#: A channel is wide and slow if its longest delay is at least ``_WIDE`` samples, and its Doppler
#: shift is at most ``_SLOW`` subcarrier spacings.
_WIDE, _SLOW = 256, 0.1


def default_guard_length(args: Namespace) -> int:
    """The guard length in samples if no flag gives it. It always covers the longest delay.

    A prefix cannot be longer than the N samples that it repeats, so a short frame gets N / 4.
    """
    n = args.num_subcarriers
    is_too_long = parts.has_prefix(args) and n < _USUAL_GUARD_LENGTH
    return max(n // 4 if is_too_long else _USUAL_GUARD_LENGTH, channel.max_delay(args))


def _pilot_run(args: Namespace, zeros: int) -> int:
    """The length of a run of pilots, one per transmit antenna, with zeros between and around."""
    tx = parts.antennas(args)[0]
    return tx + (tx + 1) * zeros


def _doppler_bins(args: Namespace) -> int:
    """The number of bins that the channel's Doppler shifts span."""
    return 2 * math.ceil(channel.largest_doppler(args)) + 1


def has_sparse_pilots(args: Namespace) -> bool:
    """Whether the channel is wide and slow. Its pilots then get no zeros for Doppler shifts."""
    return channel.max_delay(args) >= _WIDE and channel.largest_doppler(args) <= _SLOW


def _sparse_afdm_data(args: Namespace) -> int:
    n, delay = args.num_subcarriers, channel.max_delay(args)
    reachable = n // math.gcd(n, _doppler_bins(args))
    if reachable < parts.antennas(args)[0] * (delay + 1):
        return 0
    return n - min(_pilot_run(args, delay), reachable)


def _afdm_data(args: Namespace, margin: int) -> int:
    if has_sparse_pilots(args):
        return 0 if margin else _sparse_afdm_data(args)
    n, needed = args.num_subcarriers, _doppler_bins(args)
    shift_per_delay = round(abs(math.remainder(needed + 2 * margin, n)))
    if shift_per_delay < needed:
        return 0
    zeros = (channel.max_delay(args) + 1) * shift_per_delay - 1
    return max(n - _pilot_run(args, zeros), 0)


def _ofdm_data(args: Namespace) -> int:
    zeros = 0 if has_sparse_pilots(args) else _doppler_bins(args) - 1
    reserved = (channel.max_delay(args) + 1) * _pilot_run(args, zeros)
    return max(args.num_subcarriers - reserved, 0)


def _otfs_data(args: Namespace, grid: tuple[int, int]) -> int:
    delay_bins, doppler_bins = grid
    if doppler_bins < _doppler_bins(args):
        return 0
    return max(delay_bins - _pilot_run(args, channel.max_delay(args)), 0) * doppler_bins


def num_echoes(args: Namespace) -> int:
    """Count the echoes of superimposed pilots: transmit antennas × delays × Doppler bins."""
    return parts.antennas(args)[0] * (channel.max_delay(args) + 1) * _doppler_bins(args)


def doppler_margin(args: Namespace) -> int:
    """AFDM's Doppler margin ξ in frames with pilots.

    It is 1 if a curve estimates the channel from embedded pilots alone, and the frame still has
    data symbols with that margin. Otherwise it is 0.
    """
    is_needed = "estimated" in args.csi and parts.has_embedded_pilots(args)
    return int(is_needed and _afdm_data(args, margin=1) > 0)


def _factor_pairs(n: int) -> list[tuple[int, int]]:
    """All pairs of factors of n, the most equal pair first. (8, 4) comes before (4, 8)."""
    smaller = [x for x in range(math.isqrt(n), 0, -1) if n % x == 0]
    return [pair for x in smaller for pair in ((n // x, x), (x, n // x))]


def most_equal_factors(n: int) -> tuple[int, int]:
    """The two most equal factors of n, the larger factor first."""
    return _factor_pairs(n)[0]


def otfs_grid(args: Namespace) -> tuple[int, int]:
    """The numbers of delay bins and Doppler bins of OTFS.

    Usually they are the most equal factors of N. If the pilots do not fit into that grid, they are
    the most equal factors that leave a quarter of the frame for data. If no factors leave that
    much, they are the factors that leave the most data symbols.
    """
    n = args.num_subcarriers
    grids = _factor_pairs(n)
    if not parts.has_embedded_pilots(args) or _otfs_data(args, grids[0]):
        return grids[0]
    return max(grids, key=lambda grid: min(_otfs_data(args, grid), n / 4))


def num_data_symbols(args: Namespace, waveform: str, csi: str) -> int:
    """The script's ``frame.num_data_symbols``, or 0 if the pilots do not fit."""
    if csi == "perfect":
        return args.num_subcarriers
    if args.pilots == "superimposed":
        return args.num_subcarriers if num_echoes(args) <= args.num_subcarriers else 0
    if waveform == "afdm":
        return _afdm_data(args, doppler_margin(args))
    return _otfs_data(args, otfs_grid(args)) if waveform == "otfs" else _ofdm_data(args)
