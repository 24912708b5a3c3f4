"""``Hᴴ H`` and ``Hᴴ r`` in a loop over the delays. Unrolled, many taps take minutes to compile."""

import numpy as np
import tensorflow as tf

from sionna_afdm.kernels.portable.split import Split, scan, settle


def _columns(h: tf.Tensor, wrap: tf.Tensor, n: int, rows: int, cyclic: bool) -> tf.Tensor:
    """``H(j + l, j)`` at ``[l, j, ...]``, for the taps ``h [rows, Q+1, ...]``."""
    q = h.shape[1] - 1
    lag = tf.range(q + 1)[:, None]
    row = lag + tf.range(n)
    if cyclic:
        factors = tf.gather(wrap, tf.clip_by_value(q - n + row - lag, 0, q))
        factors, row = tf.where(row >= n, factors, tf.ones([], h.dtype)), row % n
    else:
        factors, row = tf.cast(row < rows, h.dtype), tf.minimum(row, rows - 1)
    entries = tf.gather(tf.reshape(h, [rows * (q + 1), -1]), row * (q + 1) + lag)
    return entries * factors[..., None]


def equations(
    r: tf.Tensor,
    h: tf.Tensor,
    wrap: tf.Tensor,
    *,
    n: int,
    offset: int,
    rows: int,
    cyclic: bool,
    rx: int = 1,
    tx: int = 1,
) -> tuple[Split, Split]:
    """The blocks ``[d, j, a, b, B]`` at ``((j + d) tx + a, j tx + b)``, and ``Hᴴ r [n tx, B]``."""
    taps, used = h.shape[2], slice(offset, offset + rows)
    columns = _columns(tf.transpose(h[:, used], [1, 2, 0]), wrap, n, rows, cyclic)
    columns = tf.transpose(tf.reshape(columns, [taps, n, -1, rx, tx]), [0, 3, 1, 4, 2])
    own = settle(Split.of(columns))  # [l, rx, j, tx, B]
    samples = tf.transpose(tf.reshape(r, [-1, rx, h.shape[1]])[..., used], [1, 2, 0])
    samples = tf.pad(samples, [(0, 0), (0, n + taps - rows), (0, 0)])
    row = tf.range(taps)[:, None] + tf.range(n)
    shifted = tf.transpose(tf.gather(samples, row % n if cyclic else row, axis=1), [1, 0, 2, 3])
    b = own.conj().times(Split.of(shifted[:, :, :, None])).total().total()

    def block(_: object, d: tf.Tensor) -> tuple[tuple[()], Split]:
        lag, column = tf.range(taps) - d, tf.range(n) + d
        is_inside = (lag >= 0)[:, None] & ((column < n) | bool(cyclic))
        later = own.map(lambda x: tf.gather(tf.gather(x, lag % taps), column % n, axis=2))
        later = later.scale(tf.cast(is_inside, own.re.dtype)[:, None, :, None, None])
        products = later.map(lambda x: x[..., None, :]).conj().times(by_column)
        return (), products.total().total()

    by_column = own.map(lambda x: x[:, :, :, None])
    like = own.at(0, 0).map(lambda x: x[:, None] + x[:, :, None])
    _, blocks = scan(block, (), tf.constant(np.arange(taps), tf.int32), like)
    return blocks, b.map(lambda x: tf.reshape(x, [n * tx, -1]))
