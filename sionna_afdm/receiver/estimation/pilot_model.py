"""The normal equations of the taps' coefficients from the pilots, while the data are unknown."""

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import as_tensor
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.estimation.fit import Rows

#: The largest table of products that is kept. It makes the Gram matrix four times cheaper.
_MOST_STORED = 2**23


def _observations(frame: Frame, is_tail: np.ndarray) -> np.ndarray:
    """Orthonormal rows over the received samples: the reserved symbols, and the tail."""
    n, tail = frame.num_subcarriers, np.flatnonzero(is_tail)
    reserved = np.setdiff1d(np.arange(n), frame.data_indices)
    rows = np.zeros((len(reserved) + len(tail), len(is_tail)), complex)
    subcarriers = frame.transform.evaluate(reserved[:, None] == np.arange(n), True)
    rows[: len(reserved), ~is_tail] = subcarriers.conj()
    rows[len(reserved) + np.arange(len(tail)), tail] = 1
    return rows


def _through_delay(frame: Frame, rows: np.ndarray, lag: int) -> np.ndarray:
    """What ``rows`` observe of each of the N symbols, when these arrive ``lag`` samples late."""
    blocks = rows.reshape(len(rows) * frame.num_blocks, -1)
    if frame.guard == "zp":
        shifted = blocks[:, lag : lag + frame.block_size]
    else:
        wrap = np.asarray(frame.prefix_phasors(np.arange(-lag, 0), tf.complex128))
        shifted = np.hstack([blocks[:, lag:], blocks[:, :lag] * wrap])
    return frame.transform.evaluate(shifted.reshape(len(rows), -1).conj(), False).conj()


class PilotModel:
    """``W r = Φ c + leakage + noise``, in coordinates where the data's leakage is uncorrelated.

    W maps the received samples to the observations, and Φ is the response to the coefficients c.
    Fractional Doppler shifts let the data leak past any number of zeros. The covariance of this
    leakage is known, so the estimator gives more weight to the observations with little leakage.
    """

    def __init__(self, frame: Frame, basis: np.ndarray, read: Rows, num_taps: int) -> None:
        rows, basis = _observations(frame, read.is_tail), basis[read.indices]
        responses, leakage = [], np.zeros((len(rows), len(rows)), complex)
        for lag in range(num_taps):
            for function in basis.T:
                seen = _through_delay(frame, rows * function, lag)
                data = seen[:, frame.data_indices]
                responses.append(np.atleast_2d(frame.pilot_symbols) @ seen.T)
                leakage += data @ data.conj().T / num_taps
        # The unknowns are in the order of delay, transmit antenna and basis function.
        ordered = np.reshape(responses, (num_taps, basis.shape[1], -1, len(rows))).swapaxes(1, 2)
        powers, axes = np.linalg.eigh(leakage)
        self._leakage, self._rows = np.maximum(powers, 0), axes.conj().T @ rows
        self._tables: dict[tf.DType, tf.Tensor] = {}
        self._responses = axes.conj().T @ ordered.reshape(-1, len(rows)).T

    def _triangles(self, merged: int) -> np.ndarray:
        """Each observation's term of the packed Gram matrix. The first ``merged`` are summed."""
        row, column = np.tril_indices(self._responses.shape[1])
        products = self._responses[:, row].conj() * self._responses[:, column]
        joined = np.vstack([products[:merged].sum(0), products[merged:]])
        return np.ascontiguousarray(joined).view(float)

    def _gram(self, weights: tf.Tensor, responses: tf.Tensor) -> tf.Tensor:
        (count, unknowns), real = responses.shape, weights.dtype
        if count * unknowns**2 <= _MOST_STORED:
            # Observations whose leakage is far below the smallest assumed noise variance all have
            # the same weight, so they can be merged.
            clean = np.count_nonzero(self._leakage < np.finfo(real.as_numpy_dtype).eps / 10)
            merged = max(int(clean), 1)
            if real not in self._tables:
                with tf.init_scope():
                    self._tables[real] = as_tensor(self._triangles(merged), real)
            return weights[:, merged - 1 :] @ self._tables[real]
        gram = tf.matmul(responses, kernels.scale(responses, weights[..., None]), adjoint_a=True)
        row, column = np.tril_indices(unknowns)
        lower = tf.gather(tf.reshape(gram, [-1, unknowns**2]), row * unknowns + column, axis=1)
        parts = tf.stack([tf.math.real(lower), tf.math.imag(lower)], -1)
        return tf.reshape(parts, [-1, 2 * len(row)])

    def normal_equations(
        self, r: tf.Tensor, no: tf.Tensor, power: tf.Tensor, counted: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """``Φᴴ C⁻¹ Φ``, packed, and ``Φᴴ C⁻¹ W r``, for a channel of this ``power``.

        C is the covariance of the leakage plus the noise. ``counted [B]`` is a weight that other
        equations already give to each sample. It is taken off C⁻¹.
        """
        weights = 1 / (no[:, None] + power[:, None] * as_tensor(self._leakage, no.dtype))
        if counted is not None:
            weights = tf.nn.relu(weights - counted[:, None])
        y = kernels.scale(kernels.constant_product(r, self._rows.T), weights)
        gram = self._gram(weights, as_tensor(self._responses, r.dtype))
        return gram, kernels.constant_product(y, self._responses.conj())
