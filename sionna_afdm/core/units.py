"""Checks that physical quantities are in the units that this package takes: Hz, seconds and m/s."""

from typing import Any

from scipy.constants import speed_of_light

from sionna_afdm.core import checks

#: 3GPP's terrestrial profiles go up to 500 km/h, which is 139 m/s.
FASTEST_ON_LAND = 170.0


def carrier_frequency(value: Any, lowest: float = 1e6) -> float:
    """A radio frequency in Hz."""
    hertz = checks.real("carrier_frequency (in Hz)", value, positive=True)
    if hertz < lowest:
        raise checks.ArgumentError(
            f"carrier_frequency (in Hz) is {hertz:g}, which looks like GHz or MHz. Write 3.5 GHz "
            "as 3.5e9.",
            "carrier_frequency",
        )
    return hertz


def speed(value: Any, usual: float = FASTEST_ON_LAND) -> float:
    """A speed in m/s."""
    given = checks.real("speed (in m/s)", value, 0)
    if given >= speed_of_light:
        raise checks.ArgumentError(
            f"speed (in m/s) is {given:g}, which is not below the speed of light. Check that it is "
            "not the carrier frequency.",
            "speed",
        )
    if given > usual:
        checks.warn(
            f"the speed is {given:g} m/s, which is {given * 3.6:.0f} km/h. If it was meant in "
            "km/h, divide it by 3.6."
        )
    return given


def delay_spread(value: Any) -> float:
    """A delay spread in seconds."""
    seconds = checks.real("delay_spread (in seconds)", value, 0)
    if seconds > 1e-3:
        raise checks.ArgumentError(
            f"delay_spread is {seconds:g} seconds, which looks like ns or µs. Write 300 ns as "
            "300e-9.",
            "delay_spread",
        )
    return seconds


def warn_if_flat(name: str, longest: float, least: float, bandwidth: float) -> None:
    """Warn if a profile's ``longest`` delay, in samples, is so short that the channel is flat."""
    if 0 < longest < least:
        checks.warn(
            f"{name} is a flat channel at a bandwidth of {bandwidth:g} Hz, as its longest delay "
            f"is {longest:.2g} samples. Check that subcarrier_spacing is in Hz, as in 15e3, or "
            "use more subcarriers."
        )
