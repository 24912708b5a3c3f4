"""The antennas: their geometry, and the devices that they belong to."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.core import checks
from sionna_afdm.frame import Frame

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


class Devices(NamedTuple):
    """The number of devices, such as users, among which the antennas at each end are divided."""

    receivers: int
    transmitters: int


def _grouped_shape(frame: Frame, devices: tuple[int, ...]) -> list[int]:
    """``[receivers, antennas of each, transmitters, antennas of each]``."""
    rx, tx = frame.antennas
    receivers, transmitters = devices
    return [receivers, rx // receivers, transmitters, tx // transmitters]


def by_device(values: Any, frame: Frame, devices: tuple[int, ...]) -> tf.Tensor:
    """Values ``[B, M, pairs]`` as ``[B, receivers, transmitters, values of that device pair]``."""
    grouped = tf.reshape(values, [-1, values.shape[1], *_grouped_shape(frame, devices)])
    size = values.shape[1] * frame.num_pairs // int(np.prod(devices))
    return tf.reshape(tf.transpose(grouped, [0, 2, 4, 1, 3, 5]), [-1, *devices, size])


def by_pair(values: tf.Tensor, frame: Frame) -> tf.Tensor:
    """Repeat values ``[B, receivers, transmitters]`` for each antenna pair: ``[B, pairs]``."""
    _, rx, _, tx = _grouped_shape(frame, tuple(values.shape[1:]))
    return tf.reshape(
        tf.tile(values[:, :, None, :, None], [1, 1, rx, 1, tx]), [-1, frame.num_pairs]
    )


def checked_devices(num_devices: int, num_antennas: int) -> int:
    """Return ``num_devices``, if the antennas of one end can be divided among so many."""
    count = checks.integer("num_devices", num_devices, 1)
    if num_antennas % count:
        raise checks.ArgumentError(
            f"num_devices is {count}, but this end has {num_antennas} antennas. Use a divisor of "
            "that number.",
            "num_devices",
        )
    return count
