"""A slot: one waveform on each of several segments."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Description, checks, limits, register
from sionna_afdm.core.inspection.parts import accepted
from sionna_afdm.core.tensors import as_complex_tensor
from sionna_afdm.frame.waveforms.base import Waveform


@register
class BlockWaveform(Description, Waveform):
    """The same waveform on each of several consecutive segments: a slot of OFDM or AFDM symbols.

    With M symbols in a segment, ``x[b M + m]`` is symbol m of segment b. The frame needs the same
    ``num_blocks``, which gives each segment its guard.

    Args:
        waveform: The waveform of one segment. Its ``max_doppler`` is in the segment's subcarrier
            spacings, which are ``num_blocks`` times as wide as the frame's.
        num_blocks: The number of segments.

    >>> slot = afdm.BlockWaveform(afdm.OFDM(256), 14)
    >>> afdm.Frame(slot, "cp", 18, bandwidth=3.84e6, num_blocks=14).num_samples
    3836
    """

    def __init__(self, waveform: Waveform, num_blocks: int) -> None:
        self.waveform = checks.instance("waveform", waveform, Waveform, "a Waveform, such as OFDM")
        self.num_blocks = checks.integer("num_blocks", num_blocks, 1)
        size = getattr(waveform, "num_subcarriers", None)
        self._size = checks.integer("the waveform's num_subcarriers", size, 1)
        self.num_subcarriers = limits.SUBCARRIERS.check(
            "the number of symbols in all segments", self._size * self.num_blocks
        )

    def _on_blocks(self, method: Callable[..., Any], x: tf.Tensor) -> tf.Tensor:
        blocks = kernels.reshape(as_complex_tensor(x), [-1, self._size])
        return tf.reshape(method(blocks), [-1, self.num_subcarriers])

    def modulate(self, x: tf.Tensor) -> tf.Tensor:
        """``Aᴴ x``, for ``x [B, N]``."""
        return self._on_blocks(self.waveform.modulate, x)

    def demodulate(self, s: tf.Tensor) -> tf.Tensor:
        """``A s``, for ``s [B, N]``."""
        return self._on_blocks(self.waveform.demodulate, s)

    def block_form(self) -> tuple[Waveform, int]:
        """The waveform of a segment, and the number of segments."""
        return self.waveform, self.num_blocks

    def pilot_layout(self, pilots: Any, num_tx_ant: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Each segment has the layout of its waveform."""
        antennas = accepted(self.waveform.pilot_layout, num_tx_ant=num_tx_ant)
        of_block = pilots.of_block(self.num_blocks)
        try:
            of_block.layout(self.waveform, num_tx_ant)
        except ValueError as error:
            raise ValueError(f"in one segment, {error} Or use BlockPilots.") from None
        places, reserved = self.waveform.pilot_layout(of_block, **antennas)
        starts = range(0, self.num_subcarriers, self._size)
        return (
            np.hstack([np.atleast_2d(places) + start for start in starts]),
            np.hstack([np.asarray(reserved) + start for start in starts]),
        )

    def with_doppler_margin(self) -> "BlockWaveform":
        """The slot of the segment's waveform with a margin."""
        wide = self.waveform.with_doppler_margin()
        return self if wide is self.waveform else self.replace(waveform=wide)

    def path_overlap(self, delay_spread: int, doppler_spread: float) -> str | None:
        """The ``path_overlap`` of one segment's waveform."""
        return self.waveform.path_overlap(delay_spread, doppler_spread / self.num_blocks)

    def pilot_overlap(self, max_doppler: float) -> str | None:
        """The ``pilot_overlap`` of one segment's waveform."""
        return self.waveform.pilot_overlap(max_doppler / self.num_blocks)
