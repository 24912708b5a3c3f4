"""Doppler shifts in Hz, from the motion of a terminal and of a satellite."""

import math
from typing import Any

from scipy.constants import speed_of_light

from sionna_afdm.core import checks, units

#: The Earth's radius in metres, as in TR 38.811, and its gravitational parameter in m³/s².
_EARTH_RADIUS, _EARTH_GRAVITY = 6371e3, 3.986004418e14
_LOWEST_ORBIT = 100e3
#: The fastest terminal of TR 38.821 is an aircraft at 1,200 km/h.
_FASTEST_IN_THE_AIR = 340.0


def terminal_shift(speed: Any, carrier_frequency: Any, is_satellite_link: bool) -> float:
    """The largest Doppler shift, in Hz, that a terminal at this speed sees."""
    speed = units.speed(speed, math.inf if is_satellite_link else units.FASTEST_ON_LAND)
    if is_satellite_link and speed > _FASTEST_IN_THE_AIR:
        raise checks.ArgumentError(
            f"speed is {speed:g} m/s, but it means the speed of the terminal, whose motion spreads "
            "the paths' Doppler shifts. A satellite shifts all paths equally: give its altitude "
            "and elevation_deg, or a doppler_offset. If the speed is in km/h, divide it by 3.6. "
            f"For a terminal faster than {_FASTEST_IN_THE_AIR:g} m/s, give max_doppler_hz.",
            "speed",
        )
    return units.carrier_frequency(carrier_frequency) * (speed / speed_of_light)


def satellite_shift(altitude: Any, elevation_deg: Any, carrier_frequency: Any) -> float:
    """The Doppler shift of TR 38.811, section 6.9.2, for a circular orbit that passes overhead.

    It is positive while the satellite approaches, which is at elevations below 90°.
    """
    height = checks.real("altitude (in metres)", altitude, positive=True)
    if height < _LOWEST_ORBIT:
        raise checks.ArgumentError(
            f"altitude is {height:g} m, which is too low for an orbit. Write 600 km as 600e3.",
            "altitude",
        )
    elevation = checks.real("elevation_deg", elevation_deg, 0)
    if elevation > 180:
        raise checks.ArgumentError(
            f"elevation_deg is {elevation:g}. Give an angle from 0 to 180 degrees.", "elevation_deg"
        )
    radius = _EARTH_RADIUS + height
    orbital_speed = math.sqrt(_EARTH_GRAVITY / radius)
    approach = orbital_speed * _EARTH_RADIUS / radius * math.sin(math.radians(90 - elevation))
    return units.carrier_frequency(carrier_frequency) * approach / speed_of_light
