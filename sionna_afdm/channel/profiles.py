"""3GPP's power delay profiles."""

import json
import math
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from sionna_afdm.channel import motion
from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.core import checks, limits, units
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
#: TS 38.104, annex G.2: the test profiles, whose delays are fixed.
_FIXED = ("TDL-A30", "TDL-B100", "TDL-C300")
_USUAL_PULSE = RaisedCosine(0, 6)
NAMES = (*_LTE, *(f"TDL-{letter}" for letter in "ABCDE"), *_FIXED, *_NTN)


def _scalable(name: str) -> tuple[Any, Any, bool]:
    """An entry like those of ``_NTN``. The tables of TR 38.901 come with Sionna."""
    if name in _NTN:
        return _NTN[name]
    source = resources.files("sionna.phy.channel.tr38901.models") / f"{name}.json"
    table = json.loads(source.read_bytes())
    return table["delays"], table["powers"], bool(table["los"])


class Motion(NamedTuple):
    """The arguments of ``from_profile`` that set the Doppler shifts."""

    max_doppler: Any
    speed: Any
    carrier_frequency: Any
    altitude: Any
    elevation_deg: Any
    max_doppler_hz: Any


def _max_doppler(name: str, frame: Frame, given: Motion) -> Any:
    has_idle_carrier = given.carrier_frequency is not None and given.altitude is None
    if given.max_doppler_hz is not None:
        if given.max_doppler is not None or given.speed is not None or has_idle_carrier:
            raise checks.ArgumentError(
                "give max_doppler_hz without max_doppler, speed and carrier_frequency.",
                "max_doppler_hz",
            )
        return checks.real("max_doppler_hz", given.max_doppler_hz, 0) / frame.subcarrier_spacing
    if given.speed is None and not has_idle_carrier:
        return given.max_doppler
    if given.max_doppler is not None or given.speed is None or given.carrier_frequency is None:
        raise checks.ArgumentError(
            "give either max_doppler, or both speed and carrier_frequency.", "speed"
        )
    hertz = motion.terminal_shift(given.speed, given.carrier_frequency, name in _NTN)
    return hertz / frame.subcarrier_spacing


def _satellite_offset(name: str, frame: Frame, given: Motion) -> float:
    """The satellite's Doppler shift, in subcarrier spacings.

    In this library's sign convention, a satellite that approaches has a negative shift.
    """
    orbit = (given.altitude, given.elevation_deg, given.carrier_frequency)
    if name not in _NTN or any(x is None for x in orbit):
        raise checks.ArgumentError(
            "a satellite needs altitude, elevation_deg and carrier_frequency, and one of the "
            "profiles NTN-TDL-A to NTN-TDL-D. For any other profile, give a doppler_offset.",
            "altitude",
        )
    return -motion.satellite_shift(*orbit) / frame.subcarrier_spacing


def _rms_spread(delays: np.ndarray, powers_db: Any, k_factor_db: Any) -> float:
    """The RMS delay spread of these fading paths, with any line of sight at the delay 0."""
    shares = 10 ** (np.array(powers_db) / 10)
    k_factor = 0 if k_factor_db is None else 10 ** (checks.real("k_factor_db", k_factor_db) / 10)
    shares /= shares.sum() * (1 + k_factor)
    return math.sqrt(shares @ delays**2 - (shares @ delays) ** 2)


def _los_doppler(max_doppler: Any, is_integer: bool) -> float:
    """The shift of a line of sight that arrives at 45°, as in Sionna but with the opposite sign."""
    largest = checks.real("max_doppler", max_doppler or 0, 0)
    shift = math.sqrt(0.5) * largest
    return -min(round(shift), math.floor(largest)) if is_integer else -shift


