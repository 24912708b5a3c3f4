"""The kernels for several antennas.

Signals are ``[B, antennas T]``, and taps ``[B rx tx, T, Q+1]``. Unknown ``j tx + a`` is sample j of
transmit antenna a.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.core import loop
from sionna_afdm.kernels.portable import channel, many_taps, mmse
from sionna_afdm.kernels.portable.columns import diagonals, extend, received
from sionna_afdm.kernels.portable.numbers import as_divisor, constant, tiny
from sionna_afdm.kernels.portable.split import MOST_SPELT_OUT, Split, scan, settle, stack


def propagate(s: tf.Tensor, h: tf.Tensor, *, rx: int, tx: int) -> tuple[tf.Tensor]:
    """The signal at each receive antenna, summed over all transmit antennas."""
    samples = h.shape[1]
    (echoes,) = channel.convolve(tf.reshape(tf.tile(s, [1, rx]), [-1, samples]), h)
    r = tf.reduce_sum(tf.reshape(echoes, [-1, tx, samples]), 1)
    return (tf.reshape(r, [-1, rx * samples]),)


def _banded(blocks: Split, time: np.ndarray, is_cyclic: bool) -> Split:
    """The Hermitian band with ``blocks[d, j, a, b]`` at ``((j + d) tx + a, j tx + b)``."""
    lags, n, tx = blocks.re.shape[:3]
    d, j, a, b = (x.ravel() for x in np.indices((lags, n, tx, tx)))
    place = np.argsort(time)
    row, column = place[(j + d) % n * tx + a], place[j * tx + b]
    used = ((d > 0) | (a >= b)) & (is_cyclic | (j + d < n))
    width = int(abs(row - column)[used].max()) + 1
    cells = np.where(used, np.minimum(row, column) * width + abs(row - column), -1)
    signs = np.where(row >= column, 1.0, -1.0)[:, None]
    flat = blocks.map(lambda x: tf.reshape(x, [len(cells), -1]))
    sums = Split(flat.re, flat.im * signs).map(
        lambda x: tf.math.unsorted_segment_sum(x, cells, n * tx * width)
    )
    return settle(sums.map(lambda x: tf.reshape(x, [n * tx, width, -1])))


def _equations(
    r: tf.Tensor, h: tf.Tensor, wrap: tf.Tensor, *, rx: int, tx: int, n: int, **rows: Any
) -> tuple[Split, Split]:
    """The blocks of ``Hᴴ H`` for ``_banded``, and ``Hᴴ r``."""
    q, cyclic = h.shape[2] - 1, rows["cyclic"]

    def by_antenna(x: Split, count: int) -> Split:
        """``[time, B rx count]`` as ``[rx, time, count, B]``."""
        shape = [x.re.shape[0], -1, rx, count]
        return x.map(lambda part: tf.transpose(tf.reshape(part, shape), [2, 0, 3, 1]))

    longer = (extend(tap, n + q, cyclic) for tap in diagonals(h, wrap, n, **rows))
    taps = settle(stack([by_antenna(tap, tx) for tap in longer]))
    samples = by_antenna(received(tf.reshape(r, [-1, h.shape[1]]), n + q, **rows), 1)
    shifted = stack([samples.at(slice(None), slice(lag, lag + n)) for lag in range(q + 1)])
    own = taps.at(slice(None), slice(None), slice(n))
    b = own.conj().times(shifted).total().total().map(lambda x: tf.reshape(x, [n * tx, -1]))
    blocks = []
    for d in range(q + 1):
        later = taps.at(slice(q + 1 - d), slice(None), slice(d, d + n), slice(None), None)
        earlier = own.at(slice(d, None), slice(None), slice(None), None)
        blocks.append(later.conj().times(earlier).total().total())
    return stack(blocks), b


def factor(
    r: tf.Tensor, h: tf.Tensor, no: tf.Tensor, wrap: tf.Tensor, **band: Any
) -> mmse.Factored:
    """Form and factor Ψ: steps 1 to 4 of the letter's Algorithm 1."""
    equations = many_taps.equations if h.shape[2] > MOST_SPELT_OUT else _equations
    (blocks, b), tx, cyclic = equations(r, h, wrap, **band), band["tx"], band["cyclic"]
    time = (mmse.time_order(band["n"], cyclic)[:, None] * tx + np.arange(tx)).ravel()
    b = b.map(lambda x: tf.gather(x, time))
    return mmse.load_and_factor(_banded(blocks, time, cyclic), b, no, time)


