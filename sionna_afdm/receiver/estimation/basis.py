"""A basis expansion for taps whose Doppler shifts are bounded."""

import math

import numpy as np

from sionna_afdm.frame import Frame

#: The share of a tap's power that the basis may miss. It is counted in the error variance.
_MOST_MISSED = 1e-5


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
    angles = 2 * np.pi * np.outer(time, nodes * max_doppler / frame.num_subcarriers)
    waves = np.hstack([np.cos(angles), np.sin(angles)]) * np.sqrt(np.tile(weights, 2) / 2)
    _, singular, directions = np.linalg.svd(waves[rows], full_matrices=False)
    missed = 1 - np.cumsum(singular**2) / (singular**2).sum()
    basis = waves @ directions[: 1 + int(np.argmax(missed <= _MOST_MISSED))].T
    return basis, np.maximum(1 - (basis**2).sum(1), 0)
