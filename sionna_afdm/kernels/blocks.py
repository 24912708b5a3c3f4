"""Cuts signals and taps into their segments, which form a larger batch of shorter frames."""

import functools

import numpy as np
import tensorflow as tf

from sionna_afdm.core import reshape
from sionna_afdm.kernels.compact_taps import BasisCoefficients, PathParameters
from sionna_afdm.kernels.portable.numbers import phasor, real_product
from sionna_afdm.kernels.taps import Taps

#: A segment's basis leaves out components below this many rounding errors of the frame's basis.
_ROUNDING_ERRORS = 4


def _into_batch(x: tf.Tensor, axis: int) -> tf.Tensor:
    """``x``, with this axis merged into the first."""
    others = [i for i in range(1, x.shape.rank) if i != axis]
    moved = x if axis == 1 else tf.transpose(x, [0, axis, *others])
    return tf.reshape(moved, [-1, *(x.shape[i] for i in others)])


def take_blocks(x: tf.Tensor, indices: tuple[int, ...], count: int, axis: int = -1) -> tf.Tensor:
    """Split ``axis`` into ``count`` segments, and put those at ``indices`` into the batch axis.

    The result has the shape ``[B segments, ...]``.
    """
    axis, shape = axis % x.shape.rank, x.shape.as_list()
    blocks = reshape(x, [-1, *shape[1:axis], count, shape[axis] // count, *shape[axis + 1 :]])
    chosen = blocks if len(indices) == count else tf.gather(blocks, indices, axis=axis)
    return _into_batch(chosen, axis)


def _blocks_of_paths(
    form: PathParameters, indices: tuple[int, ...], count: int
) -> PathParameters | None:
    """The segments of paths, or ``None`` unless the rows of all segments are known to be alike."""
    length, axis = form.samples // count, form.gains.shape.rank - 1
    first_times, times = length * np.arange(count)[:, None], None
    if form.factors is not None:
        if (known := tf.get_static_value(form.times)) is None or length % form.factors.shape[0]:
            return None
        by_segment = known.reshape(count, length)
        first_times = by_segment[:, :1] - by_segment[0, 0]
        if np.any(by_segment - first_times != by_segment[0]):
            return None
        times = tf.constant(by_segment[0])
    starts = tf.constant(first_times[list(indices)], form.frequencies.dtype)
    frequencies = form.frequencies[..., None, :]
    gains = form.gains[..., None, :] * phasor(-frequencies * starts)
    gains, frequencies = (_into_batch(x, axis) for x in (gains, frequencies + 0 * starts))
    scales = None if form.row_scales is None else take_blocks(form.row_scales, indices, count, -2)
    return PathParameters(gains, frequencies, form.delays, length, scales, times, form.factors)


@functools.lru_cache(maxsize=32)
def _common_basis(data: bytes, dtype: np.dtype, count: int, terms: int) -> tuple[np.ndarray, ...]:
    """Find one basis ``[T / count, D]`` that spans all segments of a frame's basis.

    The second result holds, for each segment, the matrix ``[terms, D]`` that converts coefficients
    to the common basis.
    """
    blocks = np.frombuffer(data, dtype).reshape(count, -1, terms).astype(float)
    vectors, sizes, _ = np.linalg.svd(np.hstack(list(blocks)), full_matrices=False)
    rank = max(np.count_nonzero(sizes > _ROUNDING_ERRORS * np.finfo(dtype).eps * sizes[0]), 1)
    length = blocks.shape[1]
    common = vectors[:, :rank] * length**0.5
    return common, blocks.transpose(0, 2, 1) @ common / length


def _blocks_of_expansion(
    form: BasisCoefficients, indices: tuple[int, ...], count: int
) -> BasisCoefficients | None:
    """The segments of taps in a basis, or ``None`` if the basis is not a constant.

    Smooth functions look alike in all segments, so a few common functions describe every segment.
    """
    if (basis := tf.get_static_value(form.basis)) is None:
        return None
    common, changes = _common_basis(basis.tobytes(), basis.dtype, count, basis.shape[1])
    real, by_tap = form.basis.dtype, tf.linalg.matrix_transpose(form.coefficients)
    found = real_product(by_tap, tf.constant(np.hstack([changes[i] for i in indices]), real))
    every = tuple(range(len(indices)))
    coefficients = tf.linalg.matrix_transpose(take_blocks(found, every, len(indices)))
    scales = None if form.row_scales is None else take_blocks(form.row_scales, indices, count, -2)
    return BasisCoefficients(coefficients, scales, tf.constant(common, real))


def taps_of_blocks(h: Taps, indices: tuple[int, ...], count: int) -> Taps:
    """``take_blocks`` for taps, which keep their compact form."""
    compact: PathParameters | BasisCoefficients | None = None
    if isinstance(h.compact, PathParameters):
        compact = _blocks_of_paths(h.compact, indices, count)
    elif h.compact is not None:
        compact = _blocks_of_expansion(h.compact, indices, count)
    if compact is not None and h.tensor is None:
        return Taps(None, compact)
    return Taps(take_blocks(h.dense, indices, count, -2), compact)
