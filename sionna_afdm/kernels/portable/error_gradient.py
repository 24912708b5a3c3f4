"""The two kernels of the MMSE's backward pass, as in ``csrc/gradients``.

With ``Z = Ψ⁻¹``, the MMSE's error variances are diagonal entries of ``no Z``. A weighted sum of
them is ``no tr(W Z)`` for some Hermitian W. Let ``S = -no Z W Z``, which is the derivative of Z as
a multiple of ``no W`` is added to Ψ. Then the sum's gradient with respect to ``no`` is
``tr(W Z) + tr(S)``, and its gradient with respect to H is the band of ``2 H S``. Both need only the
band of S.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.kernels.portable import antennas, cholesky, mmse
from sionna_afdm.kernels.portable.mmse import Factored
from sionna_afdm.kernels.portable.split import Split, scan, settle


def _factor(*system: tf.Tensor, rx: int, tx: int, **band: Any) -> Factored:
    if rx * tx == 1:
        return mmse.factor(*system, **band)
    return antennas.factor(*system, rx=rx, tx=tx, **band)


def _places(system: Factored, tx: int) -> np.ndarray:
    """For each row of Ψ, the index of its unknown in a vector ordered stream after stream."""
    return system.time % tx * (len(system.time) // tx) + system.time // tx


def banded_solve(*operands: tf.Tensor, **band: Any) -> tuple[tf.Tensor]:
    """``Ψ⁻¹ b``, for a last operand ``b [B, tx n]``."""
    system = _factor(*operands[:4], **band)
    places = _places(system, band["tx"])
    b = Split.batch_last(tf.gather(operands[4], places, axis=1))
    x = cholesky.solve(system.lower, system.inverse_pivots, b.at(slice(None), None))
    return (tf.gather(x.at(slice(None), 0).batch_first(), np.argsort(places), axis=1),)


def _by_stream(system: Factored, weights: tf.Tensor) -> tuple[tf.Tensor, Split]:
    """``tr(W Z)`` and the band of S, where W is diagonal with the ``weights [tx, B]``."""
    own = tf.gather(weights, system.time % weights.shape[0])
    diagonal, slope = cholesky.inverse_slope(
        system.lower, system.inverse_pivots, own * system.loading
    )
    return tf.reduce_sum(own * diagonal, 0), slope


def _by_symbol(
    system: Factored, weights: tf.Tensor, subcarriers: tf.Tensor
) -> tuple[tf.Tensor, Split, tf.Tensor]:
    """``_by_stream`` for ``W = Σ weights[i] a aᴴ``, plus the gradient of the ``subcarriers`` a."""
    n, size = subcarriers.shape[0], len(system.time)
    tx, places = size // n, _places(system, size // n)
    streams = tf.eye(tx, dtype=subcarriers.dtype)[:, None, :, None]
    vectors = tf.reshape(streams * tf.transpose(subcarriers)[:, None], [size, size])
    sent, scales = Split.of(tf.gather(vectors, places)[..., None]), tf.sqrt(system.loading)[:, None]
    solved = settle(cholesky.solve(system.lower, system.inverse_pivots, sent.scale(scales)))
    weighted = settle(solved.scale(weights))
    trace = tf.reduce_sum(sent.conj().times(weighted).re / scales, [0, 1])

    width = system.lower.re.shape[1] + 1
    padded = solved.pad((0, width))

    def diagonal(_: object, d: tf.Tensor) -> tuple[tuple[()], Split]:
        later = padded.map(lambda x: tf.gather(x, d + tf.range(size)))
        return (), later.times(weighted.conj()).total(1).scale(-1.0)

    _, slope = scan(diagonal, (), tf.constant(np.arange(width), tf.int32), like=system.z)

    def own_stream(x: tf.Tensor) -> tf.Tensor:
        blocks = tf.reshape(tf.gather(x, np.argsort(places)), [tx, n, tx, n, -1])
        return tf.transpose(tf.add_n([blocks[a, :, a] for a in range(tx)]), [2, 1, 0])

    of_subcarriers = tf.complex(*weighted.scale(2 * scales).map(own_stream))
    return trace, slope.map(lambda x: tf.transpose(x, [1, 0, 2])), of_subcarriers


def _of_taps(
    slope: Split,
    time: np.ndarray,
    h: tf.Tensor,
    wrap: tf.Tensor,
    *,
    n: int,
    offset: int,
    rows: int,
    cyclic: bool,
    rx: int,
    tx: int,
) -> tf.Tensor:
    """The band of ``2 H S`` in the form of taps, ``[B, rx tx, T, Q+1]``."""
    (samples, taps), width = h.shape[1:], slope.re.shape[1]
    sample = tf.range(rows) - tf.range(taps)[:, None]
    early = tf.gather(wrap, tf.minimum(taps - 1 + sample, taps - 1)) * float(cyclic)
    factors = tf.where(sample < 0, early, tf.cast(sample < n, h.dtype))[:, None, :, None, None]
    # Entry l tx + a is tap l of transmit antenna a.
    unknowns = sample[:, None] % n * tx + tf.range(tx)[:, None]
    places = tf.reshape(tf.gather(np.argsort(time).astype(np.int32), unknowns), [taps * tx, rows])
    used = tf.reshape(h[:, offset : offset + rows], [-1, rx, tx, rows, taps])
    entries = tf.transpose(used, [4, 2, 3, 1, 0]) * factors
    entries = settle(Split.of(tf.reshape(entries, [taps * tx, rows, rx, -1])))
    flat = slope.map(lambda x: tf.reshape(x, [n * tx * width, 1, -1]))

    def add_entry(total: Split, inputs: tuple[Split, tf.Tensor]) -> tuple[Split, tuple[()]]:
        entry, place = inputs
        index = tf.minimum(place, places) * width + tf.minimum(abs(place - places), width - 1)
        signs = tf.cast(tf.sign(place - places), slope.re.dtype)[..., None, None]
        row = Split(tf.gather(flat.re, index), tf.gather(flat.im, index) * signs)
        return total.plus(entry.times(row)), ()

    total, _ = scan(add_entry, entries.map(tf.zeros_like), (entries, places), like=())
    gradient = tf.reshape(tf.complex(*total), [taps, tx, rows, rx, -1]) * tf.math.conj(2 * factors)
    gradient = tf.reshape(tf.transpose(gradient, [4, 3, 1, 2, 0]), [-1, rx * tx, rows, taps])
    return tf.pad(gradient, [(0, 0), (0, 0), (offset, samples - offset - rows), (0, 0)])


def error_gradient(
    *operands: tf.Tensor, exact: bool, of_taps: bool, of_subcarriers: bool, **band: Any
) -> tuple[tf.Tensor, ...]:
    """The gradient of ``no``, and on request the gradients of the taps and of the subcarriers.

    Usually the weights are ``[B, tx]``, and all samples of a stream have the same weight. If
    ``exact``, they are ``[B, tx n]``, with one weight per symbol. Each row of the subcarriers then
    holds the samples of one symbol.
    """
    r, h, no, wrap, weights, subcarriers = operands
    system, weights = _factor(r, h, no, wrap, **band), tf.transpose(weights)
    if exact:
        trace, slope, last = _by_symbol(system, weights, subcarriers)
    else:
        trace, slope = _by_stream(system, weights)
    results = [trace + tf.reduce_sum(slope.re[:, 0], 0)]
    if of_taps:
        results.append(_of_taps(slope, system.time, h, wrap, **band))
    return (*results, last) if of_subcarriers else tuple(results)
