"""The symbol timing of an ``OFDMSlot``'s receiver, and the channel that the symbols then see."""

import numpy as np
import tensorflow as tf
from sionna.phy import ofdm

from sionna_afdm import kernels
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.core import Batch, as_tensor, checks, pad_last_axis
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps

#: The share of a user's power that the common timing may push out of the prefix without a warning.
_MOST_MISALIGNED = 0.2


def _covered(powers: np.ndarray, prefix: int) -> np.ndarray:
    """The power within the prefix, for each delay at which the prefix may start."""
    return np.array([powers[i : i + prefix + 1].sum() for i in range(len(powers))])


def _warn_if_misaligned(profiles: np.ndarray, prefix: int, delay: int) -> None:
    """Warn if an antenna's power profile in ``[tx, Q+1]`` needs a timing other than ``delay``."""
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
        advance: How many samples before the frame the slot starts, so that the delayed slot ends
            within the frame.
        start: The received sample at which the first prefix starts.
        lags: Each tap's delay relative to the strongest tap, whose phase slope is removed.
        first_lag: The lag at which the prefix starts.
    """

    def __init__(self, frame: Frame, grid: ofdm.ResourceGrid, h: Taps) -> None:
        self._frame, self._grid = frame, grid
        energies = h.astype(tf.complex128).tap_energies(np.ones(frame.num_samples))
        profiles = np.reshape(energies, (-1, frame.antennas.tx, h.shape[-1])).mean(0)
        prefix, powers = grid.cyclic_prefix_length, profiles.mean(0)
        covered = _covered(powers, prefix)
        delay = int(np.argmax(covered >= covered.max() * (1 - 1e-6)))
        _warn_if_misaligned(profiles, prefix, delay)
        strongest = max(int(powers.argmax()), delay)
        self.length = grid.num_ofdm_symbols * (grid.fft_size + prefix)
        self.advance = max(self.length + delay - frame.num_samples, 0)
        self.start, self.first_lag = delay - self.advance, delay - strongest
        self.lags = np.arange(len(powers)) - strongest
        # A tap outside the prefix delivers only a part of each symbol.
        late = np.arange(len(powers)) - delay
        outside = np.maximum(-late, 0) + np.maximum(late - prefix, 0)
        self._shares = np.maximum(1 - outside / grid.fft_size, 0)

    def propagate(
        self,
        channel: DoublySelectiveChannel,
        s: tf.Tensor,
        h: Taps,
        no: tf.Tensor | None,
        unit_noise: tf.Tensor | None = None,
    ) -> tf.Tensor:
        """``channel.apply``, with ``s`` sent ``advance`` samples early."""
        frame, advance = self._frame, self.advance
        if not advance:
            return channel.apply(s, h, no, unit_noise)
        r = channel.apply(pad_last_axis(s[..., advance:], after=advance), h, no, unit_noise)
        # What was sent before the frame's first sample still echoes within it.
        early = pad_last_axis(as_tensor(s[..., :advance], r.dtype), after=frame.num_samples)
        early = kernels.reshape(early, [-1, *frame.tx_shape, early.shape[-1]])
        taps = h.split_pairs(frame.antenna_shape).start_earlier(advance)
        echoes = kernels.propagate(early, taps)[..., advance:]
        return r + Batch(r, 1 + len(frame.rx_shape)).restore(echoes)

    def _windows(self) -> np.ndarray:
        """``[symbols, T]``: the weights of a mean over each symbol's FFT window."""
        grid, prefix = self._grid, self._grid.cyclic_prefix_length
        starts = self.start + prefix + (grid.fft_size + prefix) * np.arange(grid.num_ofdm_symbols)
        time = np.arange(self._frame.num_samples) - starts[:, None]
        return ((time >= 0) & (time < grid.fft_size)) / grid.fft_size

    def _useful_taps(self, h: Taps) -> tf.Tensor:
        return h.weighted_sums(self._windows()) * as_tensor(self._shares, h.dtype)

    def response(self, h: Taps) -> tf.Tensor:
        """Each subcarrier's gain ``[B, symbols, fft_size]``, for taps ``[B, T, Q+1]``."""
        size = self._grid.fft_size
        tones = np.exp(-2j * np.pi * np.outer(self.lags, np.fft.fftshift(np.arange(size))) / size)
        return self._useful_taps(h) @ as_tensor(tones, h.dtype)

    def leaked_share(self, h: Taps) -> float:
        """The share of the received power that comes from other subcarriers and symbols."""
        taps = h.astype(tf.complex128)
        total = np.mean(taps.tap_energies(self._windows().mean(0)))
        return float(1 - np.mean(np.abs(self._useful_taps(taps)) ** 2) / total) if total else 0.0
