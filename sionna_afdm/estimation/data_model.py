"""What a whole frame tells of the taps' coefficients, once its samples are nearly known."""

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core.precision import as_tensor


class DataModel:
    """``r[n] = Σ_l Σ_b u[n, b] s[n - l] c[l, b] + noise``, over the samples ``rows``."""

    def __init__(self, basis: np.ndarray, rows: slice, num_taps: int) -> None:
        self._rows, self._taps = rows, num_taps
        samples, size = basis.shape
        self._basis = basis[rows]
        # Entry ((l, a), (m, b)) of the Gram matrix, for l >= m, sums conj(s[j - (l - m)]) s[j]
        # with the weights u[j + m, a] u[j + m, b]. So Q + 1 products of s serve all entries.
        inside = np.zeros((samples + num_taps, size))
        inside[rows] = self._basis
        products = inside[:, :, None] * inside[:, None, :]
        self._weights = np.stack([products[m : m + samples] for m in range(num_taps)], 1)
        first, a, second, b = np.ogrid[:num_taps, :size, :num_taps, :size]
        pair = abs(first - second) * num_taps + np.minimum(first, second)
        shape = (num_taps * size, num_taps * size)
        self._index = ((pair * size + a) * size + b).reshape(shape)
        self._signs = (np.where(first >= second, 1.0, -1.0) + 0 * (a + b)).reshape(shape)

    def normal_equations(
        self, r: tf.Tensor, s: tf.Tensor, noise: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """``Φᴴ Φ / noise`` and ``Φᴴ r / noise``, for ``r`` over the rows and ``s [B, T]``."""
        samples, real = s.shape[1], noise.dtype
        padded = tf.math.conj(tf.pad(s, [(0, 0), (self._taps, 0)]))
        delayed = [padded[:, self._taps - lag :][:, :samples] for lag in range(self._taps)]
        delayed = kernels.scale(tf.stack(delayed, 1), 1 / noise[:, None, None])

        def project(z: tf.Tensor, weights: np.ndarray) -> list[tf.Tensor]:
            parts = (tf.math.real(z), tf.math.imag(z))
            sums = (tf.tensordot(part, as_tensor(weights, real), 1) for part in parts)
            return [tf.reshape(x, [-1, self._taps * weights[0].size]) for x in sums]

        re, im = (
            tf.gather(x, self._index, axis=1) for x in project(delayed * s[:, None], self._weights)
        )
        matched = project(delayed[..., self._rows] * r[:, None], self._basis)
        return tf.complex(re, im * self._signs), tf.complex(*matched)
