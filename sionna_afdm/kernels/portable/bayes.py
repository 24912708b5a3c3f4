"""The linear MMSE estimate of coefficients in groups, while each group's power is learnt."""

import numpy as np
import tensorflow as tf

from sionna_afdm.kernels.portable.numbers import abs2, as_complex, least_loading, scale


def _unpack(gram: tf.Tensor, n: int) -> tf.Tensor:
    row, column = np.ogrid[:n, :n]
    larger = np.maximum(row, column)
    index = larger * (larger + 1) + 2 * np.minimum(row, column)
    real, imag = (tf.gather(gram, index + part, axis=1) for part in (0, 1))
    return tf.complex(real, imag * np.sign(row - column).astype(float))


def _invert_loaded(gram: tf.Tensor) -> tf.Tensor:
    """``(I + gram)⁻¹``.

    Each 1 of I is raised to the rounding error of its diagonal entry if needed.
    """
    diagonal = tf.math.real(tf.linalg.diag_part(gram))
    loading = tf.linalg.diag(as_complex(least_loading(tf.ones_like(diagonal), diagonal)))
    identity = tf.broadcast_to(tf.eye(gram.shape[1], dtype=gram.dtype), tf.shape(gram))
    inverse = tf.linalg.triangular_solve(tf.linalg.cholesky(gram + loading), identity)
    return tf.matmul(inverse, inverse, adjoint_a=True)


def sparse_bayes(
    gram: tf.Tensor, matched: tf.Tensor, powers: tf.Tensor, *, solves: int
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Solve ``(gram + diag(1 / powers)) c = matched``, with new powers between the solves.

    Args:
        gram: The lower triangle by rows, as pairs of real and imaginary parts.
        matched: The right-hand side, ``[B, groups size]``, with ``size`` coefficients per group.
        powers: The variance of the coefficients of each group, ``[B, groups]``.
        solves: How often to solve.

    Returns:
        c; the real part of the groups' summed error covariances, ``[B, size²]``; and the powers.
    """
    n, groups = matched.shape[1], powers.shape[1]
    size, gram = n // groups, _unpack(gram, n)
    epsilon = size * np.finfo(powers.dtype.as_numpy_dtype).eps

    def by_group(x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.reshape(x, [-1, groups, size]), -1)

    for solve in range(solves):
        deviations = tf.repeat(tf.sqrt(powers), size, 1)
        covariance = _invert_loaded(scale(gram, deviations[:, :, None] * deviations[:, None, :]))
        unit = tf.reduce_sum(covariance * scale(matched, deviations)[:, None], -1)
        # MacKay's update: the energy divided by the number of well-determined coefficients.
        if solve < solves - 1:
            settled = by_group(1 - tf.math.real(tf.linalg.diag_part(covariance)))
            powers *= (by_group(abs2(unit)) + epsilon) / (tf.nn.relu(settled) + epsilon)
    blocks = tf.reshape(tf.math.real(covariance), [-1, groups, size, groups, size])
    errors = tf.add_n([blocks[:, g, :, g] * powers[:, g, None, None] for g in range(groups)])
    return scale(unit, deviations), tf.reshape(errors, [-1, size**2]), powers
