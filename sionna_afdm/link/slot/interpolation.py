"""The LMMSE interpolation of a slot's channel estimates, in time and frequency together."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import ofdm

from sionna_afdm import kernels
from sionna_afdm.core import as_tensor
from sionna_afdm.core.compat.fft import fft, ifft

#: This share of the power is spread over all delays and added to the diagonal in time, as trial
#: draws give the statistics only roughly.
_LOADING = 1e-6


class Statistics(NamedTuple):
    """The covariance of one stream's gains, as a product of one in time and one in frequency.

    Attributes:
        in_time: ``[symbols, symbols]``, with a mean diagonal of 1.
        by_delay: ``[fft_size]``: the power at each delay, which gives the covariance in frequency.
    """

    in_time: np.ndarray
    by_delay: np.ndarray

    @classmethod
    def of(cls, gains: np.ndarray, again: np.ndarray) -> "Statistics":
        """From two measurements ``[draws, symbols, fft_size]``, whose errors are independent."""
        first, second = np.fft.ifft(gains), np.fft.ifft(again)
        by_delay = np.maximum(np.mean(first * second.conj(), (0, 1)).real, 0)
        products = np.einsum("bil,bjl->ij", first, second.conj(), optimize=True)
        powers, axes = np.linalg.eigh(products + products.conj().T)
        powers = np.maximum(powers / (powers.mean() or 1), 0) + _LOADING
        return cls(axes * powers @ axes.conj().T, by_delay + _LOADING * by_delay.mean())


class LMMSEInterpolator(ofdm.BaseChannelInterpolator):
    """Like Sionna's ``LMMSEInterpolator``, but XLA can compile it, and it has a gradient.

    Each stream's pilots lie on a comb of subcarriers, in the same OFDM symbols. The eigenvectors of
    their covariance are then those in time times a DFT, so no matrix has to be inverted.
    """

    def __init__(self, grid: ofdm.ResourceGrid, statistics: list[Statistics]) -> None:
        super().__init__(precision=grid.precision)
        self._statistics, self._size = statistics, grid.fft_size
        self._symbols = np.flatnonzero(np.any(grid.pilot_pattern.mask, (0, 1, 3)))

    def _of_stream(
        self, stream: int, h_hat: tf.Tensor, err_var: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """``[B, symbols, fft_size]`` from the estimates ``[B, pilot symbols, fft_size]``."""
        (in_time, by_delay), spacing = self._statistics[stream], len(self._statistics)
        count, real = self._size // spacing, err_var.dtype
        powers, axes = np.linalg.eigh(in_time[np.ix_(self._symbols, self._symbols)])
        to_symbols = in_time[:, self._symbols] @ axes
        # Delays that differ by the comb's length fall into one bin of its DFT.
        aliased = np.outer(powers, by_delay.reshape(spacing, count).sum(0))
        noise = tf.reduce_mean(err_var[..., stream::spacing], [1, 2], keepdims=True) / count
        weights = 1 / (as_tensor(aliased, real) + noise + kernels.tiny(real))
        y = as_tensor(axes.conj().T, h_hat.dtype) @ ifft(h_hat[..., stream::spacing])
        by_bin = as_tensor(to_symbols, h_hat.dtype) @ kernels.scale(y, weights)
        of_comb = by_delay * np.exp(2j * np.pi * stream * np.arange(self._size) / self._size)
        gains = fft(tf.tile(by_bin, [1, 1, spacing]) * as_tensor(of_comb, h_hat.dtype))
        squares = as_tensor((by_delay**2).reshape(spacing, count).sum(0), real)
        found = tf.reduce_sum(weights * squares, -1) @ as_tensor(abs(to_symbols.T) ** 2, real)
        errors = tf.nn.relu(as_tensor(in_time.diagonal().real * by_delay.sum(), real) - found)
        return gains, tf.tile(errors[..., None], [1, 1, self._size])

    def __call__(self, h_hat: tf.Tensor, err_var: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Sionna's method: the gains and their error variances on the whole grid."""
        streams = len(self._statistics)
        shape = [-1, streams, len(self._symbols), self._size]
        inputs = [tf.reshape(tf.broadcast_to(x, tf.shape(h_hat)), shape) for x in (h_hat, err_var)]
        results = [self._of_stream(i, *(x[:, i] for x in inputs)) for i in range(streams)]
        shape = [-1, *h_hat.shape[1:-1], *results[0][0].shape[1:]]
        gains, errors = (tf.reshape(tf.stack(x, 1), shape) for x in zip(*results, strict=True))
        return gains, errors
