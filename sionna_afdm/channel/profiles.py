"""3GPP's power delay profiles."""

import json
import math
from importlib import resources
from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.core import checks, units
from sionna_afdm.frame import Frame

#: TS 36.104, annex B.2: each path as (delay in ns, power in dB).
_LTE: dict[str, tuple[tuple[int, float], ...]] = {
    "EPA": ((0, 0), (30, -1), (70, -2), (90, -3), (110, -8), (190, -17.2), (410, -20.8)),
    "EVA": (
        (0, 0), (30, -1.5), (150, -1.4), (310, -3.6), (370, -0.6), (710, -9.1), (1090, -7),
        (1730, -12), (2510, -16.9),
    ),
    "ETU": (
        (0, -1), (50, -1), (120, -1), (200, 0), (230, 0), (500, 0), (1600, -3), (2300, -5),
        (5000, -7),
    ),
}  # fmt: skip

#: TR 38.811, section 6.9.2: delays in units of the delay spread, powers in dB, and whether the
#: first entry is a line of sight.
_NTN = {
    "NTN-TDL-A": ((0, 1.0811, 2.8416), (0, -4.675, -6.482), False),
    "NTN-TDL-B": ((0, 0.7249, 0.7410, 5.7392), (0, -1.973, -4.332, -11.914), False),
    "NTN-TDL-C": ((0, 0, 14.8124), (-0.394, -10.618, -23.373), True),
    "NTN-TDL-D": ((0, 0, 0.5596, 7.3340), (-0.284, -11.991, -9.887, -16.771), True),
}
NAMES = (*_LTE, *(f"TDL-{letter}" for letter in "ABCDE"), *_NTN)


def _scalable(name: str) -> tuple[Any, Any, bool]:
    """An entry like those of ``_NTN``. The tables of TR 38.901 come with Sionna."""
    if name in _NTN:
        return _NTN[name]
    source = resources.files("sionna.phy.channel.tr38901.models") / f"{name}.json"
    table = json.loads(source.read_bytes())
    return table["delays"], table["powers"], bool(table["los"])


def _max_doppler(name: str, frame: Frame, given: Any, speed: Any, carrier_frequency: Any) -> Any:
    if speed is None and carrier_frequency is None:
        return given
    if given is not None or speed is None or carrier_frequency is None:
        raise ValueError("give either max_doppler, or both speed and carrier_frequency.")
    usual = units.FASTEST_IN_ORBIT if name in _NTN else units.FASTEST_ON_LAND
    hertz = units.carrier_frequency(carrier_frequency) * (
        units.speed(speed, usual) / speed_of_light
    )
    return hertz / frame.subcarrier_spacing


def arguments(
    name: str,
    frame: Frame,
    motion: tuple[Any, Any, Any],
    delay_spread: Any,
    options: dict[str, Any],
) -> dict[str, Any]:
    """The arguments of ``RayleighPaths`` for those of ``from_profile``."""
    name = checks.choice("the profile", name, NAMES)
    found: dict[str, Any] = {"max_doppler": _max_doppler(name, frame, *motion)}
    if name in _LTE:
        if delay_spread is not None:
            raise ValueError(
                f"{name} has fixed delays. Leave out delay_spread, or use a TDL profile."
            )
        nanoseconds, powers_db = np.transpose(_LTE[name])
        seconds = nanoseconds * 1e-9
    else:
        if delay_spread is None:
            raise ValueError(f"{name} needs a delay_spread in seconds, such as 300e-9.")
        relative, powers_db, has_los = _scalable(name)
        seconds = np.array(relative) * units.delay_spread(delay_spread)
        has_own_shifts = options.get("integer_doppler") or options.get("dopplers") is not None
        found |= {"pulse": RaisedCosine(0, 6), "jakes_spectrum": not has_own_shifts}
        if has_los:
            los_db, seconds, powers_db = powers_db[0], seconds[1:], np.array(powers_db[1:])
            found["k_factor_db"] = los_db - 10 * np.log10(np.sum(10 ** (powers_db / 10)))
            # It arrives at 45°, as in Sionna, whose Doppler shifts have the other sign.
            found["los_doppler"] = -math.sqrt(0.5) * (found["max_doppler"] or 0)
    found |= options
    delays, rounds = seconds * frame.bandwidth, found.get("pulse") is None
    units.warn_if_flat(name, delays.max(), 0.5 if rounds else 0.02, frame.bandwidth)
    if rounds or delays.max() < 1e-4:
        delays = np.round(delays)
    return found | {"delays": delays, "powers_db": powers_db}
