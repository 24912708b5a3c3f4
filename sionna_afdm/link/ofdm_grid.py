"""The transmitter and the receiver of an ``OFDMSlot``, built from Sionna's layers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import mimo, ofdm

from sionna_afdm import kernels
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.front_end.chain import Filters, FrontEndChain
from sionna_afdm.core import Batch, as_tensor, guarded, pad_last_axis
from sionna_afdm.core.compat import xla
from sionna_afdm.core.inspection.graphs import GraphError
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.link.ofdm_timing import Timing

#: Diagonal loading of the covariances. A slow or flat channel has a singular covariance, and trial
#: draws estimate a covariance only roughly.
_LOADING = 1e-4
#: A share of the power up to this value counts as zero.
_ROUNDING = 1e-6
_TRIAL_SAMPLES = 2**16
#: The parts of one front end.
Parts = Sequence[Callable[..., Any]] | None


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


def _in_own_precision(block: Any) -> Callable[..., Any]:
    """Wrap a Sionna block so that its outputs have the block's precision.

    Sionna's FFTs use its default precision, and its linear interpolator uses a fixed precision.
    """
    call = guarded(block)

    def cast(x: tf.Tensor) -> tf.Tensor:
        return tf.cast(x, block.cdtype if x.dtype.is_complex else block.rdtype)

    return lambda *inputs: tf.nest.map_structure(cast, call(*inputs))


def _above_rounding(shares: Any) -> np.ndarray:
    return np.where(shares > _ROUNDING, shares, 0.0)


def _covariances(
    grid: ofdm.ResourceGrid, h: np.ndarray, delays: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The time and frequency covariances of the taps ``h [draws, symbols, taps]`` at ``delays``."""
    size, powers = grid.fft_size, np.mean(abs(h) ** 2, (0, 1))
    tones = np.exp(-2j * np.pi * np.outer(np.arange(size), delays) / size)
    return np.einsum("bil,bjl->ij", h, h.conj()) / len(h), tones * powers @ tones.conj().T


def _interpolator(grid: ofdm.ResourceGrid, in_time: np.ndarray, in_frequency: np.ndarray) -> Any:
    loading = _LOADING * in_frequency[0, 0].real
    matrices = (
        as_tensor(x + loading * np.eye(len(x)), grid.cdtype) for x in (in_time, in_frequency)
    )
    # In the other order, Sionna's interpolator loses the first subcarrier.
    return ofdm.LMMSEInterpolator(grid.pilot_pattern, *matrices, order="t-f")


