"""A basis expansion for taps whose Doppler shifts are bounded."""

import math

import numpy as np

from sionna_afdm.frame import Frame

#: The share of a tap's power that the basis may miss. It is counted in the error variance.
_MOST_MISSED = 1e-5
#: A long guard needs many sinusoids at many samples, which would take gigabytes all at once.
_VALUES_AT_ONCE = 2**22


def doppler_basis(
    frame: Frame, rows: np.ndarray, max_doppler: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return D basis functions ``u [T, D]`` for a tap, and the power ``[T]`` that they miss.

    A tap of unit power is modelled as ``u c``, with coefficients ``c ~ CN(0, I)``. The functions
    are the Karhunen-Loève functions, over ``rows``, of a flat Doppler spectrum: the discrete
    prolate spheroidal sequences, continued over the whole frame.
    """
    cycles = max_doppler * frame.num_samples / frame.num_subcarriers
    nodes, weights = np.polynomial.legendre.leggauss(16 + math.ceil(2 * np.pi * cycles))
    time = np.arange(frame.num_samples) - (rows[0] + rows[-1]) / 2

    def waves(times: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * np.outer(times, nodes * max_doppler / frame.num_subcarriers)
        return np.hstack([np.cos(angles), np.sin(angles)]) * np.sqrt(np.tile(weights, 2) / 2)

    _, singular, directions = np.linalg.svd(waves(time[rows]), full_matrices=False)
    missed = 1 - np.cumsum(singular**2) / (singular**2).sum()
    kept = directions[: 1 + int(np.argmax(missed <= _MOST_MISSED))].T
    chunks = np.array_split(time, math.ceil(len(time) * len(nodes) / _VALUES_AT_ONCE))
    basis = np.vstack([waves(chunk) @ kept for chunk in chunks])
    return basis, np.maximum(1 - (basis**2).sum(1), 0)