def _path_shape(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """The default pulse and Doppler spectrum.

    LTE's profiles without a pulse are the channel of the AFDM and OTFS papers, in which a path is
    one sinusoid.
    """
    is_as_in_papers = name in _LTE and options.get("pulse", _USUAL_PULSE) is None
    has_own_shifts = bool(options.get("integer_doppler")) or options.get("dopplers") is not None
    return {"pulse": _USUAL_PULSE, "jakes_spectrum": not (is_as_in_papers or has_own_shifts)}


def _tdl(name: str, max_doppler: Any, options: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """The fading paths' normalised delays, their powers in dB, and other arguments."""
    relative, powers_db, has_los = _scalable(name)
    relative, is_integer = np.array(relative), bool(options.get("integer_doppler"))
    found: dict[str, Any] = {}
    if has_los:
        los_db, relative, powers_db = powers_db[0], relative[1:], np.array(powers_db[1:])
        found["k_factor_db"] = los_db - 10 * np.log10(np.sum(10 ** (powers_db / 10)))
    k_factor_db = options.get("k_factor_db", found.get("k_factor_db"))
    if k_factor_db != found.get("k_factor_db"):  # TR 38.901, section 7.7.6.
        relative = relative / _rms_spread(relative, powers_db, k_factor_db)
    if has_los and k_factor_db is not None:
        found["los_doppler"] = _los_doppler(max_doppler, is_integer)
    return relative, powers_db, found


def arguments(
    name: str, frame: Frame, given: Motion, delay_spread: Any, options: dict[str, Any]
) -> dict[str, Any]:
    """The arguments of ``RayleighPaths`` that correspond to the arguments of ``from_profile``."""
    name = checks.choice("the profile", name, NAMES)
    for argument in ("delays", "powers_db"):
        if argument in options:
            raise checks.ArgumentError(
                f"{name} has its own {argument}. For others, use RayleighPaths(delays, powers_db, "
                "...), with the delays in samples of the frame.",
                argument,
            )
    found = {"max_doppler": _max_doppler(name, frame, given)} | _path_shape(name, options)
    if found["max_doppler"] is None and options.get("dopplers") is None:
        raise checks.ArgumentError(
            f"{name} needs the terminal's motion. Give speed and carrier_frequency, or "
            "max_doppler_hz, or max_doppler in subcarrier spacings. Use 0 for a terminal at rest.",
            "max_doppler",
        )
    if name in (*_LTE, *_FIXED) and delay_spread is not None:
        raise checks.ArgumentError(
            f"{name} has fixed delays. Leave out delay_spread, or use TDL-A to TDL-E.",
            "delay_spread",
        )
    if name in _LTE:
        nanoseconds, powers_db = np.transpose(_LTE[name])
        seconds = nanoseconds * 1e-9
    elif name in _FIXED:
        if options.get("k_factor_db") is not None:
            raise checks.ArgumentError(
                f"{name} has no line of sight. Use TDL-D or TDL-E, which have one.", "k_factor_db"
            )
        nanoseconds, powers_db, others = _tdl(name, found["max_doppler"], options)
        seconds, found = nanoseconds * 1e-9, found | others
    else:
        if delay_spread is None:
            raise checks.ArgumentError(
                f"{name} needs a delay_spread in seconds, such as 300e-9.", "delay_spread"
            )
        relative, powers_db, others = _tdl(name, found["max_doppler"], options)
        seconds, found = relative * units.delay_spread(delay_spread), found | others
    found |= options
    if given.altitude is not None or given.elevation_deg is not None:
        own_offset = checks.real("doppler_offset", found.get("doppler_offset", 0))
        found["doppler_offset"] = own_offset + _satellite_offset(name, frame, given)
    delays, rounds = seconds * frame.bandwidth, found["pulse"] is None
    if np.any(delays >= limits.TAPS.most):
        raise checks.ArgumentError(
            f"{name} lasts {np.nanmax(delays):.6g} samples at a bandwidth of {frame.bandwidth:g} "
            f"Hz, and the limit is {limits.TAPS.most:,} taps. Use a smaller num_subcarriers or "
            f"subcarrier_spacing{', or a smaller delay_spread' if delay_spread else ''}.",
            "delay_spread" if delay_spread else "num_subcarriers",
        )
    units.warn_if_flat(name, delays.max(), 0.5 if rounds else 0.02, frame.bandwidth)
    if rounds or delays.max() < 1e-4:
        delays = np.round(delays)
    return found | {"delays": delays, "powers_db": powers_db}
