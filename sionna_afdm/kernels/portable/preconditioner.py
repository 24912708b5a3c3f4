"""The preconditioner P: Ψ⁻¹ as if the channel were constant within each of several windows.

The windows overlap. Within a window, Ψ is a convolution, and its inverse is ``(G + no I)⁻¹`` at
each frequency. G is the Gram matrix of the antennas' frequency responses.
"""

import math

import tensorflow as tf

from sionna_afdm.core import pad_last_axis
from sionna_afdm.core.compat.fft import fft, ifft
from sionna_afdm.kernels.portable.numbers import as_complex, least_loading, scale


def _grams(taps: tf.Tensor, size: int) -> tf.Tensor:
    """The Gram matrices ``[B, tx, tx, J, size]`` of taps ``[B, rx, tx, J, Q+1]`` at J instants."""
    count = taps.shape[-1]
    shape = [-1, *taps.shape[1:-1], math.ceil(count / size), size]
    wrapped = tf.reduce_sum(tf.reshape(pad_last_axis(taps, after=-count % size), shape), -2)
    responses = fft(wrapped)
    return tf.reduce_sum(tf.math.conj(responses[:, :, :, None]) * responses[:, :, None], 1)


def _diagonals(matrices: tf.Tensor) -> tf.Tensor:
    """The real diagonals ``[B, tx, J, size]`` of matrices ``[B, tx, tx, J, size]``."""
    return tf.math.real(tf.stack([matrices[:, a, a] for a in range(matrices.shape[1])], 1))


def _invert_loaded(grams: tf.Tensor, factor: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """``(factor G + no I)⁻¹``, by Gauss-Jordan elimination. No pivot is smaller than ``no``."""
    m, size = scale(grams, tf.reshape(factor, [-1, 1, 1, 1, 1])), grams.shape[1]
    for p in range(size):
        unit = as_complex(tf.one_hot(p, size, dtype=no.dtype))[:, None, None]
        pivot = tf.nn.relu(tf.math.real(m[:, p, p])) + no[:, None, None]
        row = scale(m[:, p] * (1 - unit) + unit, 1 / pivot[:, None])[:, None]
        others = m * (1 - unit) - m[:, :, p : p + 1] * row
        m = others * (1 - unit[:, None]) + row * unit[:, None]
    return m


class Preconditioner:
    """P, for the taps ``[B, rx, tx, J, Q+1]`` at the instants between the windows' centres.

    Attributes:
        scale: The solver works on this multiple of Ψ, whose diagonal is about 1.
        no: The noise variance in that multiple.
        errors: Each stream's mean diagonal of ``no P``, ``[B, tx]``.
    """

    def __init__(
        self, taps: tf.Tensor, no: tf.Tensor, shapes: tf.Tensor, starts: tf.Tensor, n: int
    ) -> None:
        (count, size), self.n, self._shapes = shapes.shape, n, shapes
        grams = _grams(taps, size)
        power = tf.reduce_max(tf.reduce_mean(_diagonals(grams), 3), [1, 2])
        loading = least_loading(no, power)
        self.scale, self.no = 1 / (power + loading), loading / (power + loading)
        if count == grams.shape[3]:  # The first window wraps around.
            sums = grams + tf.roll(grams, 1, 3)
        else:
            padded = tf.concat([grams[:, :, :, :1], grams, grams[:, :, :, -1:]], 3)
            sums = padded[:, :, :, 1:] + padded[:, :, :, :-1]
        self._inverses = _invert_loaded(sums, self.scale / 2, self.no)
        shares = tf.reduce_sum(shapes**2, 1) / n
        means = tf.reduce_mean(_diagonals(self._inverses), 3)
        self.errors = self.no[:, None] * tf.reduce_sum(means * shares, 2)
        self._places = (starts[:, None] + tf.range(size)) % n

    def apply(self, g: tf.Tensor) -> tf.Tensor:
        """``P g``, for ``g [B, tx, N]``."""
        spectra = fft(scale(tf.gather(g, self._places, axis=2), self._shapes))
        pieces = ifft(tf.reduce_sum(self._inverses * spectra[:, None], 2))
        by_place = tf.transpose(scale(pieces, self._shapes), [2, 3, 0, 1])
        return tf.transpose(tf.math.unsorted_segment_sum(by_place, self._places, self.n), [1, 2, 0])
