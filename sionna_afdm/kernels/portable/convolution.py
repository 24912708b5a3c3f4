"""A channel as an operator with an adjoint, as in ``long_frames/fft_channel.h``.

Sample 0 is row ``offset`` of the taps. The inputs ``[B, tx, Q + rows]`` start at sample -Q, and the
outputs are ``[B, rx, rows]``.
"""

import numpy as np
import tensorflow as tf
from scipy.fft import next_fast_len

from sionna_afdm.core import pad_last_axis
from sionna_afdm.core.compat.fft import fft, ifft
from sionna_afdm.kernels.portable.numbers import real_product, scale


def spectrum(x: tf.Tensor, size: int) -> tf.Tensor:
    """The DFT of the last axis, after padding it with zeros to ``size``."""
    return fft(pad_last_axis(x, after=size - x.shape[-1]))


class FftChannel:
    """The channel for ``BasisCoefficients``: a few convolutions by FFT, each weighted in time."""

    def __init__(self, *form: tf.Tensor, rx: int, tx: int, offset: int, rows: int) -> None:
        (coefficients, *scales, basis), used = form, slice(offset, offset + rows)
        self._coefficients = tf.reshape(coefficients, [-1, rx, tx, *coefficients.shape[1:]])
        self.q, self.num_rows = coefficients.shape[2] - 1, rows
        self._size = next_fast_len(self.q + rows, real=True)
        self._filters = spectrum(self._coefficients, self._size)
        self._basis, self._scales = tf.transpose(basis[used]), tf.ones([1, 1, rows], basis.dtype)
        if scales:
            self._scales = tf.reshape(scales[0], [-1, rx, tx, basis.shape[0]])[:, :, 0, used]

    def rows(self, instants: tf.Tensor) -> tf.Tensor:
        """The taps ``[B, rx, tx, instants, Q+1]`` at these samples."""
        by_tap = tf.linalg.matrix_transpose(self._coefficients)
        taps = real_product(by_tap, tf.gather(self._basis, instants, axis=1))
        scales = tf.gather(self._scales, instants, axis=2)[:, :, None, :, None]
        return scale(tf.linalg.matrix_transpose(taps), scales)

    def apply(self, s: tf.Tensor) -> tf.Tensor:
        """``r[n] = Σ_l h[n, l] s[n - l]``."""
        sent = spectrum(s, self._size)[:, None, :, None]
        terms = ifft(tf.reduce_sum(self._filters * sent, 2))
        weighted = scale(terms[..., self.q : self.q + self.num_rows], self._basis)
        return scale(tf.reduce_sum(weighted, 2), self._scales)

    def _by_term(self, r: tf.Tensor) -> tf.Tensor:
        weighted = scale(scale(r, self._scales)[:, :, None, None], self._basis)
        return spectrum(pad_last_axis(weighted, before=self.q), self._size)

    def adjoint(self, r: tf.Tensor) -> tf.Tensor:
        """The adjoint of ``apply``."""
        matched = tf.reduce_sum(tf.math.conj(self._filters) * self._by_term(r), [1, 3])
        return ifft(matched)[..., : self.q + self.num_rows]

    def correlate(self, s: tf.Tensor, r: tf.Tensor) -> tf.Tensor:
        """The adjoint with respect to the coefficients, ``[B, rx, tx, K, Q+1]``."""
        sent = spectrum(s, self._size)[:, None, :, None]
        return ifft(tf.math.conj(sent) * self._by_term(r))[..., : self.q + 1]


class DenseChannel:
    """The same operator as ``FftChannel``, for dense taps ``h [B rx tx, T, Q+1]``."""

    def __init__(self, h: tf.Tensor, *, rx: int, tx: int, offset: int, rows: int) -> None:
        self.q, self.num_rows = h.shape[2] - 1, rows
        self._h = tf.reshape(h[:, offset : offset + rows], [-1, rx, tx, rows, self.q + 1])

    def rows(self, instants: tf.Tensor) -> tf.Tensor:
        """The taps ``[B, rx, tx, instants, Q+1]`` at these samples."""
        return tf.gather(self._h, instants, axis=3)

    def apply(self, s: tf.Tensor) -> tf.Tensor:
        """``r[n] = Σ_l h[n, l] s[n - l]``."""
        delayed = tf.gather(s, tf.range(self.num_rows)[:, None] + np.arange(self.q, -1, -1), axis=2)
        return tf.reduce_sum(self._h * delayed[:, None], [2, 4])

    def adjoint(self, r: tf.Tensor) -> tf.Tensor:
        """The adjoint of ``apply``."""
        terms = tf.reduce_sum(tf.math.conj(self._h) * r[:, :, None, :, None], 1)
        (tx, rows, taps), length = terms.shape[1:], self.num_rows + self.q
        # Reshaping to rows that are one entry shorter shifts each row one place further to the
        # right.
        padded = pad_last_axis(tf.linalg.matrix_transpose(terms[..., ::-1]), after=taps)
        skewed = tf.reshape(padded, [-1, tx, taps * (rows + taps)])[..., : taps * length]
        return tf.reduce_sum(tf.reshape(skewed, [-1, tx, taps, length]), 2)


def _with_silence(s: tf.Tensor, tx: int, q: int) -> tf.Tensor:
    return pad_last_axis(tf.reshape(s, [-1, tx, s.shape[1] // tx]), before=q)


def propagate_by_fft(s: tf.Tensor, *form: tf.Tensor, rx: int, tx: int) -> tuple[tf.Tensor]:
    """``antennas.propagate``, without forming the taps."""
    samples = s.shape[1] // tx
    channel = FftChannel(*form, rx=rx, tx=tx, offset=0, rows=samples)
    return (tf.reshape(channel.apply(_with_silence(s, tx, channel.q)), [-1, rx * samples]),)


def correlate(
    s: tf.Tensor, r: tf.Tensor, basis: tf.Tensor, *, rx: int, tx: int, taps: int
) -> tuple[tf.Tensor]:
    """``Σ_n basis[n, k] r[n] conj(s[n - l])``, as ``[B, rx tx, K, taps]``."""
    samples, terms = basis.shape
    unused = tf.zeros([rx * tx, terms, taps], s.dtype)
    channel = FftChannel(unused, basis, rx=rx, tx=tx, offset=0, rows=samples)
    sums = channel.correlate(_with_silence(s, tx, taps - 1), tf.reshape(r, [-1, rx, samples]))
    return (tf.reshape(sums, [-1, rx * tx, terms, taps]),)


def backpropagate(r: tf.Tensor, *form: tf.Tensor, rx: int, tx: int) -> tuple[tf.Tensor]:
    """The adjoint of ``propagate``, for dense taps or those of an ``FftChannel``."""
    samples = r.shape[1] // rx
    kind = FftChannel if len(form) > 1 else DenseChannel
    channel = kind(*form, rx=rx, tx=tx, offset=0, rows=samples)
    s = channel.adjoint(tf.reshape(r, [-1, rx, samples]))[..., channel.q :]
    return (tf.reshape(s, [-1, tx * samples]),)
