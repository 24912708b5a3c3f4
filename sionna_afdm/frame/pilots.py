"""Where pilots and their guard zeros stand among a frame's symbols."""

import math

import numpy as np

from sionna_afdm.core import checks
from sionna_afdm.core.description import Description
from sionna_afdm.core.saving import register
from sionna_afdm.frame.waveforms import AFDM, OTFS, Waveform


@register
class EmbeddedPilots(Description):
    """Pilots among the data, with zeros around them. The frame's waveform selects the layout.

    With Q = ``max_delay`` and α = ``⌈max_doppler⌉``:

    - AFDM has one pilot, and ``(Q + 1) 2N c1 - 1`` zeros on each side. For the usual c1, that is
      ``(Q + 1)(2(α + ξ) + 1) - 1``.
    - OTFS has one pilot, and Q empty delay bins on each side, over all Doppler bins.
    - OFDM has Q + 1 evenly spaced pilots, each with 2α zeros on each side.
    - OCDM has no layout, as it cannot tell a delay from a Doppler shift.

    Args:
        max_delay: The longest delay to estimate, in samples: the channel's number of taps less 1.
        max_doppler: The largest Doppler shift to estimate, in subcarrier spacings.
        energy: The total energy of the pilots, where a data symbol has 1. The default is the
            number of symbols that the layout reserves, which leaves the frame's energy at N.
        num_zeros: The zeros, or empty delay bins, on each side of a pilot, if not the above.

    >>> pilots = afdm.EmbeddedPilots(max_delay=10, max_doppler=1.0)
    >>> afdm.Frame(afdm.AFDM(256, max_doppler=1.0), guard_length=64, pilots=pilots).num_data_symbols
    191
    """

    def __init__(
        self,
        max_delay: int,
        max_doppler: float,
        *,
        energy: float | None = None,
        num_zeros: int | None = None,
    ) -> None:
        self.max_delay = checks.integer("max_delay", max_delay)
        self.max_doppler = checks.real("max_doppler", max_doppler, 0)
        self.energy = None if energy is None else checks.real("energy", energy, positive=True)
        self.num_zeros = None if num_zeros is None else checks.integer("num_zeros", num_zeros)

    def _zeros(self, default: int) -> int:
        return default if self.num_zeros is None else self.num_zeros

    def _place(self, waveform: Waveform) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the pilots, and of all reserved symbols."""
        n, taps, alpha = waveform.num_subcarriers, self.max_delay + 1, math.ceil(self.max_doppler)
        if waveform._is_ofdm:
            zeros = self._zeros(2 * alpha)
            pilots = zeros + np.arange(taps) * n // taps
            return pilots, (pilots[:, None] + np.arange(-zeros, zeros + 1)).ravel()
        if isinstance(waveform, OTFS):
            if waveform.num_doppler_bins < 2 * alpha + 1:
                raise ValueError(
                    f"{waveform.num_doppler_bins} Doppler bins cannot resolve max_doppler = "
                    f"{self.max_doppler:g}. Use num_doppler_bins >= {2 * alpha + 1}."
                )
            zeros = self._zeros(self.max_delay)
            starts = np.arange(0, n, waveform.num_delay_bins)
            return np.array([zeros]), (starts[:, None] + np.arange(2 * zeros + 1)).ravel()
        if not isinstance(waveform, AFDM):
            raise ValueError(
                f"{type(waveform).__name__} has no pilot layout, as it cannot tell a delay from a "
                "Doppler shift. Use AFDM, OTFS or OFDM, or leave out the pilots."
            )
        if waveform.trainable:
            raise ValueError("the pilot layout depends on c1. Use trainable=False with pilots.")
        shift = round(waveform._shift_per_delay, 9)
        if shift < 2 * alpha + 1:
            raise ValueError(
                f"2N c1 is {shift:g}, so the pilot's echoes overlap at max_doppler = "
                f"{self.max_doppler:g}. Use AFDM({n}, max_doppler={self.max_doppler:g})."
            )
        zeros = self._zeros(math.ceil(taps * shift) - 1)
        return np.array([zeros]), np.arange(2 * zeros + 1)

    def _layout(self, waveform: Waveform) -> tuple[np.ndarray, np.ndarray]:
        """The N symbols of a frame with no data, and the indices of the data."""
        n = waveform.num_subcarriers
        checks.doppler("the pilots' max_doppler", self.max_doppler, n)
        pilots, reserved = self._place(waveform)
        if len(reserved) >= n:
            raise ValueError(
                f"the pilots and their zeros take {len(reserved)} of {n} symbols, which leaves no "
                "room for data. Use a larger frame, or a smaller max_delay or num_zeros."
            )
        symbols = np.zeros(n, complex)
        symbols[pilots] = math.sqrt((self.energy or len(reserved)) / len(pilots))
        return symbols, np.setdiff1d(np.arange(n), reserved)
