"""Lets a tensor of taps remember what it was formed from: paths, or an expansion.

Taps are by far the largest tensor of a link, and forming them in cache is faster than reading them
back. So a native kernel takes the origin if it can, and XLA drops the tensor if nothing else uses
it. Tensors never change, so the note stays true, and anything computed from the taps lacks it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import tensorflow as tf

from sionna_afdm.core.tensors import reshape
from sionna_afdm.kernels.portable.numbers import scale


class Origin(NamedTuple):
    """The taps are linear in ``batched[0]``. The batched tensors have ``item_rank`` own axes."""

    batched: tuple[tf.Tensor, ...]
    item_rank: int
    shared: tuple[tf.Tensor, ...]

    @property
    def is_plain_expansion(self) -> bool:
        """Whether it is only coefficients in a basis."""
        return self.item_rank == 2 and len(self.batched) == 1


def remember(h: tf.Tensor, origin: Origin) -> tf.Tensor:
    """Note the origin on ``h [..., T, Q+1]``."""
    h.afdm_origin = origin
    return h


def origin_of(h: tf.Tensor) -> Origin | None:
    """The note, if there is one."""
    return getattr(h, "afdm_origin", None)


def rebatch(h: tf.Tensor, change: Callable[[tf.Tensor, int], tf.Tensor]) -> tf.Tensor:
    """``change(h, 2)``, with the note. ``change(x, k)`` may alter all but the last k axes."""
    result = change(h, 2)
    if origin := origin_of(h):
        batched = tuple(change(x, origin.item_rank) for x in origin.batched)
        remember(result, origin._replace(batched=batched))
    return result


def scale_taps(h: tf.Tensor, factors: tf.Tensor) -> tf.Tensor:
    """``h [B, T, Q+1]`` times complex ``factors [B]`` or ``[1]``, with the note."""
    result = h * factors[:, None, None]
    if origin := origin_of(h):
        linear, *others = origin.batched
        linear *= tf.reshape(factors, [-1] + [1] * origin.item_rank)
        remember(result, origin._replace(batched=(linear, *others)))
    return result


def scale_rows(h: tf.Tensor, scales: tf.Tensor) -> tf.Tensor:
    """``h [..., T, Q+1]`` times real ``scales [..., T, 1]``. A plain expansion keeps its note."""
    result, origin = scale(h, scales), origin_of(h)
    if origin and origin.is_plain_expansion:
        full = tf.broadcast_to(
            scales, tf.concat([tf.shape(origin.batched[0])[:-2], scales.shape[-2:]], 0)
        )
        full = tf.ensure_shape(full, [*h.shape[:-1], 1])
        remember(result, origin._replace(batched=(*origin.batched, full)))
    return result


def shortcut(operands: Sequence[tf.Tensor]) -> list[tf.Tensor]:
    """``operands`` with the origin in place of the taps at index 1, or nothing if there is none."""
    origin = origin_of(operands[1])
    if origin is None:
        return []
    return [operands[0], origin.batched[0], *operands[2:], *origin.batched[1:], *origin.shared]


def split_pairs(h: tf.Tensor, antennas: Sequence[int]) -> tf.Tensor:
    """Taps ``[B rx tx, T, Q+1]`` as ``[B, rx, tx, T, Q+1]``, or as they are without antennas."""
    return rebatch(h, lambda x, rank: reshape(x, [-1, *antennas, *x.shape[-rank:]]))


def merge_pairs(h: tf.Tensor) -> tf.Tensor:
    """Taps with one leading axis."""
    return rebatch(h, lambda x, rank: reshape(x, [-1, *x.shape[-rank:]]))
