"""The strongest entries of ``H_eff = A H Aᴴ``, and message passing on them.

Let A consist of chirps before and after a DFT of length K, over samples that lie S apart. Write a
symbol's index as ``k S + m``. Tap l then moves the symbol ``(k - d, m - l)`` to ``(k, m)``. The
gain is the value at d of the tap's spectrum over those K instants. So one FFT of the taps shows
which offsets ``(d, l mod S)`` are strong, and all rows use the same offsets. No dense matrix is
formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.core import pad_last_axis, small_constant
from sionna_afdm.kernels import dense
from sionna_afdm.kernels.dispatch import run
from sionna_afdm.kernels.forms import Band, Basis
from sionna_afdm.kernels.portable import message_passing
from sionna_afdm.kernels.portable.numbers import abs2, least_loading, phasor, scale
from sionna_afdm.kernels.symbols import MAX_NATIVE_AXIS_BITS
from sionna_afdm.kernels.transforms import transform

#: The weakest entries count as noise, as long as their total power is below this share of the
#: noise.
_HIDDEN_IN_NOISE = 0.01


class Graph(NamedTuple):
    """Observations ``[B, rx N]`` with their noise, and their edges ``[B, rx N, E]`` to symbols."""

    y: tf.Tensor
    noise: tf.Tensor
    gains: tf.Tensor
    neighbors: tf.Tensor


def _strongest(powers: tf.Tensor, most: int, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The indices of the largest ``powers [B, rows, all]``, and a 1 for each needed entry."""
    kept, places = tf.math.top_k(tf.stop_gradient(powers), min(most, powers.shape[2]))
    is_needed = tf.cumsum(kept, 2, reverse=True) > _HIDDEN_IN_NOISE * no[:, None, None]
    # The strongest entry is kept however weak it is, so that the LLRs still have the right sign.
    return places, tf.cast(is_needed | (tf.range(kept.shape[2]) == 0), powers.dtype)


def _left_out(powers: tf.Tensor, places: tf.Tensor, is_needed: tf.Tensor) -> tf.Tensor:
    """``[B, rows, all]``: 1 for the entries that ``_strongest`` has not kept, and 0 elsewhere."""
    rows, count = powers.shape[1:3]
    starts = tf.reshape(tf.range(tf.shape(places)[0] * rows) * count, [-1, rows, 1])
    kept = tf.math.unsorted_segment_sum(is_needed, starts + places, tf.size(starts) * count)
    return 1 - tf.reshape(kept, [-1, rows, count])


def _graph(y: tf.Tensor, noise: tf.Tensor, gains: tf.Tensor, neighbors: tf.Tensor) -> Graph:
    """The graph, in which no noise vanishes in the rounding error of its own observation."""
    return Graph(y, least_loading(noise, tf.reduce_sum(abs2(gains), 2)), gains, neighbors)


def dense_graph(
    r: tf.Tensor,
    h: tf.Tensor,
    no: tf.Tensor,
    band: Band,
    demodulate: Callable[[tf.Tensor], tf.Tensor],
    is_data: np.ndarray,
    most: int,
) -> Graph:
    """Build the graph from the dense matrix, which works for any waveform.

    ``is_data [N]`` is 1 for the unknown symbols.
    """
    y, matrix = dense.effective_channel(r, h, band, demodulate)
    matrix, no = matrix * np.tile(is_data, band.streams), no * (band.rows / band.n)
    neighbors, is_needed = _strongest(powers := abs2(matrix), most, no)
    gains = scale(tf.gather(matrix, neighbors, batch_dims=2), is_needed)
    noise = no[:, None] + tf.reduce_sum(powers * _left_out(powers, neighbors, is_needed), 2)
    return _graph(y, noise, gains, neighbors)


