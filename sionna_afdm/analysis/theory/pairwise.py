"""The probability that ML prefers one wrong frame to the one that was sent."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfc

from sionna_afdm.analysis.theory.distances import Distances, path_responses
from sionna_afdm.channel import FixedPaths, RayleighPaths
from sionna_afdm.channel.models.paths import Paths
from sionna_afdm.core import checks
from sionna_afdm.frame import Frame


def _distances(
    frame: Frame, model: Paths, error: ArrayLike, use_tail: bool, num_draws: int
) -> Iterator[Distances]:
    errors = checks.vector("error (one per data symbol)", error, frame.num_data_symbols, complex)
    if not errors.any():
        raise ValueError("error is all zeros. Give the difference of two distinct frames.")
    for responses in path_responses(frame, model, use_tail, num_draws):
        yield Distances(responses, model.moments(frame), errors[None])


def _levels(no: ArrayLike) -> np.ndarray:
    levels = checks.vector("no", np.ravel(no))
    checks.real("no", levels.min(), positive=True)
    return levels


def conditional_pep(
    frame: Frame, model: FixedPaths, error: ArrayLike, no: ArrayLike, *, use_tail: bool = True
) -> np.ndarray:
    """The pairwise error probability (PEP) of ML detection over one given channel.

    It is ``Q(√(‖Φ(Δ) h‖² / (2 no)))``. The vector ``error`` is ``Δ = x - x̂``, the sent data
    symbols minus the wrong ones. h holds the path gains, and column p of Φ(Δ) is what path p
    delivers of Δ.
    """
    checks.instance("model", model, FixedPaths, "FixedPaths, the channel to condition on")
    distance = next(_distances(frame, model, error, use_tail, 1)).steady[0]
    return np.reshape(erfc(np.sqrt(distance / (4 * _levels(no)))) / 2, np.shape(no))


def unconditional_pep(
    frame: Frame,
    model: RayleighPaths,
    error: ArrayLike,
    no: ArrayLike,
    *,
    exact: bool = False,
    use_tail: bool = True,
    num_draws: int = 256,
) -> np.ndarray:
    """The pairwise error probability, averaged over the fading and over ``num_draws`` Dopplers.

    Let λ be the eigenvalues of ``Θ = Φ(Δ)ᴴ Φ(Δ)``, weighted with the path powers, with Φ(Δ) as in
    ``conditional_pep``. The letter's approximation for Rayleigh fading is then
    ``Π 1 / (1 + λ / (4 no)) / 12 + Π 1 / (1 + λ / (3 no)) / 4``. With ``exact``, the Q-function is
    integrated instead of approximated.
    """
    levels = _levels(no)
    draws = [
        [distances.error_probability(level, exact)[0] for level in levels]
        for distances in _distances(frame, model, error, use_tail, num_draws)
    ]
    return np.reshape(np.mean(draws, 0), np.shape(no))


def high_snr_pep(
    frame: Frame,
    model: RayleighPaths,
    error: ArrayLike,
    no: ArrayLike,
    *,
    use_tail: bool = True,
    num_draws: int = 256,
) -> np.ndarray:
    """The asymptote of ``unconditional_pep`` at high SNR.

    It is ``no^r (4^r / 12 + 3^r / 4) / Π λ``, where r is the rank of Θ and the product runs over
    its nonzero eigenvalues λ.
    """
    if not isinstance(model, RayleighPaths) or model.k_factor_db is not None:
        raise ValueError("the asymptote needs RayleighPaths with no line of sight.")
    levels = _levels(no)
    draws = []
    for distances in _distances(frame, model, error, use_tail, num_draws):
        values = distances.eigenvalues[distances.eigenvalues > 0]
        rank = len(values)
        draws.append(levels**rank * (4**rank / 12 + 3**rank / 4) / values.prod())
    return np.reshape(np.mean(draws, 0), np.shape(no))
