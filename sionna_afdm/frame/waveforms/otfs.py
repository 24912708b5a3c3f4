"""OTFS."""

import math
from typing import TYPE_CHECKING

import numpy as np

from sionna_afdm.core import checks, limits, register
from sionna_afdm.frame.waveforms.chirped import ChirpedWaveform
from sionna_afdm.frame.waveforms.factors import factor_pairs

if TYPE_CHECKING:
    from sionna_afdm.frame.pilots import EmbeddedPilots


def _least_doppler_bins(pilots: "EmbeddedPilots") -> int:
    return 2 * math.ceil(pilots.max_doppler) + 1


@register
class OTFS(ChirpedWaveform):
    """Orthogonal time frequency space, with rectangular pulses.

    ``s = (F_Kᴴ ⊗ I_M) x`` is the inverse discrete Zak transform, for M delay bins and K Doppler
    bins. F_K is the unitary DFT matrix of size K, and I_M the identity matrix of size M.
    ``x[k M + m]`` is the symbol in Doppler bin k and delay bin m. A frame with one guard is known
    as reduced-CP or reduced-ZP OTFS, and a frame with ``num_blocks=K`` as CP-OTFS or ZP-OTFS. A
    frame's ``subcarrier_spacing`` is the width of one Doppler bin.

    >>> afdm.OTFS(32, 8).num_subcarriers
    256
    """

    def __init__(self, num_delay_bins: int, num_doppler_bins: int) -> None:
        self.num_delay_bins = checks.integer("num_delay_bins", num_delay_bins, 1)
        self.num_doppler_bins = checks.integer("num_doppler_bins", num_doppler_bins, 1)
        self.num_subcarriers = limits.SUBCARRIERS.check(
            "the number of bins", self.num_delay_bins * self.num_doppler_bins
        )

    @staticmethod
    def of_size(
        num_subcarriers: int, pilots: "EmbeddedPilots | None" = None, num_tx_ant: int = 1
    ) -> "OTFS":
        """OTFS with this many symbols, on the grid that is closest to a square.

        If the ``pilots`` do not fit that grid, it is the closest one that leaves a quarter of the
        symbols for data. If there is none, it is the grid that leaves the most.

        >>> afdm.OTFS.of_size(256, afdm.EmbeddedPilots(10, 1.0))
        OTFS(num_delay_bins=32, num_doppler_bins=8)
        """
        n = checks.bounded("num_subcarriers", num_subcarriers, limits.SUBCARRIERS)
        grids = factor_pairs(n)
        if pilots is None:
            return OTFS(*grids[0])
        num_tx_ant = checks.bounded("num_tx_ant", num_tx_ant, limits.ANTENNAS)
        _, reserved = pilots.run(pilots.zeros_or(pilots.max_delay), num_tx_ant)

        def num_data_symbols(grid: tuple[int, int]) -> int:
            delay_bins, doppler_bins = grid
            is_resolved = doppler_bins >= _least_doppler_bins(pilots)
            return max(delay_bins - len(reserved), 0) * doppler_bins if is_resolved else 0

        if num_data_symbols(grids[0]):
            return OTFS(*grids[0])
        best = max(grids, key=lambda grid: min(num_data_symbols(grid), n / 4))
        if not num_data_symbols(best):
            raise checks.ArgumentError(
                f"on each grid of {n} symbols, the pilots leave no room for data. They need over "
                f"{len(reserved)} delay bins, and {_least_doppler_bins(pilots)} Doppler bins. Use "
                "a larger frame, whose size has two such factors.",
                "num_subcarriers",
            )
        return OTFS(*best)

    @property
    def _stride(self) -> int:
        return self.num_delay_bins

    @property
    def spreads(self) -> bool:
        """True with 8 or more delay bins. A symbol occupies one frequency per delay bin."""
        return self.num_delay_bins >= 8

    @property
    def keeps_frequencies(self) -> bool:
        """Whether there is only one delay bin, in which case OTFS is OFDM."""
        return self.num_delay_bins == 1

    def pilot_layout(
        self, pilots: "EmbeddedPilots", num_tx_ant: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """One pilot, and empty delay bins on each side over all Doppler bins."""
        if self.keeps_frequencies:
            return pilots.comb(self.num_subcarriers, num_tx_ant)
        needed = _least_doppler_bins(pilots)
        if self.num_doppler_bins < needed:
            raise checks.ArgumentError(
                f"{self.num_doppler_bins} Doppler bins cannot resolve max_doppler = "
                f"{pilots.max_doppler:g}. Use num_doppler_bins >= {needed}.",
                "num_doppler_bins",
            )
        places, run = pilots.run(pilots.zeros_or(pilots.max_delay), num_tx_ant)
        starts = np.arange(0, self.num_subcarriers, self.num_delay_bins)
        return places, (starts[:, None] + run).ravel()
