"""The squared distance ``hᴴ Θ h`` between two frames after a channel with random path gains."""

from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.matrices import channel_matrix, daft_matrix
from sionna_afdm.channel.models.path_taps import pulse_rows
from sionna_afdm.channel.models.paths import Paths
from sionna_afdm.core import checks, limits
from sionna_afdm.core.host.progress import with_progress
from sionna_afdm.frame import Frame

#: Eigenvalues this far below the largest are rounding errors.
_RANK_TOLERANCE = 1e-12


def path_responses(
    frame: Frame, model: Paths, use_tail: bool, num_draws: int
) -> Iterator[np.ndarray]:
    """For each draw of the delays and Doppler shifts, the channel matrix of each unit path.

    Each result is ``[P, rows, data symbols]``, for P paths.
    """
    checks.instance("model", model, Paths, "one of the path models for this analysis")
    if not model.has_known_moments or model.doppler_rate or frame.antenna_shape:
        raise ValueError(
            "this analysis covers the library's own path models, with no drift and no antenna "
            "axes. Use mmse_ber or matched_filter_ber, which draw the taps."
        )
    if frame.phases is not None:
        raise ValueError(
            "the distance between two frames depends on their phases, which this frame changes "
            "each time. Use the frame without phases, or mmse_ber or matched_filter_ber, which do "
            "not depend on them."
        )
    model.check_frame(frame)
    count = checks.bounded("num_draws", num_draws, limits.DRAWS) if model.has_random_geometry else 1
    paths = model.sample(count, tf.complex128, frame, lasting=False)
    shape = (count, 1, paths.gains.shape[-1])
    delays, dopplers = (np.broadcast_to(x, shape)[:, 0] for x in (paths.delays, paths.dopplers))
    lags = np.eye(model.max_delay + 1)[:, None] * np.ones((frame.num_samples, 1))
    by_lag = channel_matrix(frame, lags, use_tail) @ daft_matrix(frame)[frame.data_indices].conj().T
    by_lag = by_lag * frame.data_power**0.5
    time = (frame.rows(len(lags), use_tail) - frame.prefix_length) / frame.num_subcarriers
    for index in with_progress(range(count), "drawing paths"):
        static = np.tensordot(pulse_rows(delays[index], model.pulse, len(lags)), by_lag, 1)
        yield np.exp(-2j * np.pi * np.outer(dopplers[index], time))[..., None] * static


class Distances:
    """The distribution of ``‖Φ(Δ) h‖²`` for error vectors Δ, the rows of ``errors``.

    h holds the path gains. Column p of Φ(Δ) is what path p delivers of Δ, and ``Θ = Φ(Δ)ᴴ Φ(Δ)``.
    """

    def __init__(
        self, responses: np.ndarray, moments: tuple[np.ndarray, np.ndarray], errors: np.ndarray
    ) -> None:
        means, variances = moments
        phi = np.tensordot(errors, responses, (1, 2))
        fading = phi * np.sqrt(variances)[:, None]
        values, vectors = np.linalg.eigh(fading.conj() @ fading.transpose(0, 2, 1))
        scale = (abs(errors) ** 2).sum(1, keepdims=True) * variances.sum()
        #: The eigenvalues of Θ, weighted with the path powers.
        self.eigenvalues = np.where(values > _RANK_TOLERANCE * scale, values, 0)
        steady = np.tensordot(phi, means, (1, 0))
        #: The squared distance over the paths that do not fade.
        self.steady = (abs(steady) ** 2).sum(1)
        self._coupling = abs(np.einsum("epk,epr,er->ek", vectors, fading, steady.conj())) ** 2

    def laplace(self, s: float) -> np.ndarray:
        """``E exp(-s ‖Φ(Δ) h‖²)``."""
        factors = 1 + s * self.eigenvalues
        exponent = s * (self.steady - s * (self._coupling / factors).sum(1))
        return np.exp(-np.maximum(exponent, 0)) / factors.prod(1)

    def error_probability(self, no: float, exact: bool) -> np.ndarray:
        """``E Q(√(distance / 2 no))``: by Craig's integral, or the letter's two exponentials."""
        if not exact:
            return self.laplace(1 / (4 * no)) / 12 + self.laplace(1 / (3 * no)) / 4
        nodes, weights = np.polynomial.legendre.leggauss(48)
        rates = 1 / (4 * no * np.sin((nodes + 1) * np.pi / 4) ** 2)
        return weights / 4 @ np.array([self.laplace(rate) for rate in rates])
