"""Delays and Doppler shifts in metres and metres per second."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light

from sionna_afdm.core import checks, units
from sionna_afdm.core.immutable import Immutable
from sionna_afdm.frame import Frame


class Radar(Immutable):
    """Convert between delays and ranges, and between Doppler shifts and speeds.

    A speed is the rate at which the range grows. So a target that moves away has a positive speed,
    and a positive Doppler shift in this library's sign convention, which is the opposite of
    Sionna's. The attributes of a ``Radar`` cannot be changed.

    Args:
        carrier_frequency: The carrier frequency, in Hz.
        bistatic: Whether the receiver is at a different place from the transmitter. The range is
            then the whole path from the transmitter via the target to the receiver, and not half of
            that path.
        num_frames: The number of consecutive frames that are processed together.

    Attributes:
        range_resolution: The range that corresponds to a delay of one sample, in metres.
        speed_resolution: The speed that rotates the echo's phase by 2π over the signal, in m/s.
        max_range: The largest range whose echo still ends within the guard, in metres. A pulse uses
            up ``2 span`` samples of the guard, which this value does not subtract.
        max_speed: The largest unambiguous speed, in m/s. Higher speeds, in either direction, look
            like lower ones.

    >>> frame = afdm.Frame(afdm.AFDM(256, max_doppler=1), "zp", 64, subcarrier_spacing=120e3)
    >>> radar = afdm.sensing.Radar(frame, 28e9)
    >>> round(radar.range_resolution, 2), round(radar.max_range)
    (4.88, 312)
    """

    def __init__(
        self, frame: Frame, carrier_frequency: float, *, bistatic: bool = False, num_frames: int = 1
    ) -> None:
        checks.instance("frame", frame, Frame, "a Frame")
        share = 1.0 if checks.flag("bistatic", bistatic) else 0.5
        wavelength = speed_of_light / units.carrier_frequency(carrier_frequency)
        count = checks.integer("num_frames", num_frames, 1)
        samples = count * frame.num_samples - frame.guard_length
        self.frame, self.carrier_frequency = frame, carrier_frequency
        self.bistatic, self.num_frames = bistatic, num_frames
        self._unit_speed = share * wavelength * frame.subcarrier_spacing
        self.range_resolution = share * speed_of_light / frame.bandwidth
        self.speed_resolution = self._unit_speed * frame.num_subcarriers / samples
        self.max_range = frame.guard_length * self.range_resolution
        self.max_speed = self._unit_speed * frame.num_subcarriers / 2

    def ranges(self, delays: ArrayLike) -> np.ndarray:
        """Convert delays in samples to ranges in metres."""
        return np.asarray(delays) * self.range_resolution

    def speeds(self, dopplers: ArrayLike) -> np.ndarray:
        """Convert Doppler shifts in subcarrier spacings to speeds in m/s."""
        return np.asarray(dopplers) * self._unit_speed

    def delays(self, ranges: ArrayLike) -> np.ndarray:
        """Convert ranges in metres to delays in samples."""
        return np.asarray(ranges) / self.range_resolution

    def dopplers(self, speeds: ArrayLike) -> np.ndarray:
        """Convert speeds in m/s to Doppler shifts in subcarrier spacings."""
        return np.asarray(speeds) / self._unit_speed
