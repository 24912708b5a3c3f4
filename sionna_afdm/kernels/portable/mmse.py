"""The letter's Algorithm 1 and its error covariance. ``banded_mmse.h`` defines the outputs."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.kernels.portable import cholesky, fourier, many_taps
from sionna_afdm.kernels.portable.columns import diagonals, extend, received
from sionna_afdm.kernels.portable.numbers import as_complex, least_loading
from sionna_afdm.kernels.portable.split import (
    MOST_SPELT_OUT,
    Split,
    add,
    concat,
    scan,
    settle,
    stack,
    sum_of_products,
)

#: Unrolling all Q² / 2 products runs fastest, but beyond this Q it takes too long to compile.
_MOST_UNROLLED = 20


def _gram(taps: list[Split], n: int, cyclic: bool) -> Split:
    """Step 1: ``(Hᴴ H)(j + d, j)`` at ``[j, d]``."""
    q = len(taps) - 1
    longer = settle([extend(tap, n + q, cyclic).conj() for tap in taps])
    if q <= _MOST_UNROLLED:
        bands = [
            add(longer[lag - d].at(slice(d, d + n)).times(taps[lag]) for lag in range(d, q + 1))
            for d in range(q + 1)
        ]
    else:
        left, right = settle((stack(longer), stack(taps)))
        bands = [
            settle(
                left.at(slice(q + 1 - d), slice(d, d + n)).times(right.at(slice(d, None)))
            ).total()
            for d in range(q + 1)
        ]
    return settle(stack(settle(bands), axis=1))


def _fold(gram: Split, time: np.ndarray) -> Split:
    """Put a band matrix with corners into the order ``time``: a plain band, twice as wide."""
    n, taps = gram.re.shape[:2]
    entries = gram.map(lambda x: tf.reshape(x, [n * taps, -1])).pad((0, 1))
    column, d = np.ogrid[:n, : min(2 * taps - 1, n)]
    a, b = time[(column + d) % n], time[column]

    def pick(row: np.ndarray, col: np.ndarray, wanted: np.ndarray) -> Split:
        lag = (row - col) % n
        index = np.where(wanted & (lag < taps), col * taps + lag, n * taps)
        return entries.map(lambda x: tf.gather(x, index))

    inside = column + d < n
    return pick(a, b, inside).plus(pick(b, a, inside & (d > 0)).conj())


def _add_lag(
    sums: Split, values: Split, d: tf.Tensor | int, weights: Split, time: np.ndarray, stride: int
) -> Split:
    """Add the d-th lower diagonal, ``values [n, B]``, to the sums over each lag."""
    n = len(time)
    rows = (tf.range(n) + d) % n
    times = tf.constant(time, tf.int32)
    lag = (tf.gather(times, rows) - times) % n
    bins = tf.where(lag % stride == 0, lag + times % stride, n)
    terms = weights.map(lambda x: tf.gather(x, rows)).times(values).times(weights.conj())
    return sums.plus(terms.map(lambda x: tf.math.unsorted_segment_sum(x, bins, n + 1)[:n]))


def _band_lags(band: Split, weights: Split, time: np.ndarray, stride: int) -> Split:
    sums = band.at(slice(None), 0).map(tf.zeros_like)
    lags = np.arange(band.re.shape[1], dtype=np.int32)
    by_lag = band.map(lambda x: tf.transpose(x * np.where(lags, 1, 0.5)[:, None], [1, 0, 2]))

    def step(sums: Split, inputs: tuple[Split, tf.Tensor]) -> tuple[Split, tuple[()]]:
        values, d = inputs
        return _add_lag(sums, values, d, weights, time, stride), ()

    return scan(step, sums, (by_lag, tf.constant(lags)), like=())[0]


def _inverse_lags(
    lower: Split, band: Split, weights: Split, time: np.ndarray, stride: int
) -> Split:
    """The lag sums of the whole inverse, by continuing Takahashi's recursion beyond the band."""
    n, w = lower.re.shape[:2]
    sums = _band_lags(band, weights, time, stride)
    if w >= n - 1 or stride == n:
        return sums
    factors = settle(lower.map(lambda x: tf.transpose(x, [1, 0, 2])))

    def step(state: tuple[Split, Split], d: tf.Tensor) -> tuple[Any, Any]:
        window, sums = state  # window[k - 1, j] = Ψ⁻¹(j + d, j + k)
        values = settle(sum_of_products(window, factors).scale(-1.0))
        window = concat([values.at(None), window.at(slice(-1))])
        window = window.at(slice(None), slice(1, None)).pad((0, 0), (0, 1))
        return (window, _add_lag(sums, values, d, weights, time, stride)), ()

    k = tf.range(1, w + 1)[:, None]
    entries = band.pad((0, w)).map(lambda x: tf.reshape(x, [(n + w) * (w + 1), -1]))
    window = entries.map(lambda x: tf.gather(x, (tf.range(n) + k) * (w + 1) + w + 1 - k))
    (_, sums), _ = scan(step, (window, sums), tf.constant(np.arange(w + 1, n), tf.int32), like=())
    return sums


