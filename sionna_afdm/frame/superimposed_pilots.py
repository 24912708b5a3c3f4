"""Pilots that are added to the data."""

import math

import numpy as np

from sionna_afdm.core import Description, checks, register
from sionna_afdm.frame.pilots import BoundedModel, Pilots, bounds_of
from sionna_afdm.frame.waveforms import Waveform
from sionna_afdm.frame.waveforms.transform import Transform

_USUAL_SHARE = 0.4


@register
class SuperimposedPilots(Description, Pilots):
    """Pilots that are added to the data. All N symbols carry data, and the frame's energy stays N.

    The frame sends ``√(1 - ρ) x + p``, where x is the data and the pilots p have the mean energy ρ
    per symbol. In time, the pilots are one chirp, which is the same for all waveforms. A delay
    moves a chirp in frequency. The chirp rate is chosen so that each delay of each transmit antenna
    falls on different frequencies. The echoes are therefore nearly orthogonal.

    The data interfere with the first channel estimate, so they need ``csi="refined"``. A link
    refuses a frame that is too short for its channel and its constellation.

    Args:
        max_delay: The longest delay to estimate, in samples: the channel's number of taps minus 1.
        max_doppler: The largest Doppler shift to estimate, in subcarrier spacings.
        energy_share: ρ, the pilots' share of the energy. QPSK with a code of rate 1/2 does best
            with about 0.2. Denser or uncoded data need more.

    >>> pilots = afdm.SuperimposedPilots(max_delay=10, max_doppler=1.0)
    >>> frame = afdm.Frame(afdm.AFDM(256, max_doppler=1.0), "zp", 64, pilots=pilots)
    >>> frame.num_data_symbols, round(frame.energy)
    (256, 256)
    """

    is_superimposed = True

    def __init__(
        self, max_delay: int, max_doppler: float, energy_share: float = _USUAL_SHARE
    ) -> None:
        self.max_delay = checks.integer("max_delay", max_delay)
        self.max_doppler = checks.real("max_doppler", max_doppler, 0)
        self.energy_share = checks.real("energy_share", energy_share)
        if not 0 < self.energy_share < 1:
            raise checks.ArgumentError(
                f"energy_share is {energy_share}. It is the pilots' share of the frame's energy, "
                "so give a number between 0 and 1, such as 0.2.",
                "energy_share",
            )
        self.data_power = 1 - self.energy_share

    @classmethod
    def for_channel(
        cls, model: BoundedModel, energy_share: float = _USUAL_SHARE
    ) -> "SuperimposedPilots":
        """Pilots that cover all delays and Doppler shifts of a model."""
        return cls(*bounds_of(model), energy_share)

    def num_echoes(self, num_tx_ant: int = 1) -> int:
        """The number of echoes to tell apart: transmit antennas × delays × Doppler bins."""
        return num_tx_ant * (self.max_delay + 1) * (2 * math.ceil(self.max_doppler) + 1)

    def layout(self, waveform: Waveform, num_tx_ant: int) -> tuple[np.ndarray, np.ndarray]:
        """The symbols ``[tx, N]`` of a frame with no data, and the indices of all N symbols."""
        n, taps = waveform.num_subcarriers, self.max_delay + 1
        needed = self.num_echoes(num_tx_ant)
        if needed > n:
            raise checks.ArgumentError(
                f"a frame of {n} symbols cannot tell apart the pilots' {needed} echoes, one for "
                f"each transmit antenna, delay and Doppler bin. Use at least {needed} symbols, or "
                "a smaller max_delay or max_doppler.",
                "num_subcarriers",
            )
        bins_per_delay = n // (num_tx_ant * taps)
        time = np.arange(n) - taps * np.arange(num_tx_ant)[:, None]
        half_turns = bins_per_delay * time * (time + n % 2) % (2 * n) / n  # Its period is N.
        samples = self.energy_share**0.5 * np.exp(1j * np.pi * half_turns)
        return Transform(waveform).evaluate(samples), np.arange(n)

    def error_floor(self, waveform: Waveform) -> str | None:
        """The problem, because the data always cause an error floor."""
        return (
            "the data disturb superimposed pilots, so estimates from the pilots alone have a high "
            "error floor. Use csi='refined'."
        )
