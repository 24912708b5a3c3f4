"""The normal equations of the taps' coefficients, from a frame whose samples are nearly known."""

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import as_tensor, pad_last_axis
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.estimation.fit import Rows


def _low_rank(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two thin factors of a matrix whose columns are smooth."""
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    rank = np.count_nonzero(singular > 1e-12 * singular[0])
    return left[:, :rank], singular[:rank, None] * right[:rank]


class DataModel:
    """``r[n] = Σ u[n, d] s[a, n - l] c[l, a, d] + noise``, over the samples ``rows``.

    u is the basis, s holds the sent samples, and c the coefficients. l is the delay, a the transmit
    antenna, and d the basis function.

    The entry of the Gram matrix for (l, a, d) and (m, b, e), with l >= m, is the sum over j of
    ``conj(s[a, j - (l - m)]) s[b, j]`` with the weights ``u[j + m, d] u[j + m, e]``. So Q + 1
    products of s are enough for all entries.
    """

    def __init__(self, frame: Frame, basis: np.ndarray, rows: Rows, num_taps: int) -> None:
        is_sent = np.arange(frame.num_samples) % frame.block.num_samples < frame.num_active
        self._sent = sent = int(np.flatnonzero(is_sent)[-1]) + 1
        self._rows, self._taps, self._basis = rows, num_taps, basis[rows.indices]
        inside = np.zeros((len(basis) + num_taps, basis.shape[1]))
        inside[rows.indices] = self._basis
        d, e = np.tril_indices(basis.shape[1])
        products = inside[:, d] * inside[:, e]
        weights = np.hstack([products[m : m + sent] for m in range(num_taps)])
        self._weights, num_tx = _low_rank(weights * is_sent[:sent, None]), frame.antennas.tx
        pairs = np.zeros((basis.shape[1],) * 2, int)
        pairs[d, e] = pairs[e, d] = np.arange(len(d))

        unknowns = (num_taps, num_tx, basis.shape[1])
        row, column = np.tril_indices(int(np.prod(unknowns)))
        (lag, a, d), (m, b, e) = (np.unravel_index(x, unknowns) for x in (row, column))
        sums = (num_taps, num_tx, num_tx, num_taps, products.shape[1])
        index = np.ravel_multi_index((lag - m, a, b, m, pairs[d, e]), sums)
        self._index = np.stack([index, index + np.prod(sums)], 1).ravel()

    def normal_equations(
        self, r: tf.Tensor, s: tf.Tensor, variance: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The expected ``Φᴴ Φ``, packed, for each frame, and ``Φᴴ r`` for each receive antenna.

        Φ maps the coefficients to the received samples ``r [B, rx, rows]``. ``s [B, tx, T]`` is the
        mean of the sent samples, and ``variance [B, tx]`` is their variance.
        """
        (num_tx, samples), real, sent = s.shape[1:], variance.dtype, self._sent
        padded = tf.math.conj(pad_last_axis(s, before=self._taps))
        delayed = [padded[..., self._taps - lag :][..., :samples] for lag in range(self._taps)]
        delayed = tf.stack(delayed, 1)
        products = delayed[:, :, :, None, :sent] * s[:, None, None, :, :sent]
        left, right = (as_tensor(x, real) for x in self._weights)
        re, im = (tf.tensordot(part(products), left, 1) for part in (tf.math.real, tf.math.imag))
        of_variance = tf.linalg.diag(variance)[:, None, ..., None] * tf.reduce_sum(left, 0)
        re += tf.pad(of_variance, [(0, 0), (0, self._taps - 1), (0, 0), (0, 0), (0, 0)])
        sums = tf.tensordot(tf.stack([re, im], 1), right, 1)
        gram = tf.gather(tf.reshape(sums, [-1, np.prod(sums.shape[1:])]), self._index, axis=1)
        echoes = self._rows.of(delayed)[:, None] * r[:, :, None, None]
        matched = kernels.real_product(echoes, as_tensor(self._basis, real))
        return gram, tf.reshape(matched, [-1, self._taps * num_tx * self._basis.shape[1]])
