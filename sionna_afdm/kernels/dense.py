"""The dense matrices that the fast kernels avoid, for small frames and for inspection."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from sionna_afdm.core import limits, pad_last_axis
from sionna_afdm.core.compat.xla import barrier
from sionna_afdm.kernels.forms import Band
from sionna_afdm.kernels.portable.numbers import abs2, as_complex, largest, least_loading

#: For matrices this small, element-wise sums are far faster than a batched product.
_MOST_UNROLLED = 12


def channel_matrix(h: tf.Tensor, band: Band) -> tf.Tensor:
    """H as ``[B, *band.shape]``, from taps ``[B, T, Q+1]``."""
    (samples, taps), (rows, columns) = h.shape[1:], band.shape
    limits.DENSE_SIDE.check("N, the side of a dense matrix,", columns)
    block, row = np.divmod(np.arange(rows)[:, None], band.rows)
    block_of_column, column = np.divmod(np.arange(columns), band.n)
    lag = (row - column) % band.n if band.cyclic else row - column
    inside = (lag >= 0) & (lag < taps) & (block == block_of_column)
    time = block * (samples // band.blocks) + band.offset + row
    index = np.where(inside, time * taps + lag, 0)
    # Entry 0 of the factors is for entries outside the band, entry 1 for entries inside it, and the
    # rest for the corner that a prefix adds.
    factors = tf.concat([tf.constant([0j, 1 + 0j], h.dtype), band.wrap], 0)
    which = np.where(inside, np.where(row < column, 1 + taps + column - band.n, 1), 0)
    return tf.gather(tf.reshape(h, [-1, samples * taps]), index, axis=1) * tf.gather(factors, which)


def transform_rows(matrices: tf.Tensor, demodulate: Callable[[tf.Tensor], tf.Tensor]) -> tf.Tensor:
    """``M Aᴴ`` for each matrix of ``[B, rows, N]``."""
    rows = tf.math.conj(tf.reshape(matrices, [-1, matrices.shape[2]]))
    return tf.reshape(tf.math.conj(demodulate(rows)), [-1, *matrices.shape[1:]])


def linear_model(
    r: tf.Tensor, h: tf.Tensor, band: Band, demodulate: Callable[[tf.Tensor], tf.Tensor]
) -> tuple[tf.Tensor, tf.Tensor]:
    """``H_eff = H Aᴴ``, with its columns ordered stream after stream, and the samples y."""
    (rx, tx), (rows, n) = band.antennas or (1, 1), band.shape
    limits.DENSE_SIDE.check("the side of a dense matrix, N times tx,", n * tx)
    effective = transform_rows(channel_matrix(tf.reshape(h, [-1, *h.shape[-2:]]), band), demodulate)
    if band.antennas:
        pairs = tf.transpose(tf.reshape(effective, [-1, rx, tx, rows, n]), [0, 1, 3, 2, 4])
        effective = tf.reshape(pairs, [-1, rx * rows, tx * n])
    return effective, tf.reshape(band.explained(r), [-1, rx * rows])


def normal_equations(effective: tf.Tensor, y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """``H_effᴴ H_eff`` and ``H_effᴴ y``, from the results of ``linear_model``."""
    matched = tf.reduce_sum(tf.math.conj(effective) * y[..., None], 1)
    if y.shape[1] > _MOST_UNROLLED:
        return tf.matmul(effective, effective, adjoint_a=True), matched
    lines = tf.unstack(barrier(effective)[0], axis=1)
    return sum(tf.math.conj(row)[:, :, None] * row[:, None] for row in lines), matched


def dense_mmse(gram: tf.Tensor, matched: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """``(gram + no I)⁻¹ matched``, and the diagonal of ``no (gram + no I)⁻¹``."""
    n, power = gram.shape[1], largest(tf.math.real(tf.linalg.diag_part(gram)), -1)
    no = least_loading(no, power * n**0.5)  # An entry has N rounding errors.
    scale, identity = as_complex(1 / (power + no))[:, None, None], tf.eye(n, dtype=gram.dtype)
    loading = as_complex(no)[:, None, None] * scale
    lower = tf.linalg.cholesky(gram * scale + loading * identity)
    inverse = tf.linalg.triangular_solve(lower, tf.broadcast_to(identity, tf.shape(lower)))
    x_hat = tf.matmul(inverse, inverse @ (matched[..., None] * scale), adjoint_a=True)
    return x_hat[..., 0], tf.reduce_sum(abs2(inverse) * tf.math.real(loading), 1)


def overlap_add(x: tf.Tensor, n: int) -> tf.Tensor:
    """Shorten the last axis to n, by adding each later entry to the entry at its index modulo n."""
    if x.shape[-1] == n:
        return x
    padded = pad_last_axis(x, after=-x.shape[-1] % n)
    return tf.add_n(tf.split(padded, padded.shape[-1] // n, -1))


def effective_channel(
    r: tf.Tensor, h: tf.Tensor, band: Band, demodulate: Callable[[tf.Tensor], tf.Tensor]
) -> tuple[tf.Tensor, tf.Tensor]:
    """``A r``, ``[B, rx N]``, and ``A H Aᴴ``, ``[B, rx N, tx N]``, after ``overlap_add``."""
    (rx, tx), n = band.antennas or (1, 1), band.shape[1]

    def received(x: tf.Tensor) -> tf.Tensor:
        return demodulate(tf.reshape(overlap_add(tf.reshape(x, [-1, band.rows]), band.n), [-1, n]))

    sent = transform_rows(channel_matrix(tf.reshape(h, [-1, *h.shape[-2:]]), band), demodulate)
    columns = tf.reshape(received(tf.linalg.matrix_transpose(sent)), [-1, rx, tx * n, n])
    y = received(band.explained(r))
    matrix = tf.reshape(tf.linalg.matrix_transpose(columns), [-1, rx * n, tx * n])
    return tf.reshape(y, [-1, rx * n]), matrix