class OFDMEnds:
    """Modulates the symbols of a slot, and receives them as an equalizer ``(r, h, no, err_var)``.

    A channel that varies in time, or that is longer than the prefix, causes interference that the
    noise variance does not include. So does an estimate that cannot follow the channel. Both kinds
    are measured on trial slots without noise. They then count as noise, in proportion to each
    slot's received power.

    Args:
        channel: The channel layer, whose frame holds the slot.
        grid: The slot's resource grid.
        interpolation: How the channel estimates are interpolated, or ``None`` to use the taps that
            the link gives.
        front_ends: The parts at the transmitter and at the receiver. The channel estimate includes
            the linear parts.

    Attributes:
        leakage: The share of the received power that comes from other subcarriers and symbols.
        residual: For each OFDM symbol, the share of the received power that the estimated channel
            does not explain.
    """

    is_linear = takes_compact_taps = True

    def __init__(
        self,
        channel: DoublySelectiveChannel,
        grid: ofdm.ResourceGrid,
        interpolation: str | None,
        front_ends: tuple[Parts, Parts],
    ) -> None:
        frame, h, options = channel.frame, channel.trial_taps(), {"precision": grid.precision}
        self._frame, self._grid, self._interpolation = frame, grid, interpolation
        self.num_data_symbols = int(grid.num_data_symbols)
        self.needs_taps = interpolation is None
        self.timing, prefix = Timing(frame, grid, h), grid.cyclic_prefix_length
        self._filters = Filters(None, None)
        if interpolation is not None:
            sending, receiving = front_ends
            devices = channel.source.devices
            self._filters = Filters(
                self._chain_of(sending, devices.transmitters),
                self._chain_of(receiving, devices.receivers),
            )
        streams = mimo.StreamManagement(np.array([[1]]), frame.num_streams)
        self._place = _in_own_precision(ofdm.ResourceGridMapper(grid, **options))
        self._modulate = _in_own_precision(ofdm.OFDMModulator(prefix, **options))
        self._demodulate = _in_own_precision(
            ofdm.OFDMDemodulator(grid.fft_size, self.timing.first_lag, prefix, **options)
        )
        if interpolation is not None:
            choice: dict[str, Any] = {"interpolation_type": interpolation}
            if interpolation == "lmmse":
                choice = {"interpolator": _interpolator(grid, *self._covariances(channel, h))}
            self._estimate = _in_own_precision(ofdm.LSChannelEstimator(grid, **choice, **options))
        self._equalize = _in_own_precision(ofdm.LMMSEEqualizer(grid, streams, **options))
        self.leakage = float(_above_rounding(self.timing.leaked_share(h)))
        self.residual = _above_rounding(np.maximum(self._measure_residual(channel), self.leakage))
        # Sionna's equalizer builds in its first call, which must be eager.
        r = tf.ones([1, *frame.rx_shape, frame.num_samples], grid.cdtype)
        first = h.astype(grid.cdtype).rebatch(lambda x, _: x[: frame.num_pairs])
        self(r, first, tf.ones([], grid.rdtype))

    def _chain_of(self, parts: Parts, num_devices: int) -> FrontEndChain | None:
        if parts is None:
            return None
        return FrontEndChain(parts, self._grid.precision, self.timing.length, num_devices, 1)

    def _trial(
        self, channel: DoublySelectiveChannel, on_grid: Callable[[int], tf.Tensor]
    ) -> tuple[tf.Tensor, tf.Tensor, Taps]:
        """Send the slots ``on_grid(count)`` without noise. Return both grids, and the taps."""
        frame, grid = self._frame, self._grid
        wanted = int(np.clip(_TRIAL_SAMPLES // frame.num_samples, 4, 64))
        count = channel.source.model.fixed_batch_size or wanted
        x = on_grid(count)
        frames = [count, 1] if channel.continuous else [count]
        h = channel.draw_for(frames)
        s = tf.reshape(self._samples(x), [*frames, *frame.tx_shape, -1])
        r = self._filters.around(lambda x: self.timing.propagate(channel, x, h, None), s)
        y = self._subcarriers(as_tensor(r[:wanted], grid.cdtype))
        return x[:wanted], y, h.rebatch(lambda part, _: part[:wanted])

    def _qpsk(self, *shape: int) -> tf.Tensor:
        return as_tensor(1j ** np.random.default_rng(0).integers(0, 4, shape), self._grid.cdtype)

    def _covariances(
        self, channel: DoublySelectiveChannel, h: Taps
    ) -> tuple[np.ndarray, np.ndarray]:
        """The channel's covariances in time and in frequency.

        Without front ends, they come from the trial taps ``h``. With front ends, each antenna in
        turn sends known symbols through the linear front ends and the channel.
        """
        grid, streams = self._grid, self._frame.num_streams
        size, symbols = grid.fft_size, grid.num_ofdm_symbols
        if not self._filters.parts:
            starts = (size + grid.cyclic_prefix_length) * np.arange(symbols)
            of_symbols = np.asarray(
                h.weighted_sums(1.0 * (starts[:, None] == np.arange(h.shape[1])))
            )
            return _covariances(grid, of_symbols, self.timing.lags)

        def on_grid(weights: np.ndarray, count: int) -> tf.Tensor:
            return self._qpsk(count, 1, 1, symbols, size) * weights

        gains = []
        for only in np.eye(streams)[..., None, None]:
            x, y, _ = self._trial(channel, functools.partial(on_grid, only))
            gains.append(np.reshape(y / tf.reduce_sum(x, 2, keepdims=True), (-1, symbols, size)))
        return _covariances(grid, np.fft.ifft(np.concatenate(gains)), np.arange(size))

    def _measure_residual(self, channel: DoublySelectiveChannel) -> np.ndarray:
        """Per OFDM symbol, the share of residual power beyond the estimator's error variance."""
        grid, item = self._grid, (self._frame.num_streams, self.num_data_symbols)
        x, y, h = self._trial(channel, lambda count: self._on_grid(self._qpsk(count, *item)))
        powers = tf.reduce_mean(kernels.abs2(y), [1, 2, 3, 4])
        h_hat, err_var = self._channel(y, h, powers * max(self.leakage, _ROUNDING))
        explained = tf.reduce_sum(h_hat[:, :, :, 0] * x[:, None], 3)
        admitted = tf.reduce_sum(tf.broadcast_to(err_var, h_hat.shape)[:, :, :, 0], 3)
        excess = np.mean(kernels.abs2(y - explained) - admitted, (0, 1, 2, 4))
        is_data = ~np.any(grid.pilot_pattern.mask, (0, 1, 3))
        return is_data * excess / (np.mean(powers) or 1)

    def _on_grid(self, x: tf.Tensor) -> tf.Tensor:
        """Place the data and the pilots on the grid ``[B, 1, tx, symbols, fft_size]``."""
        return self._place(tf.reshape(x, [-1, 1, self._frame.num_streams, x.shape[-1]]))

    def _samples(self, on_grid: tf.Tensor) -> tf.Tensor:
        """The time samples ``[B * tx, T]`` of a grid, padded with zeros to the frame's length."""
        s = tf.reshape(self._modulate(on_grid), [-1, self.timing.length])
        return pad_last_axis(s, after=self._frame.num_samples - s.shape[-1])

    def modulate(self, x: tf.Tensor) -> tf.Tensor:
        """The samples ``[..., T]`` of the data symbols ``[..., data]``."""
        return Batch(x).restore(self._samples(self._on_grid(x)))

    def _subcarriers(self, r: tf.Tensor) -> tf.Tensor:
        """The received grid ``[B, 1, rx, symbols, fft_size]``."""
        start, length = self.timing.start, self.timing.length
        shape = [-1, 1, self._frame.antennas.rx, length]
        return self._demodulate(tf.reshape(r[..., start : start + length], shape))

    def _channel(self, y: tf.Tensor, h: Taps, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The gains ``[B, 1, rx, 1, tx, symbols, fft_size]``, and their error variance."""
        if not self.needs_taps:
            return self._estimate(y, no)
        response = self.timing.response(h.merge_pairs().astype(y.dtype))
        shape = [-1, 1, y.shape[2], 1, self._frame.num_streams, *response.shape[1:]]
        return tf.reshape(response, shape), tf.zeros([], no.dtype)

    def __call__(
        self, r: tf.Tensor, h: Taps, no: tf.Tensor, err_var: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """``x_hat`` and ``no_eff``, ``[..., tx, data]``."""
        if self._interpolation == "lmmse" and xla.is_compiling():
            raise GraphError(
                "XLA cannot compile the solver of Sionna's LMMSE interpolator. Use "
                "graph_mode='graph', or another interpolation."
            )
        frame, batch = self._frame, Batch(r, 1 + len(self._frame.rx_shape))
        y, no = self._subcarriers(r), batch.variance(no)
        powers = tf.reduce_mean(kernels.abs2(y), [1, 2, 3, 4])
        h_hat, errors = self._channel(y, h, no + self.leakage * powers)
        residual = tf.reshape(powers, [-1] + [1] * 6) * self.residual[:, None]
        if err_var is not None:
            residual += tf.reshape(tf.reduce_mean(err_var, -1), [-1, 1, y.shape[2], 1, 1, 1, 1])
        outputs = self._equalize(y, h_hat, errors + residual / frame.num_streams, no)
        shape = [*batch.shape, *frame.stream_shape, self.num_data_symbols]
        # Sionna finds no_eff as a difference from 1, which rounding can leave at 0 or below.
        no_eff = tf.maximum(outputs[1], np.finfo(no.dtype.as_numpy_dtype).eps)
        return tf.reshape(outputs[0], shape), tf.reshape(no_eff, shape)
