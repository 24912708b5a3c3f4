"""Where the receiver of an ``OFDMSlot`` places its symbols, and the channel that they then see."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf
from sionna.phy import ofdm

from sionna_afdm import kernels
from sionna_afdm.core import checks
from sionna_afdm.core.batch import Batch
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.tensors import pad_last_axis
from sionna_afdm.frame import Frame

Channel = Callable[..., tuple[tf.Tensor, tf.Tensor]]

#: The share of a user's power that the common timing may push out of the prefix unannounced.
_MOST_MISALIGNED = 0.2


def _covered(powers: np.ndarray, prefix: int) -> np.ndarray:
    """The power within the prefix, for each delay at which it may start."""
    return np.array([powers[i : i + prefix + 1].sum() for i in range(len(powers))])


def _warn_if_misaligned(h: np.ndarray, prefix: int, delay: int) -> None:
    """Tell of an antenna in ``h [draws, tx, T, Q+1]`` that needs another timing than ``delay``."""
    profiles = np.mean(abs(h) ** 2, (0, 2))
    for covered in (_covered(powers, prefix) for powers in profiles):
        if covered[delay] < covered.max() * (1 - _MOST_MISALIGNED):
            checks.warn(
                f"the users' strongest taps are at the delays {profiles.argmax(1).tolist()}, and "
                f"the slot's prefix of {prefix} samples cannot cover them all. A real uplink "
                "aligns its users. Give all users the same pulse or lag window, or add the "
                "difference to the earlier users' delays."
            )
            return


class Timing:
    """The delay at which the prefix covers most of the power of the trial taps ``h``.

    Attributes:
        length: The samples that the OFDM symbols take, with their prefixes.
        advance: By so many samples the slot starts before the frame, so that it arrives within it.
        start: The received sample at which the first prefix starts.
        lags: Each tap's delay after that of the strongest tap, whose phase slope is removed.
        first_lag: The lag at which the prefix starts.
    """

    def __init__(self, frame: Frame, grid: ofdm.ResourceGrid, h: np.ndarray) -> None:
        self._frame, self._grid = frame, grid
        prefix, powers = grid.cyclic_prefix_length, np.mean(abs(h) ** 2, (0, 1))
        covered = _covered(powers, prefix)
        delay = int(np.argmax(covered >= covered.max() * (1 - 1e-6)))
        _warn_if_misaligned(h.reshape(-1, frame.num_streams, *h.shape[1:]), prefix, delay)
        strongest = max(int(powers.argmax()), delay)
        self.length = grid.num_ofdm_symbols * (grid.fft_size + prefix)
        self.advance = max(self.length + delay - frame.num_samples, 0)
        self.start, self.first_lag = delay - self.advance, delay - strongest
        self.lags = np.arange(len(powers)) - strongest
        # A tap outside the prefix delivers only a part of each symbol.
        late = np.arange(len(powers)) - delay
        outside = np.maximum(-late, 0) + np.maximum(late - prefix, 0)
        self._shares = np.maximum(1 - outside / grid.fft_size, 0)

    def send(self, channel: Channel, s: tf.Tensor, no: tf.Tensor | None) -> tuple[tf.Tensor, ...]:
        """``channel(s, no)``, with ``s`` sent ``advance`` samples early."""
        frame, advance = self._frame, self.advance
        if not advance:
            return channel(s, no)
        r, h = channel(pad_last_axis(s[..., advance:], after=advance), no)
        # What was sent before the frame's first sample still echoes within it.
        reach, rank = min(h.shape[-1], frame.num_samples), len(frame.antenna_shape)
        early = pad_last_axis(as_tensor(s[..., :advance], r.dtype), after=reach)
        early = Batch(early, 1 + len(frame.tx_shape)).flatten(early, 1 + len(frame.tx_shape))
        taps = Batch(h, 2 + rank).flatten(h[..., :reach, :], 2 + rank)
        taps = tf.pad(taps, [(0, 0)] * (1 + rank) + [(advance, 0), (0, 0)])
        echoes = kernels.propagate(early, kernels.Taps(taps))[..., advance:]
        echoes = pad_last_axis(echoes, after=frame.num_samples - reach)
        return r + Batch(r, 1 + len(frame.rx_shape)).restore(echoes), h

    def _by_symbol(self, h: tf.Tensor) -> tf.Tensor:
        """Taps ``[B, T, Q+1]`` in each symbol's FFT window: ``[B, symbols, fft_size, Q+1]``."""
        grid, prefix = self._grid, self._grid.cyclic_prefix_length
        shape = [-1, grid.num_ofdm_symbols, grid.fft_size + prefix, h.shape[-1]]
        return tf.reshape(h[:, self.start : self.start + self.length], shape)[:, :, prefix:]

    def _useful_taps(self, h: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(self._by_symbol(h), 2) * as_tensor(self._shares, h.dtype)

    def response(self, h: tf.Tensor) -> tf.Tensor:
        """Each subcarrier's gain ``[B, symbols, fft_size]``, for taps ``[B, T, Q+1]``."""
        size = self._grid.fft_size
        tones = np.exp(-2j * np.pi * np.outer(self.lags, np.fft.fftshift(np.arange(size))) / size)
        return self._useful_taps(h) @ as_tensor(tones, h.dtype)

    def leaked_share(self, h: np.ndarray) -> float:
        """The share of the received power that comes from other subcarriers and symbols."""
        taps = as_tensor(h, tf.complex128)
        total = np.mean(np.abs(self._by_symbol(taps)) ** 2)
        return float(1 - np.mean(np.abs(self._useful_taps(taps)) ** 2) / total) if total else 0.0
