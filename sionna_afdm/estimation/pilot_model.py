"""What the pilots tell of the taps' coefficients, while the data are unknown."""

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.frame import Frame


def _observations(frame: Frame, num_rows: int) -> np.ndarray:
    """Orthonormal rows over the received samples: the reserved symbols, and the tail."""
    n = frame.num_subcarriers
    reserved = np.setdiff1d(np.arange(n), frame.data_indices)
    rows = np.zeros((len(reserved) + num_rows - n, num_rows), complex)
    rows[: len(reserved), :n] = frame.transform.evaluate(
        reserved[:, None] == np.arange(n), True
    ).conj()
    rows[len(reserved) :, n:] = np.eye(num_rows - n)
    return rows


def _through_delay(frame: Frame, rows: np.ndarray, lag: int) -> np.ndarray:
    """What ``rows`` observe of each of the N symbols, when these arrive ``lag`` samples late."""
    n = frame.num_subcarriers
    if frame.guard == "zp":
        shifted = rows[:, lag : lag + n]
    else:
        wrap = np.asarray(frame.prefix_phasors(np.arange(-lag, 0), tf.complex128))
        shifted = np.hstack([rows[:, lag:], rows[:, :lag] * wrap])
    return frame.transform.evaluate(shifted.conj(), False).conj()


class PilotModel:
    """``W r = Φ c + leakage + noise``, in coordinates where the data's leakage is uncorrelated.

    Fractional Doppler shifts let the data leak past any number of zeros. With its covariance
    known, the estimator leans on the combinations that the leakage spares.
    """

    def __init__(self, frame: Frame, basis: np.ndarray, num_taps: int) -> None:
        rows = _observations(frame, len(basis))
        responses, leakage = [], np.zeros((len(rows), len(rows)), complex)
        for lag in range(num_taps):
            for function in basis.T:
                seen = _through_delay(frame, rows * function, lag)
                data = seen[:, frame.data_indices]
                responses.append(seen @ frame.pilot_symbols)
                leakage += data @ data.conj().T / num_taps
        powers, axes = np.linalg.eigh(leakage)
        self._leakage = np.maximum(powers, 0)
        self._rows, self._responses = axes.conj().T @ rows, axes.conj().T @ np.transpose(responses)

    def normal_equations(
        self, r: tf.Tensor, no: tf.Tensor, power: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """``Φᴴ C⁻¹ Φ`` and ``Φᴴ C⁻¹ W r``, for a channel of this ``power`` and noise ``no``."""
        responses = as_tensor(self._responses, r.dtype)
        weights = 1 / (no[:, None] + power[:, None] * as_tensor(self._leakage, no.dtype))
        y = tf.matmul(r, as_tensor(self._rows, r.dtype), transpose_b=True)
        outer = tf.math.conj(responses)[:, :, None] * responses[:, None, :]
        gram = [tf.tensordot(weights, part(outer), 1) for part in (tf.math.real, tf.math.imag)]
        return tf.complex(*gram), kernels.scale(y, weights) @ tf.math.conj(responses)
