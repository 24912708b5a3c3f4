"""Pilots that take whole segments of a slot."""

import math
from collections.abc import Sequence

import numpy as np

from sionna_afdm.core import Description, checks, register
from sionna_afdm.frame.pilots import Pilots
from sionna_afdm.frame.waveforms import Waveform
from sionna_afdm.frame.waveforms.transform import Transform

#: If the pilots sample the channel at the Nyquist rate, a path's phase changes by at most a quarter
#: of a turn between any segment and the nearest pilots.
_MOST_TURNS_FROM_A_PILOT = 0.25


@register
class BlockPilots(Description, Pilots):
    """Whole segments of a ``BlockWaveform`` as pilots, like the DMRS symbols of a 5G slot.

    A pilot segment has fixed, pseudo-random QPSK symbols on all its frequencies, at the same power
    as the data. Its samples are the same for all waveforms. Each further transmit antenna sends a
    cyclic shift of these samples.

    Args:
        max_delay: The longest delay to estimate, in samples: the channel's number of taps minus 1.
        max_doppler: The largest Doppler shift to estimate, in the frame's subcarrier spacings. For
            ``csi="estimated"``, it may change a path's phase by at most 90° between a segment and
            the nearest pilot segment.
        blocks: The indices of the segments that are pilots.

    >>> slot, pilots = afdm.BlockWaveform(afdm.OFDM(64), 14), afdm.BlockPilots(4, 0.2, [2, 11])
    >>> afdm.Frame(slot, "cp", 4, num_blocks=14, pilots=pilots).num_data_symbols
    768
    """

    def __init__(self, max_delay: int, max_doppler: float, blocks: Sequence[int]) -> None:
        self.max_delay = checks.integer("max_delay", max_delay)
        self.max_doppler = checks.real("max_doppler", max_doppler, 0)
        if not np.ndim(blocks):
            raise TypeError(f"blocks is {blocks!r}. Give a list of indices, such as [2, 11].")
        self.blocks = np.unique(checks.vector("blocks", blocks, dtype=int))

    def _block_form(self, waveform: Waveform) -> tuple[Waveform, int]:
        if (form := waveform.block_form()) is None:
            raise ValueError(
                f"{type(waveform).__name__} spreads its symbols over all segments, so no segment "
                "is free for pilots. Use a BlockWaveform, or EmbeddedPilots."
            )
        if self.blocks[0] < 0 or self.blocks[-1] >= form[1] or len(self.blocks) == form[1]:
            raise ValueError(
                f"the pilots take the segments {self.blocks.tolist()}. Use indices from 0 to "
                f"{form[1] - 1}, and leave a segment for data."
            )
        return form

    def layout(self, waveform: Waveform, num_tx_ant: int) -> tuple[np.ndarray, np.ndarray]:
        """The symbols ``[tx, N]`` of a frame with no data, and the indices of the data."""
        block, count = self._block_form(waveform)
        size, echoes = block.num_subcarriers, num_tx_ant * (self.max_delay + 1)
        if echoes > size:
            raise ValueError(
                f"a segment of {size} samples cannot tell apart {echoes} echoes, one for each tap "
                "and transmit antenna. Use larger segments, fewer antennas, or a smaller max_delay."
            )
        # NumPy's legacy generator gives the same numbers in all versions.
        spectrum = np.exp(0.5j * np.pi * (np.random.RandomState(0).randint(4, size=size) + 0.5))
        first = np.fft.ifft(spectrum, norm="ortho")
        samples = [np.roll(first, tx * (size // num_tx_ant)) for tx in range(num_tx_ant)]
        symbols = np.zeros((num_tx_ant, count, size), complex)
        symbols[:, self.blocks] = Transform(block).evaluate(np.array(samples))[:, None]
        is_data = np.repeat(~np.isin(np.arange(count), self.blocks), size)
        return symbols.reshape(num_tx_ant, -1), np.flatnonzero(is_data)

    def overlap(self, waveform: Waveform) -> str | None:
        """``None``, as the pilots' samples do not depend on the waveform."""
        return None

    def error_floor(self, waveform: Waveform) -> str | None:
        """The problem, if a path's phase can change by over 90° from the nearest pilots."""
        count = self._block_form(waveform)[1]
        farthest = abs(np.arange(count)[:, None] - self.blocks).min(1).max()
        if farthest * self.max_doppler / count <= _MOST_TURNS_FROM_A_PILOT:
            return None
        return (
            f"pilots in the segments {self.blocks.tolist()} cannot follow a Doppler shift of "
            f"{self.max_doppler:.3g} spacings, so estimates from them alone have a high error "
            "floor. Use EmbeddedPilots, or pilots within "
            f"{math.floor(_MOST_TURNS_FROM_A_PILOT * count / self.max_doppler)} segments of each "
            "segment."
        )
