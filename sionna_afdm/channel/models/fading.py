"""The random draws that the fading path models share."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.special import jv

from sionna_afdm import kernels
from sionna_afdm.channel.models.base import check_antennas
from sionna_afdm.core import as_tensor, checks
from sionna_afdm.core.randomness import tf_rng
from sionna_afdm.frame import Frame


def gaussian_gains(deviations: tf.Tensor, count: Any, pairs: int, given: Any = None) -> tf.Tensor:
    """``[count, pairs, P]``, whose real and imaginary parts have these ``deviations [P]``."""
    # All draws are in single precision, so that a seed gives the same channel in both precisions.
    if given is None:
        normal = tf_rng().normal([2, count, pairs, deviations.shape[0]])
    else:  # The given generator needs the batch as the first axis.
        normal = tf.transpose(given.normal([count, 2, pairs, deviations.shape[0]]), [1, 0, 2, 3])
    parts = tf.cast(normal, deviations.dtype) * deviations
    return tf.complex(parts[0], parts[1])


def uniform(given: Any, *arguments: Any) -> tf.Tensor:
    """Uniform numbers from the ``given`` generator, or from ``config.tf_rng`` if there is none."""
    return (given or tf_rng()).uniform(*arguments)


def jakes_shifts(
    largest: tf.Tensor, count: Any, num_paths: int, sectors: int = 1, given: Any = None
) -> tf.Tensor:
    """Random Doppler shifts ``largest cos θ``, ``[count, 1, num_paths]``.

    The angles from 0 to π are cut into ``sectors`` equal parts. Consecutive paths draw θ from
    consecutive parts.
    """
    angles = uniform(given, [count, 1, num_paths], 0, math.pi)
    if sectors > 1:
        angles = (angles + math.pi * (np.arange(num_paths) % sectors)) / sectors
    return tf.cast(tf.math.real(kernels.phasor(angles / (2 * math.pi))), tf.float64) * largest


def integer_shifts(dopplers: tf.Tensor, largest: tf.Tensor) -> tf.Tensor:
    """The nearest integer shifts within ``largest``."""
    return tf.clip_by_value(tf.round(dopplers), -tf.floor(largest), tf.floor(largest))


def num_jakes_nodes(cycles: float) -> int:
    """How many sinusoids give Jakes's autocorrelation for so many ``cycles`` of the largest shift.

    The shifts are the nodes of the Gauss-Chebyshev rule. With R nodes, the autocorrelation differs
    from the Bessel function J0(x) by about 2 J_2R(x).
    """
    angle = 2 * math.pi * cycles
    count = math.floor(angle / 2) + 1
    while 2 * jv(2 * count, angle) > 1e-7:
        count += 1
    return count


def checked_correlation(name: str, value: Any) -> np.ndarray | None:
    """A correlation matrix of antennas, or ``None``."""
    if value is None:
        return None
    shape = np.shape(value)
    if len(shape) == 2 and shape[0] == shape[1]:
        matrix = checks.vector(name, np.ravel(value), dtype=complex).reshape(shape)
        is_hermitian = np.allclose(matrix, matrix.conj().T, atol=1e-6)
        has_unit_power = np.allclose(np.diag(matrix), 1, atol=1e-6)
        if is_hermitian and has_unit_power and np.linalg.eigvalsh(matrix).min() > -1e-6:
            return matrix
    raise ValueError(
        f"{name} is not a correlation matrix. Give a square, Hermitian, positive semidefinite "
        "matrix with ones on its diagonal."
    )


def check_correlations(rx_corr: Any, tx_corr: Any, frame: Frame) -> None:
    """Check that the sizes of the correlation matrices match the frame's antennas."""
    pairs = zip((rx_corr, tx_corr), frame.antenna_shape or (1, 1), strict=True)
    check_antennas("the correlation", tuple(n if x is None else len(x) for x, n in pairs), frame)


def _correlated(gains: tf.Tensor, rx_corr: Any, tx_corr: Any, frame: Frame) -> tf.Tensor:
    """``gains [count, pairs, P]`` of covariance ``rx_corr ⊗ tx_corr*``, as in Sionna's TDL."""
    if rx_corr is None and tx_corr is None:
        return gains

    def root(matrix: np.ndarray | None, size: int) -> np.ndarray:
        values, vectors = np.linalg.eigh(np.eye(size) if matrix is None else matrix)
        return vectors * np.sqrt(np.maximum(values, 0))

    rx, tx = frame.antenna_shape
    mixing = np.kron(root(rx_corr, rx), root(tx_corr, tx).conj())
    return tf.einsum("ij,bjp->bip", as_tensor(mixing, gains.dtype), gains)


def _steering(drawn: tf.Tensor, correlation: np.ndarray | None) -> tf.Tensor:
    """A wave's phasors ``[count or 1, antennas]`` at one end, relative to the first antenna.

    If the antennas are correlated, the wave comes from their main direction: the principal
    eigenvector of the correlation matrix. Otherwise the wave keeps the phases of ``drawn``.
    """
    if correlation is None or np.allclose(correlation, np.eye(len(correlation))):
        return tf.sign(drawn * tf.math.conj(drawn[:, :1]))
    phases = np.angle(np.linalg.eigh(correlation)[1][:, -1])
    return as_tensor(np.exp(1j * (phases - phases[0]))[None], drawn.dtype)


def _plane_wave(drawn: tf.Tensor, rx_corr: Any, tx_corr: Any, frame: Frame) -> tf.Tensor:
    """Turn gains ``[count, pairs, 1]`` of equal magnitude and independent phases into rank 1."""
    matrix = tf.reshape(drawn, [-1, *frame.antenna_shape])
    arriving = _steering(matrix[:, :, 0], rx_corr)
    leaving = _steering(matrix[:, 0], None if tx_corr is None else tx_corr.conj())
    wave = matrix[:, :1, :1] * arriving[:, :, None] * leaving[:, None]
    return tf.reshape(wave, [-1, frame.num_pairs, 1])


def over_antennas(
    gains: tf.Tensor, rx_corr: Any, tx_corr: Any, frame: Frame, has_los: bool
) -> tf.Tensor:
    """Apply the antenna correlations to independent ``gains [count, pairs, P]``.

    With ``has_los``, the last path is the line of sight, and becomes a plane wave.
    """
    if frame.num_pairs == 1:
        return gains
    if not has_los:
        return _correlated(gains, rx_corr, tx_corr, frame)
    scattered = _correlated(gains[..., :-1], rx_corr, tx_corr, frame)
    return tf.concat([scattered, _plane_wave(gains[..., -1:], rx_corr, tx_corr, frame)], 2)
