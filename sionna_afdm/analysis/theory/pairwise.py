"""The probability that ML prefers one wrong frame to the one that was sent."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import comb, erfc

from sionna_afdm.analysis.theory.averages import average, checked_draws
from sionna_afdm.analysis.theory.distances import Distances
from sionna_afdm.analysis.theory.echoes import Echoes
from sionna_afdm.channel import FixedPaths, RayleighPaths
from sionna_afdm.channel.models.paths import Paths
from sionna_afdm.core import checks
from sionna_afdm.core.given_normals import GivenNormals
from sionna_afdm.frame import Frame

_NO_ASYMPTOTE = (
    "use unconditional_pep. If paths of nearly equal Doppler shifts can cancel each other, the "
    "asymptote has no mean"
)


def _mean_pep(
    pep: Callable[[Distances, float], np.ndarray],
    frame: Frame,
    model: Paths,
    error: ArrayLike,
    no: ArrayLike,
    use_tail: bool,
    num_draws: int = 1,
    is_bounded: bool = True,
) -> np.ndarray:
    """The mean of ``pep`` over the delays and Doppler shifts, in the shape of ``no``."""
    checks.instance("frame", frame, Frame, "a Frame, such as link.frame")
    errors = checks.vector("error (one per data symbol)", error, frame.num_data_symbols, complex)
    if not errors.any():
        raise ValueError("error is all zeros. Give the difference of two distinct frames.")
    levels = checks.vector("no", np.ravel(no))
    checks.real("no", levels.min(), positive=True)
    num_draws = checked_draws(num_draws)
    echoes = Echoes.between_frames(frame, model, use_tail)
    samples = echoes.samples(errors[None])[None]

    def values(count: int, given: GivenNormals | None, levels: np.ndarray) -> np.ndarray:
        distances = echoes.distances(echoes(echoes.geometry(count, given), samples))
        return np.array([pep(distances, level) for level in levels])

    if echoes.is_fixed:
        return values(1, None, levels).reshape(np.shape(no))
    sampler = echoes.sampler(values)
    if not is_bounded:
        sampler = sampler._replace(num_normals=0, advice=_NO_ASYMPTOTE)
    return average(sampler, levels, num_draws).mean.reshape(np.shape(no))


def conditional_pep(
    frame: Frame, model: FixedPaths, error: ArrayLike, no: ArrayLike, *, use_tail: bool = True
) -> np.ndarray:
    """The exact pairwise error probability (PEP) of ML detection over one given channel.

    It is ``Q(√(‖Φ(Δ) h‖² / (2 no)))``. The vector ``error`` is ``Δ = x - x̂``, the sent data
    symbols minus the wrong ones. h holds the path gains, and column p of Φ(Δ) is what path p
    delivers of Δ.
    """
    checks.instance("model", model, FixedPaths, "FixedPaths, the channel to condition on")

    def pep(distances: Distances, no: float) -> np.ndarray:
        return erfc(np.sqrt(distances.steady / (4 * no))) / 2

    return _mean_pep(pep, frame, model, error, no, use_tail)


def unconditional_pep(
    frame: Frame,
    model: RayleighPaths,
    error: ArrayLike,
    no: ArrayLike,
    *,
    exact: bool = True,
    use_tail: bool = True,
    num_draws: int = 1024,
) -> np.ndarray:
    """The pairwise error probability, averaged over the fading and the Doppler shifts.

    The mean over the fading is an integral, and is right within 0.1%. The mean over random shifts
    begins with ``num_draws`` draws, and has a standard error of at most 10% at any depth.

    With ``exact=False``, the result is the letter's approximation. For Rayleigh fading, that is
    ``Π 1 / (1 + λ / (4 no)) / 12 + Π 1 / (1 + λ / (3 no)) / 4``. Here λ are the eigenvalues of
    ``Θ = Φ(Δ)ᴴ Φ(Δ)``, weighted with the path powers, with Φ(Δ) as in ``conditional_pep``.
    """
    exact = checks.flag("exact", exact)

    def pep(distances: Distances, no: float) -> np.ndarray:
        return distances.error_probability(no, exact)

    return _mean_pep(pep, frame, model, error, no, use_tail, num_draws)


def high_snr_pep(
    frame: Frame,
    model: RayleighPaths,
    error: ArrayLike,
    no: ArrayLike,
    *,
    exact: bool = True,
    use_tail: bool = True,
    num_draws: int = 1024,
) -> np.ndarray:
    """The asymptote of ``unconditional_pep`` at high SNR.

    It is ``no^r C(2r - 1, r) / Π λ``, where r is the rank of Θ and the product runs over its
    nonzero eigenvalues λ. With ``exact=False``, the letter's ``4^r / 12 + 3^r / 4`` takes the place
    of the binomial coefficient. The mean over random shifts has a standard error of at most 10%,
    or is refused.
    """
    if not isinstance(model, RayleighPaths) or model.k_factor_db is not None:
        raise ValueError("the asymptote needs RayleighPaths with no line of sight.")
    exact = checks.flag("exact", exact)

    def pep(distances: Distances, no: float) -> np.ndarray:
        values = distances.eigenvalues
        rank = np.sum(values > 0, 0, dtype=float)
        factor = comb(2 * rank, rank) / 2 if exact else 4**rank / 12 + 3**rank / 4
        return factor * np.divide(no, values, out=np.ones_like(values), where=values > 0).prod(0)

    return _mean_pep(pep, frame, model, error, no, use_tail, num_draws, is_bounded=False)
