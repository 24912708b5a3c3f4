"""Sionna's resource grid as a ``Frame``, and the parts that were built for the frame around it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import ofdm

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.keyed_rng import Rng
from sionna_afdm.channel.layer_model import LayerModel
from sionna_afdm.core import Description, Size, pad_last_axis
from sionna_afdm.frame import OFDM, BlockWaveform, Frame, Pilots, Waveform
from sionna_afdm.kernels import Taps
from sionna_afdm.receiver.estimation import Estimator
from sionna_afdm.receiver.estimation.adapter import CallableEstimator


def resource_grid(
    frame: Frame, fft_size: int, prefix: int, pilots: Sequence[int], precision: str
) -> ofdm.ResourceGrid:
    """Sionna's grid, with as many OFDM symbols as fit the frame."""
    count = frame.num_samples // (fft_size + prefix)
    if not pilots or max(pilots) >= count or len(set(pilots)) >= count:
        raise ValueError(
            f"the frame's {frame.num_samples} samples hold {count} OFDM symbols, which leaves "
            f"no room for data and pilot_symbols={list(pilots)}. Use a smaller fft_size, or other "
            "pilots."
        )
    if fft_size % frame.num_streams or prefix > fft_size:
        raise ValueError(
            f"fft_size is {fft_size}. Use a multiple of the number of transmit antennas that is "
            "no shorter than the prefix."
        )
    return ofdm.ResourceGrid(
        count,
        fft_size,
        frame.bandwidth / fft_size,
        num_streams_per_tx=frame.num_streams,
        cyclic_prefix_length=prefix,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=sorted(set(pilots)),
        precision=precision,
    )


class _CentredOFDM(Description, Waveform):
    """OFDM with Sionna's order of the subcarriers, which begins at the lowest frequency."""

    is_unitary = True
    spreads = False

    def __init__(self, num_subcarriers: int) -> None:
        self.num_subcarriers = num_subcarriers
        self._plain = OFDM(num_subcarriers)

    def modulate(self, x: tf.Tensor) -> tf.Tensor:
        return self._plain.modulate(tf.roll(x, -(self.num_subcarriers // 2), -1))

    def demodulate(self, s: tf.Tensor) -> tf.Tensor:
        return tf.roll(self._plain.demodulate(s), self.num_subcarriers // 2, -1)


class _GridPilots(Description, Pilots):
    """Given pilot ``symbols [tx, N]``, at the places where ``is_pilot``."""

    max_delay, max_doppler = 0, 0.0

    def __init__(self, symbols: np.ndarray, is_pilot: np.ndarray) -> None:
        self.symbols, self.is_pilot = symbols, is_pilot

    def layout(self, waveform: Waveform, num_tx_ant: int) -> tuple[np.ndarray, np.ndarray]:
        return self.symbols, np.flatnonzero(~self.is_pilot)


def slot_frame(grid: ofdm.ResourceGrid, outer: Frame) -> Frame:
    """The frame that sends the ``grid``, at the sample rate and on the antennas of ``outer``."""
    count, pattern = grid.num_ofdm_symbols, grid.pilot_pattern
    is_pilot = np.ravel(pattern.mask[0, 0]) > 0
    symbols = np.zeros((outer.num_streams, len(is_pilot)), complex)
    symbols[:, is_pilot] = pattern.pilots[0]
    return Frame(
        BlockWaveform(_CentredOFDM(grid.fft_size), count),
        "cp",
        grid.cyclic_prefix_length,
        pilots=_GridPilots(symbols, is_pilot),
        num_tx_ant=outer.num_tx_ant,
        num_rx_ant=outer.num_rx_ant,
        num_blocks=count,
        bandwidth=outer.bandwidth,
        allow_overlap=True,
    )


class SlotModel(LayerModel):
    """The taps of a channel layer, over the samples of its frame that the slot takes."""

    def __init__(self, channel: DoublySelectiveChannel, slot: Frame) -> None:
        super().__init__(channel)
        self.slot, self.device_powers = slot, channel.source.model.device_powers
        if (shifts := channel.doppler_range) is not None:
            scale = channel.frame.subcarrier_spacing / slot.subcarrier_spacing
            self.doppler_range = shifts[0] * scale, shifts[1] * scale

    def check_frame(self, frame: Frame) -> None:
        """The slot was cut from the layer's frame, so it suits."""

    def draw_taps(
        self,
        frame: Frame,
        batch_size: Size,
        num_frames: int | None = None,
        start_time: tf.Tensor | None = None,
        tf_rng: Rng | None = None,
        duration: float | None = None,
    ) -> Taps:
        """The first rows of the layer's taps."""
        h = super().draw_taps(frame, batch_size, num_frames, start_time, tf_rng, duration)
        return h.take_rows(np.arange(frame.num_samples))


class SlotEstimator(Estimator):
    """Runs an estimator that was built for the ``outer`` frame on the slot."""

    needs_true_taps = True

    def __init__(self, slot: Frame, outer: Frame, part: Any, precision: str) -> None:
        super().__init__(slot, precision)
        self._inner = CallableEstimator(outer, part, precision)

    def estimate(
        self, r: tf.Tensor, no: tf.Tensor, h: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor | None]:
        """Continue the slot with silence, and its taps with their last values."""
        used, samples = self.frame.num_samples, self._inner.frame.num_samples
        longer = Taps.of(h).take_rows(np.minimum(np.arange(samples), used - 1))
        h_hat, err_var = self._inner.for_link(pad_last_axis(r, after=samples - used), no, longer)
        h_hat = h_hat.take_rows(np.arange(used)).to_tensor()
        return h_hat, None if err_var is None else err_var[..., :used]