def time_order(n: int, cyclic: bool) -> np.ndarray:
    """The sample of each row of Ψ. The order 0, n - 1, 1, n - 2, ... folds a cyclic band."""
    rows = np.arange(n)
    return np.where(rows % 2, n - 1 - rows // 2, rows // 2) if cyclic else rows


class Factored(NamedTuple):
    """``Ψ = L D Lᴴ``, with row p of Ψ for sample ``time[p]``, and ``z = L⁻¹ Hᴴ r``."""

    lower: Split
    inverse_pivots: tf.Tensor
    z: Split
    loading: tf.Tensor
    time: np.ndarray


def load_and_factor(psi: Split, b: Split, no: tf.Tensor, time: np.ndarray) -> Factored:
    """Steps 2 and 4, for the band ``psi`` of ``Hᴴ H``."""
    width = max(psi.re.shape[1], 3)  # The loops need a window that can slide.
    psi = psi.pad((0, 0), (0, width - psi.re.shape[1]))
    # A weak column inherits the rounding errors of the strong ones.
    loading = least_loading(no, tf.reduce_max(psi.re[:, 0], 0)) + tf.zeros_like(b.re)
    psi = Split(psi.re + tf.pad(loading[:, None], [(0, 0), (0, width - 1), (0, 0)]), psi.im)
    return Factored(*cholesky.factor(psi, b, loading), loading, time)


def factor(
    r: tf.Tensor,
    h: tf.Tensor,
    no: tf.Tensor,
    wrap: tf.Tensor,
    n: int,
    offset: int,
    rows: int,
    cyclic: bool,
) -> Factored:
    """Form and factor Ψ: steps 1 to 4."""
    if h.shape[2] > MOST_SPELT_OUT:
        blocks, b = many_taps.equations(r, h, wrap, n=n, offset=offset, rows=rows, cyclic=cyclic)
        psi = blocks.map(lambda x: tf.transpose(x[:, :, 0, 0], [1, 0, 2]))
    else:
        taps = diagonals(h, wrap, n, offset, rows, cyclic)
        samples = settle(received(r, n + len(taps) - 1, offset, rows, cyclic))
        b = add(tap.conj().times(samples.at(slice(k, k + n))) for k, tap in enumerate(taps))
        psi = _gram(taps, n, cyclic)
    time = time_order(n, cyclic)
    if cyclic:
        psi, b = _fold(psi, time), b.map(lambda x: tf.gather(x, time))
    return load_and_factor(psi, b, no, time)


def banded_mmse(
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
    """``Ψ⁻¹ Hᴴ r`` or its transform, and the mean diagonal or the lag sums of ``no Ψ⁻¹``."""
    system = factor(r, h, no, wrap, **band)
    return solve(system, pre, post, stride, exact, demodulate, streams=1)


def solve(
    system: Factored,
    pre: tf.Tensor,
    post: tf.Tensor,
    stride: int,
    exact: bool,
    demodulate: bool,
    streams: int,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Step 5, and the error covariance, for ``streams`` interleaved streams."""
    lower, pivots, z, loading, time = system
    s, inverse = cholesky.substitute(lower, pivots, z)
    if np.any(np.diff(time) != 1):
        s = s.map(lambda x: tf.gather(x, np.argsort(time)))
    x = s.batch_first()
    if demodulate:
        (x,) = fourier.transform(x, pre, post, stride=stride, inverse=False)
    if not exact:
        errors = tf.reshape(inverse.re[:, 0] * loading, [len(time) // streams, streams, -1])
        return x, as_complex(tf.transpose(tf.reduce_mean(errors, 0)))
    weights = Split.of(tf.gather(pre, time)[:, None]).scale(tf.sqrt(loading))
    return x, _inverse_lags(lower, inverse, weights, time, stride).batch_first()


def quadratic_forms(system: Factored, vectors: tf.Tensor) -> tf.Tensor:
    """``aᴴ (no Ψ⁻¹) a``, ``[B, count]``, for the rows a of ``vectors``: ``Σ no |L⁻¹ a|² / D``."""
    columns = Split.of(tf.gather(tf.transpose(vectors), system.time)[..., None])

    def step(
        state: tuple[Split, tf.Tensor], inputs: tuple[Split, tf.Tensor, Split]
    ) -> tuple[Any, Any]:
        (carried, total), (lower, weight, entries) = state, inputs
        z = entries.minus(carried.at(0))
        carried = carried.at(slice(1, None)).pad((0, 1)).plus(lower.at(slice(None), None).times(z))
        return (carried, total + z.norm() * weight), ()

    zeros = tf.zeros_like(system.lower.re[0][:, None] + columns.re[0])
    inputs = (system.lower, system.loading * system.inverse_pivots, columns)
    (_, total), _ = scan(step, (Split(zeros, zeros), zeros[0]), inputs, like=())
    return tf.transpose(total)


def symbol_errors(
    r: tf.Tensor, h: tf.Tensor, no: tf.Tensor, wrap: tf.Tensor, subcarriers: tf.Tensor, **band: Any
) -> tuple[tf.Tensor]:
    """The MMSE's error variance for each of the given subcarriers."""
    return (quadratic_forms(factor(r, h, no, wrap, **band), subcarriers),)


def gram_lags(
    h: tf.Tensor,
    wrap: tf.Tensor,
    pre: tf.Tensor,
    *,
    n: int,
    offset: int,
    rows: int,
    cyclic: bool,
    stride: int,
) -> tuple[tf.Tensor]:
    """The sums along the diagonals of ``Hᴴ H``. ``banded_mmse.h`` defines these lag sums."""
    gram = _gram(diagonals(h, wrap, n, offset, rows, cyclic), n, cyclic)
    return (_band_lags(gram, Split.of(pre[:, None]), np.arange(n), stride).batch_first(),)
