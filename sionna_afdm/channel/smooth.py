"""Taps that vary slowly, as polynomials through their values at a few instants."""

import functools
import math

import numpy as np
import tensorflow as tf
from scipy.special import jv

from sionna_afdm import kernels
from sionna_afdm.core import as_tensor

_LARGEST_MATRIX = 2**21


def tolerance(dtype: tf.DType) -> float:
    """The error that is allowed, relative to a path's amplitude: a few rounding errors."""
    return 5e-7 if dtype.real_dtype == tf.float32 else 1e-13


def _lagrange(nodes: np.ndarray, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``[times, nodes]``, by the barycentric formula with these ``weights``."""
    distances = times[:, None] - nodes
    terms = weights / np.where(distances == 0, 1e-200, distances)
    return terms / terms.sum(1, keepdims=True)


def _chebyshev(samples: int, frequency: float, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Enough instants within ``samples`` for this ``frequency``, and their barycentric weights."""
    half_angle = math.pi * frequency * (samples - 1)
    count = math.floor(half_angle) + 1
    while 2 * jv(count, half_angle) > error:  # The first Chebyshev coefficient that is left out.
        count += 1
    angles = np.pi * (np.arange(count) + 0.5) / count
    return (1 - np.cos(angles)) * (samples - 1) / 2, (-1.0) ** np.arange(count) * np.sin(angles)


@functools.lru_cache(maxsize=32)
def frame_instants(
    samples: int, frequency: float, error: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """Instants ``[K]`` within a frame, and the basis ``[samples, K]`` that interpolates them.

    The interpolation is accurate for all frequencies up to ``frequency``, in cycles per sample. If
    that needs more instants than half the number of samples, every sample is an instant, and the
    basis is ``None``.
    """
    instants, weights = _chebyshev(samples, frequency, error)
    if 2 * len(instants) > samples:
        return np.arange(samples, dtype=float), None
    return instants, _lagrange(instants, np.arange(samples), weights)


@functools.lru_cache(maxsize=8)
def block_instants(
    samples: int, num_frames: int, frequency: float, error: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """Few instants within consecutive frames, and the matrix to the ``frame_instants`` of them all.

    The matrix is ``None`` if the instants are those of the frames.
    """
    of_frame, _ = frame_instants(samples, frequency, error)
    wanted = (samples * np.arange(num_frames)[:, None] + of_frame).ravel()
    instants, weights = _chebyshev(num_frames * samples, frequency, error)
    if len(instants) >= min(len(wanted), _LARGEST_MATRIX / len(wanted)):
        return wanted, None
    return instants, _lagrange(instants, wanted, weights).T


def taps_from_instants(values: tf.Tensor, basis: np.ndarray | None) -> kernels.Taps:
    """Taps ``[B, T, Q+1]`` from their ``values [B, K, Q+1]`` at the ``frame_instants``."""
    if basis is None:
        return kernels.Taps(values)
    real = values.dtype.real_dtype
    h = kernels.expand_taps(values, as_tensor(basis, real))
    if not h.suits_fft:
        return h
    # Each term costs an FFT. The coefficients of Chebyshev's polynomials fall fast, so the
    # iterative solver can leave out those that lie far below the noise.
    count = basis.shape[1]
    polynomials = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count)
    analysis = as_tensor(np.linalg.inv(polynomials).T, real)
    coefficients = kernels.real_product(tf.linalg.matrix_transpose(values), analysis)
    return kernels.expand_taps(
        tf.linalg.matrix_transpose(coefficients), as_tensor(basis @ polynomials, real)
    )
