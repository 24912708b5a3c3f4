"""The squared distance ``hᴴ Θ h`` between two frames after a channel with Gaussian path gains."""

import numpy as np

from sionna_afdm.analysis.theory.awgn import Term

#: Eigenvalues this far below the largest are rounding errors.
_RANK_TOLERANCE = 1e-12
#: ``Q(√(distance / 2 no))``, where the SNR is the distance over ``no``.
_PEP = Term(0.5, 0.25)


class Distances:
    """The distribution of ``‖Φ(Δ) h‖²`` for some error vectors Δ, summed over receive antennas.

    h holds the path gains. Column p of Φ(Δ) is what path p delivers of Δ, and ``Θ = Φ(Δ)ᴴ Φ(Δ)``.

    Args:
        phi: The transposes of Φ(Δ), ``[vectors, P, rows]``.
        moments: The mean and the variance of each gain.
        branches: ``[antennas, 2]``: for each of the receive antennas, once they are decorrelated,
            the power of the fading paths and that of the steady paths.

    Attributes:
        eigenvalues: ``[P or fewer, vectors]``: those of Θ, weighted with the path powers.
        steady: The squared distance over the paths that do not fade.
    """

    def __init__(
        self, phi: np.ndarray, moments: tuple[np.ndarray, np.ndarray], branches: np.ndarray
    ) -> None:
        means, variances = moments
        self._branches = branches
        fading = phi * np.sqrt(variances)[:, None]
        if fading.shape[1] > 2 * fading.shape[2]:  # Fewer paths give the same covariance.
            fading = np.linalg.qr(fading, "r")
        theta = fading.conj() @ fading.transpose(0, 2, 1)
        self._has_steady_paths = means.any()
        if self._has_steady_paths:
            values, vectors = np.linalg.eigh(theta)
        else:
            values = np.linalg.eigvalsh(theta)
        is_real = values > _RANK_TOLERANCE * values[:, -1:]
        self.eigenvalues = np.ascontiguousarray(np.where(is_real, values, 0).T)
        self.steady = np.zeros(len(phi))
        if self._has_steady_paths:
            steady = means @ phi
            self.steady = np.sum(abs(steady) ** 2, 1)
            coupling = abs(steady.conj()[:, None] @ fading.transpose(0, 2, 1) @ vectors)[:, 0] ** 2
            # The steady distance along each eigenvector, where fading can cancel it, and the rest.
            self._along = np.divide(coupling, values, out=np.zeros_like(values), where=is_real).T
            rest = self.steady - self._along.sum(0)
            self._rest = np.where(rest > _RANK_TOLERANCE * self.steady, rest, 0)

    def laplace(self, s: float) -> np.ndarray:
        """``E exp(-s ‖Φ(Δ) h‖²)``."""
        result = np.ones_like(self.steady)
        for fading_power, steady_power in self._branches:
            factors = 1 / (1 + s * fading_power * self.eigenvalues)
            result *= factors.prod(0)
            if self._has_steady_paths:
                distance = self._rest + np.sum(self._along * factors, 0)
                result *= np.exp(-s * steady_power * distance)
        return result

    def mean_of(self, term: Term, no: float) -> np.ndarray:
        """The mean of a term of an error rate, whose SNR is the distance over ``no``."""
        return term.mean(lambda s: self.laplace(s / no))

    def error_probability(self, no: float, exact: bool) -> np.ndarray:
        """``E Q(√(distance / 2 no))``: by Craig's integral, or the letter's two exponentials."""
        if exact:
            return self.mean_of(_PEP, no)
        return self.laplace(1 / (4 * no)) / 12 + self.laplace(1 / (3 * no)) / 4