def has_sparse_form(basis: Basis | None, num_blocks: int) -> bool:
    """Whether ``sparse_graph`` can be used. With segments, the DFT must run across them."""
    return basis is not None and num_blocks in (1, basis.pre.shape[0] // basis.stride)


def _cyclic_taps(h: tf.Tensor, band: Band, pre: tf.Tensor) -> tf.Tensor:
    """``[B, N, Q+1]``: the diagonals of ``diag(pre) H diag(pre)ᴴ``, with any tail added."""
    (samples, taps), n = h.shape[1:], band.n
    row, lag = tf.range(n)[:, None], tf.range(taps)
    column = (row - lag) % n
    time = band.offset + row if band.cyclic else column + lag
    blocks = tf.reshape(h, [-1, band.blocks, samples // band.blocks * taps])
    diagonals = tf.gather(blocks, time * taps + lag, axis=2)
    if band.cyclic:  # The last phasor is that of time 0, which no prefix holds.
        wrap = tf.concat([band.wrap[:-1], tf.ones_like(band.wrap[:1])], 0)
        diagonals *= tf.gather(wrap, taps - 1 + tf.minimum(row - lag, 0))
    chirps = tf.reshape(pre, [band.blocks, n])
    diagonals *= chirps[..., None] * tf.math.conj(tf.gather(chirps, column, axis=1))
    return tf.reshape(diagonals, [-1, band.blocks * n, taps])


def _offset_table(diagonals: tf.Tensor, stride: int, wraps: bool) -> tf.Tensor:
    """The table ``[B, d, l mod S, q, m]`` of the gains of all offsets.

    The gain in row (k, m) is the sum over q, weighted by exp(-j2π k q / K). q counts the multiples
    of S that a delay subtracts from m. With ``wraps``, which is for segments, m wraps around
    instead.
    """
    n, taps = diagonals.shape[1:]
    length, width, real = n // stride, min(stride, taps), diagonals.dtype.real_dtype
    ones, rounds = tf.ones([n], diagonals.dtype), -(-taps // width)
    by_lag = tf.reshape(
        tf.linalg.matrix_transpose(pad_last_axis(diagonals, after=-taps % width)), [-1, n]
    )
    spectra = transform(by_lag, Basis(ones, ones, stride)) * length**-0.5
    table = tf.transpose(tf.reshape(spectra, [-1, rounds, width, length, stride]), [0, 3, 2, 1, 4])
    if wraps:
        return tf.reduce_sum(table, 3, keepdims=True)
    if width > 1:
        early, late = (tf.pad(table, [(0, 0)] * 3 + [x, (0, 0)]) for x in ((0, 1), (1, 0)))
        table = tf.where(tf.range(stride) < tf.range(width)[:, None, None], late, early)
    turns = tf.range(length)[:, None, None, None] * tf.range(table.shape[3])[:, None] % length
    return table * phasor(tf.cast(turns, real) / length)


def _edges(
    table: tf.Tensor, offsets: tf.Tensor, width: int, weights: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The gains and the neighbours ``[B, rx, K, S, E]``, from the table's rows at the ``offsets``.

    Each gain is multiplied by its neighbour's entry of ``weights [N]``.
    """
    (terms, stride), n = table.shape[3:], weights.shape[0]
    length, offsets = n // stride, offsets[:, :, None, None]
    stream, shift, lag = offsets // (length * width), offsets // width % length, offsets % width
    k, m = tf.range(length)[:, None, None], tf.range(stride)[:, None]
    column = (k - shift) % length * stride + (m - lag) % stride
    turns = tf.cast(k[:, 0] * tf.range(terms) % length, table.dtype.real_dtype) / length
    phases, by_term = phasor(-turns), tf.transpose(table, [0, 1, 3, 4, 2])
    if terms > 2:
        gains = tf.einsum("kq,brqme->brkme", phases, by_term)
    else:
        gains = sum(phases[:, q, None, None] * by_term[:, :, None, q] for q in range(terms))
    return gains * tf.gather(weights, column), stream * n + column


def sparse_graph(
    r: tf.Tensor,
    h: tf.Tensor,
    no: tf.Tensor,
    band: Band,
    basis: Basis,
    is_data: np.ndarray,
    most: int,
) -> Graph:
    """Like ``dense_graph``, with the offsets that are strongest on average over the rows."""
    (rx, tx), n, stride = band.antennas or (1, 1), band.shape[1], basis.stride
    folded = dense.overlap_add(tf.reshape(band.explained(r), [-1, band.rows]), band.n)
    y = transform(tf.reshape(folded, [-1, n]), basis._replace(post=tf.ones_like(basis.post)))
    no = no * (band.rows / band.n)

    diagonals = _cyclic_taps(tf.reshape(h, [-1, *h.shape[-2:]]), band, basis.pre)
    table = _offset_table(diagonals, stride, band.blocks > 1)
    length, width, terms = table.shape[1:4]
    table = tf.reshape(table, [-1, rx, tx * length * width, terms, stride])
    powers = tf.reduce_sum(abs2(table), 3)
    offsets, is_needed = _strongest(tf.reduce_mean(powers, 3), most, no)
    chosen = scale(tf.gather(table, offsets, batch_dims=2), is_needed[..., None, None])
    left_out = tf.reduce_sum(powers * _left_out(powers, offsets, is_needed)[..., None], 2)
    noise = no[:, None, None] + float(np.mean(is_data)) * left_out
    edges = _edges(chosen, offsets, width, tf.math.conj(basis.post) * is_data)
    return _graph(
        *(tf.reshape(x, [-1, rx * n]) for x in (y, tf.tile(noise, [1, 1, length]))),
        *(tf.reshape(x, [-1, rx * n, x.shape[-1]]) for x in edges),
    )


def pass_messages(
    graph: Graph,
    count: int,
    points: tf.Tensor,
    axes: int,
    num_iter: int,
    damping: float,
    sure: float,
) -> tuple[tf.Tensor, ...]:
    """Run message passing, and return the sums u and w for each of ``count`` symbols.

    ``portable/message_passing.py`` defines u and w. ``points`` and ``axes`` are as in ``demap``.
    A symbol counts as certain once one of its points has the probability ``sure``.
    """
    bits, real = int(points.shape[0]).bit_length() - 1, graph.noise.dtype
    results = [([count], graph.y.dtype), ([count], real)] if bits <= MAX_NATIVE_AXIS_BITS else None
    operands = [*graph, points, small_constant([damping, sure], real)]
    options = {"count": count, "num_iter": num_iter, "axes": axes, "axis_bits": bits}
    return run(message_passing.pass_messages, operands, results, **options)
