"""The channel's longest delay and largest Doppler shift, known before the library is loaded.

The command's defaults and errors depend on both values. The tests check that they equal the values
that the library computes.
"""

import math
from argparse import Namespace

#: Each profile's longest delay: in multiples of the delay spread if it takes one, or else in ns.
LONGEST_DELAYS = {
    "EPA": 410,
    "EVA": 2510,
    "ETU": 5000,
    "TDL-A30": 290,
    "TDL-B100": 480,
    "TDL-C300": 2595,
    "TDL-A": 9.6586,
    "TDL-B": 4.7834,
    "TDL-C": 8.6523,
    "TDL-D": 12.525,
    "TDL-E": 20.6519,
    "NTN-TDL-A": 2.8416,
    "NTN-TDL-B": 5.7392,
    "NTN-TDL-C": 14.8124,
    "NTN-TDL-D": 7.334,
}
#: The pulse of the TDL profiles lasts this many samples to each side of a path.
PULSE_SPAN = 6
_SPEED_OF_LIGHT = 299_792_458.0
#: The Earth's radius in metres, and its gravitational parameter in m³/s².
_EARTH_RADIUS, _EARTH_GRAVITY = 6371e3, 3.986004418e14


def has_pulse(args: Namespace) -> bool:
    """Whether the profile's delays may lie between samples, so that its paths need a pulse."""
    return "TDL" in args.profile


def takes_delay_spread(args: Namespace) -> bool:
    """Whether the profile needs ``--delay-spread``. In names like TDL-A30, the number fixes it."""
    return has_pulse(args) and not args.profile[-1].isdigit()


def max_delay(args: Namespace) -> int:
    """The script's ``paths.max_delay``: the longest delay in samples, with the pulse's tails."""
    sample_rate = args.num_subcarriers * args.subcarrier_spacing
    if not has_pulse(args):
        return round(LONGEST_DELAYS[args.profile] * 1e-9 * sample_rate)
    unit = args.delay_spread if takes_delay_spread(args) else 1e-9
    samples = LONGEST_DELAYS[args.profile] * unit * sample_rate
    return (0 if samples < 1e-4 else math.ceil(samples)) + 2 * PULSE_SPAN


def terminal_doppler(args: Namespace) -> float:
    """The terminal's largest Doppler shift in subcarrier spacings: ``paths.max_doppler``."""
    if args.speed is None:
        return 1.0 if args.max_doppler is None else args.max_doppler
    return args.carrier_frequency * (args.speed / _SPEED_OF_LIGHT) / args.subcarrier_spacing


def _satellite_doppler(args: Namespace) -> float:
    """The satellite's Doppler shift in subcarrier spacings, from TR 38.811, section 6.9.2."""
    radius = _EARTH_RADIUS + args.altitude
    orbital_speed = math.sqrt(_EARTH_GRAVITY / radius)
    approach = orbital_speed * _EARTH_RADIUS / radius * math.cos(math.radians(args.elevation))
    return args.carrier_frequency * approach / _SPEED_OF_LIGHT / args.subcarrier_spacing


def largest_doppler(args: Namespace) -> float:
    """The largest magnitude of any path's Doppler shift, in subcarrier spacings."""
    if args.altitude is None:
        return terminal_doppler(args)
    return round(terminal_doppler(args) + abs(_satellite_doppler(args)), 9)
