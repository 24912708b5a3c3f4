"""A uniform linear array. Antenna a sees a plane wave with the phase ``-2π d a sin θ``.

Here d is the antenna spacing in wavelengths, and θ is the wave's angle from broadside.
"""

from typing import Any

import numpy as np

from sionna_afdm.core import checks

#: π/2 in single precision lies a little beyond π/2.
_ENDFIRE = np.pi / 2 + 1e-6
_LEAST_USUAL_SPACING = 0.1


def checked_angles(value: Any, count: int) -> np.ndarray:
    """``count`` angles from broadside, in radians."""
    angles = checks.vector("angles (one per delay)", value, count)
    largest = angles[abs(angles).argmax()]
    if abs(largest) > _ENDFIRE:
        raise ValueError(
            f"angles are in radians from broadside, from -π/2 to π/2, but one is {largest:g}. If "
            f"that is in degrees, use np.deg2rad, which gives {np.deg2rad(largest):.3g}. For a "
            "path from behind the array, use np.arcsin(np.sin(angle)), which gives the same array "
            "response."
        )
    return angles


def checked_spacing(value: Any) -> float:
    """The distance d between neighbouring antennas, in wavelengths."""
    spacing = checks.real("antenna_spacing (in wavelengths)", value, positive=True)
    if spacing < _LEAST_USUAL_SPACING:
        checks.warn(
            f"antenna_spacing is in wavelengths, but {spacing:g} looks like metres. Divide it by "
            "the wavelength. The usual value is 0.5."
        )
    return spacing


def array_response(sines: np.ndarray, num_antennas: int, spacing: float) -> np.ndarray:
    """``[num_antennas, P]``: the gains of unit waves from the angles with these ``sines [P]``."""
    return np.exp(-2j * np.pi * spacing * np.outer(np.arange(num_antennas), sines))
