"""Sionna's estimator and equalizer, as the receiver of a link on a slot."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import mimo, ofdm

from sionna_afdm import kernels
from sionna_afdm.core import Batch, as_tensor, guarded, pad_last_axis
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.link.slot.interpolation import LMMSEInterpolator, Statistics
from sionna_afdm.receiver.equalization.base import ReceiverLayer
from sionna_afdm.receiver.overlap import current_timing

#: A share of the power up to this value counts as zero.
_ROUNDING = 1e-6
#: Sends the symbols ``draw(count) [count, tx, N]`` of trial slots over the link, without noise.
#: Returns the symbols, the received samples and the taps. All calls see the same channels.
Sounder = Callable[[Callable[[int], tf.Tensor]], tuple[tf.Tensor, tf.Tensor, Taps]]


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


@dataclasses.dataclass
class _Calibration:
    """What the receiver has measured on trial slots.

    Attributes:
        timing: By how many samples the slots are to be cut late.
        strongest: The strongest tap, whose phase slope the demodulator removes.
        leakage: The share of the received power that comes from other subcarriers and symbols.
        residual: For each OFDM symbol, the share of the received power that the estimated channel
            does not explain.
    """

    timing: int
    strongest: int
    demodulate: Callable[..., Any]
    estimate: Any = None
    leakage: float = 0.0
    residual: Any = 0.0


class SlotReceiver(ReceiverLayer):
    """Receives a slot as an equalizer ``(r, h, no, err_var)``, which returns only data symbols.

    A channel that varies in time, or that is longer than the prefix, causes interference that the
    noise variance does not include. So does an estimate that cannot follow the channel.
    ``calibrate`` measures both kinds. They then count as noise, in proportion to each slot's
    received power.

    Args:
        interpolation: How the channel estimates are interpolated, or ``None`` to use the taps that
            the link gives.
    """

    is_linear = True

    def __init__(self, frame: Frame, grid: ofdm.ResourceGrid, interpolation: str | None) -> None:
        super().__init__(frame, True, grid.precision)
        self.grid, self.interpolation = grid, interpolation
        self.needs_taps = interpolation is None
        streams = mimo.StreamManagement(np.array([[1]]), frame.num_streams)
        equalizer = ofdm.LMMSEEqualizer(grid, streams, precision=self.precision)
        self._equalize = _in_own_precision(equalizer)

    def check_delay(self, delay: int) -> None:
        """Any delay will do, as what the prefix does not cover counts as noise."""

    def calibrate(self, sound: Sounder) -> None:
        """Measure the channel, at the link's timing. The receiver works only after this."""
        grid, timing, rng = self.grid, current_timing(), np.random.default_rng(0)

        def qpsk(count: int) -> tf.Tensor:
            shape = count, self.frame.num_streams, self.frame.num_subcarriers
            return as_tensor(1j ** rng.integers(0, 4, shape), self.cdtype)

        x, r, h = sound(lambda count: self.frame.add_pilots(qpsk(count) * self.frame.data_mask))
        pairs = h.merge_pairs().astype(tf.complex128)
        powers = np.mean(pairs.tap_energies(self._windows().mean(0)), 0)
        strongest, prefix = max(int(powers.argmax()), timing), grid.cyclic_prefix_length
        options = {"precision": self.precision}
        demodulator = ofdm.OFDMDemodulator(grid.fft_size, timing - strongest, prefix, **options)
        self._known = known = _Calibration(timing, strongest, _in_own_precision(demodulator))
        useful = np.sum(np.mean(np.abs(self._useful_taps(pairs)) ** 2, (0, 1)))
        known.leakage = float(_above_rounding(1 - useful / powers.sum() if powers.any() else 0))
        if self.interpolation is not None:
            choice: dict[str, Any] = {"interpolation_type": self.interpolation}
            if self.interpolation == "lmmse":
                streams = range(self.frame.num_streams)
                statistics = [self._statistics(sound, qpsk, i) for i in streams]
                choice = {"interpolator": LMMSEInterpolator(grid, statistics)}
            known.estimate = _in_own_precision(ofdm.LSChannelEstimator(grid, **choice, **options))
        known.residual = _above_rounding(np.maximum(self._residual(x, r, h), known.leakage))
        # Sionna's equalizer builds in its first call, which must be eager.
        self.call(r[:1], h.rebatch(lambda part, _: part[:1]), tf.ones([], self.rdtype))

    def _statistics(self, sound: Sounder, qpsk: Callable[[int], tf.Tensor], i: int) -> Statistics:
        """The statistics of stream ``i``, from slots in which it sends known symbols alone."""
        only, shape = np.eye(self.frame.num_streams)[i, :, None], self._windows().shape[:1]

        def gains() -> np.ndarray:
            x, r, _ = sound(lambda count: qpsk(count) * only)
            y = np.reshape(self._subcarriers(r), (len(x), -1, x.shape[-1]))
            return np.reshape(y / np.asarray(x)[:, i, None], (-1, *shape, self.grid.fft_size))

        return Statistics.of(gains(), gains())

    def _residual(self, x: tf.Tensor, r: tf.Tensor, h: Taps) -> np.ndarray:
        """Per OFDM symbol, the share of residual power beyond the estimator's error variance."""
        y = self._subcarriers(r)
        x = tf.reshape(x, [len(x), 1, 1, -1, *y.shape[-2:]])
        powers = tf.reduce_mean(kernels.abs2(y), [1, 2, 3, 4])
        h_hat, err_var = self._channel(y, h, powers * max(self._known.leakage, _ROUNDING))
        explained = tf.reduce_sum(h_hat[:, :, :, 0] * x, 3)
        admitted = tf.reduce_sum(tf.broadcast_to(err_var, h_hat.shape)[:, :, :, 0], 3)
        excess = np.mean(kernels.abs2(y - explained) - admitted, (0, 1, 2, 4))
        is_data = ~np.any(self.grid.pilot_pattern.mask, (0, 1, 3))
        return is_data * excess / (np.mean(powers) or 1)

    def _windows(self) -> np.ndarray:
        """``[symbols, T]``: the weights of a mean over each OFDM symbol's FFT window."""
        frame = self.frame
        of_symbol = np.pad(np.ones(frame.block_size), (frame.prefix_length, 0)) / frame.block_size
        return np.kron(np.eye(frame.num_blocks), of_symbol)

    def _useful_taps(self, h: Taps) -> tf.Tensor:
        """The mean taps of each OFDM symbol. A tap outside the prefix delivers only a part."""
        late = np.arange(h.shape[-1]) - self._known.timing
        outside = np.maximum(-late, 0) + np.maximum(late - self.frame.prefix_length, 0)
        shares = np.maximum(1 - outside / self.frame.block_size, 0)
        return h.weighted_sums(self._windows()) * as_tensor(shares, h.dtype)

    def _subcarriers(self, r: tf.Tensor) -> tf.Tensor:
        """The received grid ``[B, 1, rx, symbols, fft_size]``."""
        if missing := self._known.timing - current_timing():  # Outside a link, nothing is cut.
            r = pad_last_axis(r, after=missing)[..., missing:]
        shape = [-1, 1, self.frame.antennas.rx, self.frame.num_samples]
        return self._known.demodulate(tf.reshape(as_tensor(r, self.cdtype), shape))

    def _channel(self, y: tf.Tensor, h: Taps, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The gains ``[B, 1, rx, 1, tx, symbols, fft_size]``, and their error variance."""
        if not self.needs_taps:
            return self._known.estimate(y, no)
        size, lags = self.grid.fft_size, np.arange(h.shape[-1]) - self._known.strongest
        tones = np.exp(-2j * np.pi * np.outer(lags, np.fft.fftshift(np.arange(size))) / size)
        response = self._useful_taps(h.merge_pairs().astype(y.dtype)) @ as_tensor(tones, y.dtype)
        shape = [-1, 1, y.shape[2], 1, self.frame.num_streams, *response.shape[1:]]
        return tf.reshape(response, shape), tf.zeros([], no.dtype)

    def call(  # type: ignore[override]
        self, r: tf.Tensor, h: Taps, no: tf.Tensor, err_var: tf.Tensor | None = None, **_: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """``x_hat`` and ``no_eff``, ``[..., tx, data]``."""
        frame, batch, known = self.frame, Batch(r, 1 + len(self.frame.rx_shape)), self._known
        y, no = self._subcarriers(r), batch.variance(no)
        powers = tf.reduce_mean(kernels.abs2(y), [1, 2, 3, 4])
        h_hat, errors = self._channel(y, Taps.of(h), no + known.leakage * powers)
        residual = tf.reshape(powers, [-1] + [1] * 6) * known.residual[:, None]
        if err_var is not None:
            residual += tf.reshape(tf.reduce_mean(err_var, -1), [-1, 1, y.shape[2], 1, 1, 1, 1])
        outputs = self._equalize(y, h_hat, errors + residual / frame.num_streams, no)
        shape = [*batch.shape, *frame.stream_shape, frame.num_data_symbols]
        # Sionna finds no_eff as a difference from 1, which rounding can leave at 0 or below.
        no_eff = tf.maximum(outputs[1], np.finfo(no.dtype.as_numpy_dtype).eps)
        return tf.reshape(outputs[0], shape), tf.reshape(no_eff, shape)