def antenna_mmse(
    r: tf.Tensor,
    h: tf.Tensor,
    no: tf.Tensor,
    wrap: tf.Tensor,
    pre: tf.Tensor,
    post: tf.Tensor,
    *,
    stride: int,
    exact: bool,
    demodulate: bool,
    **band: Any,
) -> tuple[tf.Tensor, tf.Tensor]:
    """As ``banded_mmse``, with a mean error for each stream."""
    system = factor(r, h, no, wrap, **band)
    return mmse.solve(system, pre, post, stride, exact, demodulate, band["tx"])


def antenna_errors(
    r: tf.Tensor, h: tf.Tensor, no: tf.Tensor, wrap: tf.Tensor, subcarriers: tf.Tensor, **band: Any
) -> tuple[tf.Tensor]:
    """``symbol_errors`` for several antennas."""
    return (mmse.quadratic_forms(factor(r, h, no, wrap, **band), subcarriers),)


def log_determinant(
    r: tf.Tensor, h: tf.Tensor, no: tf.Tensor, wrap: tf.Tensor, **band: Any
) -> tuple[tf.Tensor]:
    """``log det(I + Hᴴ H / no)``."""
    system = factor(r, h, no, wrap, **band)
    return (-tf.reduce_sum(tf.math.log(system.inverse_pivots * system.loading), 0),)


def antenna_mrc(
    r: tf.Tensor,
    h: tf.Tensor,
    no: tf.Tensor,
    wrap: tf.Tensor,
    tol: tf.Tensor,
    *,
    rx: int,
    tx: int,
    n: int,
    num_iter: int,
    **rows: Any,
) -> tuple[tf.Tensor, tf.Tensor]:
    """``mrc.mrc_td`` for several antennas. Its residual is ``[rows, rx, B]``."""
    taps, cyclic = h.shape[2], rows["cyclic"]
    columns = stack(diagonals(h, wrap, n, **rows), axis=1).map(
        lambda x: tf.transpose(tf.reshape(x, [n, taps, -1, rx, tx]), [0, 4, 1, 3, 2])
    )
    columns = columns.map(lambda x: tf.reshape(x, [n * tx, taps, rx, -1]))
    length = n if cyclic else n + taps - 1
    places = tf.constant((np.arange(n * tx)[:, None] // tx + np.arange(taps)) % length, tf.int32)
    no = tf.maximum(no, constant(tiny(no.dtype), no))
    inverse = 1 / as_divisor(tf.reduce_sum(columns.norm(), [1, 2]) + no)

    def step(
        residual: Split, inputs: tuple[Split, tf.Tensor, Split, tf.Tensor]
    ) -> tuple[Split, Split]:
        column, gain, leak, index = inputs
        window = residual.map(lambda x: tf.gather(x, index))
        change = column.conj().times(window).total().total().minus(leak).scale(gain)
        echoes = column.times(change)
        parts = zip(residual, echoes, strict=True)
        return Split(*(tf.tensor_scatter_nd_sub(x, index[:, None], y) for x, y in parts)), change

    def sweep(
        s: Split, residual: Split, running: tf.Tensor, sweeps: tf.Tensor
    ) -> tuple[Split, Split, tf.Tensor, tf.Tensor]:
        inputs = (columns, inverse * running, s.scale(no), places)
        residual, change = scan(step, residual, inputs, like=s.at(0))
        stopped = tf.cast(tf.reduce_sum(change.norm(), 0) < tol * tol, no.dtype)
        return (s.plus(change), residual, running * (1 - stopped), sweeps + running)

    samples = received(tf.reshape(r, [-1, h.shape[1]]), length, rows["offset"], rows["rows"], False)
    residual = samples.map(lambda x: tf.transpose(tf.reshape(x, [length, -1, rx]), [0, 2, 1]))
    zeros = tf.zeros_like(inverse)
    start = (Split(zeros, zeros), residual, tf.ones_like(no), tf.zeros_like(no))
    s, _, _, sweeps = loop(
        sweep, start, num_iter, lambda s, residual, running, sweeps: tf.reduce_any(running > 0)
    )
    return s.batch_first(), tf.stop_gradient(sweeps)
