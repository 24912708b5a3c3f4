"""Converts between the leading axes of a user's tensors and the one batch axis of the kernels."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf

from sionna_afdm.core.runtime import require
from sionna_afdm.core.tensors import loop, reshape, small_constant

#: The length of an axis. It is a tensor if it is not known while a graph is traced.
Size: TypeAlias = int | tf.Tensor


def check_variance(name: str, value: tf.Tensor) -> tf.Tensor:
    """Return the variance ``value``, or raise an error if it is negative or not finite."""
    if value.dtype.is_complex:
        raise TypeError(
            f"{name} is complex, but must be a real variance. Check the order of the arguments."
        )
    message = (
        f"{name} must be finite and >= 0, but it holds {{}}. It is a linear variance, not a level "
        "in dB: see frame.ebnodb2no."
    )
    known = tf.get_static_value(value)
    if known is None:
        bad = tf.where((value >= 0) & (value < np.inf), tf.zeros_like(value), value)
        mean = tf.reduce_sum(bad) / tf.cast(tf.math.count_nonzero(bad), bad.dtype)
        return require(value, tf.reduce_all(bad == 0), message, mean)
    if known.size and not 0 <= np.min(known) <= np.max(known) < np.inf:
        flat = np.ravel(known)
        first = flat[~np.isfinite(flat) | (flat < 0)][0]
        raise ValueError(message.format(f"{first:g}"))
    return value


def check_size(name: str, x: tf.Tensor, size: int, meaning: str, fix: str) -> None:
    """Refuse a last axis of the wrong length."""
    if not x.shape.rank or x.shape[-1] != size:
        raise ValueError(
            f"{name} must have the shape [..., {size}] ({meaning}), but it has "
            f"{list(x.shape)}. {fix}"
        )


def sizes(x: tf.Tensor) -> list[Size]:
    """The shape of ``x``, with a tensor for each size that is not known yet."""
    return [tf.shape(x)[i] if n is None else n for i, n in enumerate(x.shape.as_list())]


class Batch:
    """The leading axes of a tensor, which are all axes but the last ``item_rank``."""

    def __init__(self, x: tf.Tensor, item_rank: int = 1) -> None:
        rank = x.shape.rank - item_rank
        self._static = x.shape.as_list()[:rank]
        self.shape = sizes(x)[:rank]

    def broadcast(self, x: tf.Tensor, item: Sequence[int] = ()) -> tf.Tensor:
        """Broadcast ``x`` to the shape ``[*batch, *item]``."""
        shape = [*self.shape, *item]
        known = all(isinstance(size, int) for size in shape)
        return tf.broadcast_to(x, small_constant(shape, tf.int32) if known else shape)

    def flatten(self, x: tf.Tensor, item_rank: int = 1, name: str = "an input") -> tf.Tensor:
        """Broadcast the leading axes of ``x`` to the batch, and merge them: ``[B, *item]``."""
        rank = x.shape.rank - item_rank
        own = x.shape.as_list()[:rank]
        item = sizes(x)[rank:]
        pairs = zip(own[::-1], self._static[::-1], strict=False)
        if rank > len(self.shape) or any(a not in (1, None, b) and b is not None for a, b in pairs):
            raise ValueError(
                f"{name} has the batch shape {own}, which does not fit the signal's batch shape "
                f"{self._static}. Give one for each frame, or one for all frames."
            )
        if own != self._static or None in own:
            x = self.broadcast(x, item)
        return reshape(x, [-1, *item])

    def restore(self, x: tf.Tensor) -> tf.Tensor:
        """The inverse of ``flatten``."""
        return reshape(x, [*self.shape, *sizes(x)[1:]])

    def variance(self, no: tf.Tensor, name: str = "no") -> tf.Tensor:
        """Check the variance ``no``, and flatten it to ``[B]``.

        As in Sionna's ``AWGN``, the axes of ``no`` are aligned with the first axes of the batch.
        """
        no = check_variance(name, no)
        if no.shape.rank == len(self.shape) + 1 and no.shape[-1] == 1:
            no = no[..., 0]
        for _ in range(len(self.shape) - no.shape.rank if no.shape.rank else 0):
            no = no[..., None]
        return self.flatten(no, 0, name)


def map_in_chunks(function: Callable[..., Any], inputs: Sequence[tf.Tensor], limit: int) -> Any:
    """``function(*inputs)``, on at most ``limit`` frames at a time, to bound the memory."""
    known = inputs[0].shape[0]
    limit = max(limit, 1)
    if known is not None and known <= limit:
        return function(*inputs)
    total = tf.shape(inputs[0])[0] if known is None else known
    count = (total + limit - 1) // limit
    size = (total + count - 1) // count
    index = tf.minimum(reshape(tf.range(count * size), [count, size]), total - 1)
    chunks = [tf.gather(x, index) for x in inputs]
    first = function(*(x[:1] for x in inputs))
    types = tf.nest.map_structure(lambda y: y.dtype, first)
    outputs = tf.map_fn(
        lambda chunk: function(*chunk), chunks, fn_output_signature=types, parallel_iterations=1
    )
    return tf.nest.map_structure(
        lambda y, like: reshape(y, [-1, *like.shape[1:]])[:total], outputs, first
    )


def _by_row(is_first: tf.Tensor, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    """Each row from ``first`` or from ``second``."""
    return tf.where(tf.reshape(is_first, [-1] + [1] * (second.shape.rank - 1)), first, second)


def update_selected(
    function: Callable[[tf.Tensor], Sequence[tf.Tensor]],
    is_selected: tf.Tensor,
    current: Sequence[tf.Tensor],
    size: int | None,
) -> list[tf.Tensor]:
    """Replace the selected rows of ``current`` with ``function(rows)``.

    ``function`` takes the indices of rows. XLA needs fixed shapes, so it gets ``size`` indices at a
    time, and the last index may be repeated. Rows that are not selected cost nothing.

    If ``size`` is ``None``, ``function`` gets all rows in their order. That is for a function whose
    result depends on the position of a row.
    """

    def update_all(values: list[tf.Tensor]) -> tuple[list[tf.Tensor]]:
        pairs = zip(function(tf.range(sizes(is_selected)[0])), values, strict=True)
        return ([_by_row(is_selected, new, old) for new, old in pairs],)

    if size is None:
        (updated,) = loop(update_all, (list(current),), 1, lambda _: tf.reduce_any(is_selected))
        return list(updated)
    size = min(size, is_selected.shape[0] or size)
    count = tf.reduce_sum(tf.cast(is_selected, tf.int32))
    order = tf.argsort(tf.cast(~is_selected, tf.int32), stable=True)

    def step(first: tf.Tensor, values: list[tf.Tensor]) -> tuple[tf.Tensor, list[tf.Tensor]]:
        places = first + tf.range(size)
        rows = tf.gather(order, tf.minimum(places, count - 1))
        # A repeated row must not add its gradient again.
        found = [_by_row(places < count, x, tf.stop_gradient(x)) for x in function(rows)]
        pairs = zip(values, found, strict=True)
        updated = [tf.tensor_scatter_nd_update(old, rows[:, None], new) for old, new in pairs]
        return first + size, updated

    most = (tf.shape(is_selected)[0] + size - 1) // size
    start = (tf.constant(0), list(current))
    return loop(step, start, most, lambda first, _: first < count)[1]
