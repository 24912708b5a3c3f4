"""Repeats a step on each frame of a batch, until that frame's estimate has settled."""

from collections.abc import Callable

import tensorflow as tf

from sionna_afdm.core import loop
from sionna_afdm.core.batch import update_selected
from sionna_afdm.receiver.estimation.fit import Estimate

#: Frames that have not settled are refined in groups of this size.
_FRAMES_AT_ONCE = 32
#: ``(frames, estimate) -> estimate, is_moving``. It gets the indices of some frames with their rows
#: of the estimate, and tells for each new row whether another step would still change it.
Step = Callable[[tf.Tensor, Estimate], tuple[Estimate, tf.Tensor]]


def of_frames(estimate: Estimate, frames: tf.Tensor, num_rx: int) -> Estimate:
    """The rows of all receive antennas of the ``frames``."""
    rows = tf.reshape(frames[:, None] * num_rx + tf.range(num_rx), [-1])
    return Estimate(*(tf.gather(x, rows) for x in estimate))


def settle(step: Step, start: Estimate, num_rx: int, most: int) -> Estimate:
    """Apply ``step`` to each frame until it settles, and at most ``most`` times."""

    def by_frame(estimate: Estimate) -> list[tf.Tensor]:
        return [tf.reshape(x, [-1, num_rx, x.shape[1]]) for x in estimate]

    def by_row(parts: list[tf.Tensor]) -> Estimate:
        return Estimate(*(tf.reshape(x, [-1, x.shape[2]]) for x in parts))

    def another_round(is_open: tf.Tensor, *parts: tf.Tensor) -> tuple[tf.Tensor, ...]:
        def of_open(frames: tf.Tensor) -> list[tf.Tensor]:
            new, is_moving = step(frames, by_row([tf.gather(x, frames) for x in parts]))
            return [tf.reduce_any(tf.reshape(is_moving, [-1, num_rx]), 1), *by_frame(new)]

        # Eager mode needs no fixed shapes, so all open frames form one group.
        size = int(tf.math.count_nonzero(is_open)) if tf.executing_eagerly() else _FRAMES_AT_ONCE
        return tuple(update_selected(of_open, is_open, [is_open, *parts], size))

    parts = by_frame(start)
    state = (tf.ones_like(parts[1][:, 0, 0], tf.bool), *parts)
    _, *end = loop(another_round, state, most, lambda is_open, *_: tf.reduce_any(is_open))
    return by_row(end)
