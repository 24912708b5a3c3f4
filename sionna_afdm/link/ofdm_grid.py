"""The two ends of an ``OFDMSlot``, from Sionna's blocks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import mimo, ofdm

from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.tensors import pad_last_axis
from sionna_afdm.frame import Frame
from sionna_afdm.inspection.graphs import guarded

#: A slow or flat channel has a singular covariance, and trial draws show it only roughly.
_LOADING = 1e-4


def resource_grid(
    frame: Frame, fft_size: int, prefix: int, pilots: Sequence[int], precision: str
) -> ofdm.ResourceGrid:
    """Sionna's grid, with as many OFDM symbols as fit the frame."""
    count = frame.num_samples // (fft_size + prefix)
    if not pilots or max(pilots) >= count or len(set(pilots)) >= count:
        raise ValueError(
            f"the frame's {frame.num_samples} samples hold {count} OFDM symbols, which leaves "
            f"no room for data and pilot_symbols={pilots}. Use a smaller fft_size, or other "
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


def _interpolator(grid: ofdm.ResourceGrid, h: np.ndarray, delays: np.ndarray) -> Any:
    """From the covariances of trial taps ``h``, which the receiver sees at these ``delays``."""
    size, powers = grid.fft_size, np.mean(abs(h) ** 2, (0, 1))
    tones = np.exp(-2j * np.pi * np.outer(np.arange(size), delays) / size)
    of_symbols = h[:, :: size + grid.cyclic_prefix_length][:, : grid.num_ofdm_symbols]
    in_time = np.einsum("bil,bjl->ij", of_symbols, of_symbols.conj()) / len(h)
    matrices = (
        as_tensor(x + _LOADING * powers.sum() * np.eye(len(x)), grid.cdtype)
        for x in (in_time, tones * powers @ tones.conj().T)
    )
    # In the other order, Sionna's interpolator loses the first subcarrier.
    return ofdm.LMMSEInterpolator(grid.pilot_pattern, *matrices, order="t-f")


class OFDMEnds:
    """Symbols to the samples of a frame and back, with the timing that suits trial taps ``h``.

    Attributes:
        length: The samples that the OFDM symbols take, with their prefixes.
    """

    def __init__(
        self, frame: Frame, grid: ofdm.ResourceGrid, interpolation: str, h: np.ndarray
    ) -> None:
        prefix, powers = grid.cyclic_prefix_length, np.mean(abs(h) ** 2, (0, 1))
        self._frame, self.length = frame, grid.num_ofdm_symbols * (grid.fft_size + prefix)
        covered = np.array([powers[i : i + prefix + 1].sum() for i in range(len(powers))])
        self._timing = int(np.argmax(covered >= covered.max() * (1 - 1e-6)))
        strongest = max(int(powers.argmax()), self._timing)
        choice: dict[str, Any] = {"interpolation_type": interpolation}
        if interpolation == "lmmse":
            choice = {"interpolator": _interpolator(grid, h, np.arange(len(powers)) - strongest)}
        streams = mimo.StreamManagement(np.array([[1]]), frame.num_streams)
        options, first_lag = {"precision": grid.precision}, self._timing - strongest
        self._place = guarded(ofdm.ResourceGridMapper(grid, **options))
        self._modulate = guarded(ofdm.OFDMModulator(prefix, **options))
        self._demodulate = guarded(
            ofdm.OFDMDemodulator(grid.fft_size, first_lag, prefix, **options)
        )
        self._estimate = guarded(ofdm.LSChannelEstimator(grid, **choice, **options))
        self._equalize = guarded(ofdm.LMMSEEqualizer(grid, streams, **options))
        # The blocks build in their first call, which must be eager.
        self.modulate(tf.zeros([1, frame.num_streams, grid.num_data_symbols], grid.cdtype))
        self.equalize(tf.ones([1, *frame.rx_shape, frame.num_samples], grid.cdtype), None, 1.0)

    def modulate(self, x: tf.Tensor) -> tf.Tensor:
        """The samples ``[B, tx, T]`` of the data symbols ``[B, tx, data]``."""
        s = self._modulate(self._place(x[:, None]))[:, 0]
        return pad_last_axis(s, after=self._frame.num_samples - self.length)

    def equalize(self, r: tf.Tensor, h: Any, no: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """``x_hat`` and ``no_eff``, ``[B, tx, data]``. It estimates the taps, and ignores h."""
        r = pad_last_axis(r, after=self._timing)[..., self._timing :][..., : self.length]
        y = self._demodulate(r[:, None])
        x_hat, no_eff = self._equalize(y, *self._estimate(y, no), no)
        return x_hat[:, 0], no_eff[:, 0]
