"""The letter's Algorithm 2, and the error model that ``mrc_error.h`` derives."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.core import loop
from sionna_afdm.kernels.portable.columns import diagonals, received
from sionna_afdm.kernels.portable.numbers import (
    abs2,
    as_complex,
    as_divisor,
    constant,
    least_loading,
    tiny,
)
from sionna_afdm.kernels.portable.split import Split, concat, scan, stack


def _sweep(
    columns: Split, gain: tf.Tensor, leak: Split, residual: Split, cyclic: bool
) -> tuple[Split, Split]:
    """Algorithm 2, lines 3 to 10: each sample's change, and the residual ``[n + Q + 1, B]``."""
    n, taps = columns.re.shape[:2]
    dtype = gain.dtype
    # A cyclic window reaches the first rows again at the end, so they are saved as they leave it.
    keep = tf.constant(np.eye(n, taps)[..., None], dtype)
    recall = tf.constant(np.eye(n, taps, taps - n)[..., None], dtype)

    def step(state: tuple[Split, Split], inputs: Any) -> tuple[Any, Any]:
        (window, head), (column, factor, bias, entering, kept, recalled) = state, inputs
        change = column.conj().times(window).total().minus(bias).scale(factor)
        window = window.minus(column.times(change))
        leaving = window.at(0)
        if cyclic:
            head = head.plus(leaving.scale(kept))
            entering = entering.plus(head.scale(recalled).total())
        return (concat([window.at(slice(1, None)), entering.at(None)]), head), (change, leaving)

    window = residual.at(slice(taps))
    inputs = (columns, gain, leak, residual.at(slice(taps, None)), keep, recall)
    state = (window, window.map(tf.zeros_like))
    (window, _), (change, left) = scan(step, state, inputs, like=(leak.at(0), leak.at(0)))
    if cyclic:
        return change, concat([window, left.at(slice(taps, None))]).pad((0, taps))
    return change, concat([left, window])


def mrc_td(
    r: tf.Tensor,
    h: tf.Tensor,
    no: tf.Tensor,
    wrap: tf.Tensor,
    tol: tf.Tensor,
    *,
    n: int,
    offset: int,
    rows: int,
    cyclic: bool,
    num_iter: int,
) -> tuple[tf.Tensor, tf.Tensor]:
    """The estimate of s, and the number of sweeps that each frame took."""
    columns = stack(diagonals(h, wrap, n, offset, rows, cyclic), axis=1)
    no = tf.maximum(no, constant(tiny(no.dtype), no))
    inverse = 1 / as_divisor(tf.reduce_sum(columns.norm(), 1) + no)

    def iterate(s: Split, residual: Split, running: tf.Tensor, sweeps: tf.Tensor) -> Any:
        change, new = _sweep(columns, inverse * running, s.scale(no), residual, cyclic)
        stopped = tf.cast(tf.reduce_sum(change.norm(), 0) < tol * tol, no.dtype)
        return (s.plus(change), new, running * (1 - stopped), sweeps + running)

    residual = received(r, n + h.shape[2], offset, rows, cyclic=False)
    start = (residual.at(slice(n)).map(tf.zeros_like), residual, tf.ones_like(no), no * 0)
    s, _, _, sweeps = loop(
        iterate, start, num_iter, lambda s, residual, running, sweeps: tf.reduce_any(running > 0)
    )
    return s.batch_first(), tf.stop_gradient(sweeps)


def mrc_error(
    no: tf.Tensor,
    h: tf.Tensor,
    sweeps: tf.Tensor,
    *,
    samples: int,
    first: int,
    step: int,
    snapshots: int,
    bins: int,
    num_iter: int,
) -> tuple[tf.Tensor, tf.Tensor]:
    """The bias (1 - gain) and the mean squared error, ``[B, bins]``, from some rows of ``h``."""
    h = h[:, first:samples:step][:, :snapshots]
    power = tf.reduce_sum(abs2(h), -1, keepdims=True)
    no = least_loading(no[:, None, None], power)
    total = as_divisor(power + no)
    h, no = h * as_complex(tf.math.rsqrt(total)), no / total
    response = u = tf.zeros([bins], h.dtype)
    for lag in range(h.shape[2]):
        term = h[:, :, lag, None] * np.exp(-2j * np.pi * lag * np.arange(bins) / bins)
        u += tf.math.conj(term) * response
        response += term
    g = -u * (1 + u) * as_complex(1 / tf.maximum(abs2(1 + u), constant(tiny(no.dtype), no)))
    counts = tf.cast(sweeps, tf.int32)[:, None, None]
    left = tf.ones_like(g)
    for bit in range(num_iter.bit_length()):
        left, g = tf.where(counts // 2**bit % 2 == 1, left * g, left), g * g
    e = no / (abs2(response) + no)
    return (
        tf.reduce_mean(e + (1 - e) * tf.math.real(left), 1),
        tf.reduce_mean(e + (1 - e) * abs2(left), 1),
    )
