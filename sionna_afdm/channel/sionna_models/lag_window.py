"""The window of lags that is kept of an impulse response with fractional delays."""

from typing import NamedTuple

import tensorflow as tf

from sionna_afdm.channel.pulses import sinc
from sionna_afdm.core import require

#: Sionna's number of lags before the first and after the last path, for the tails of the sinc.
MARGIN = 6
#: The largest share of the energy that the window may drop in total, and in paths that lie outside
#: it. With Sionna's margin, the dropped tails of a path halfway between two samples hold 3%.
_MOST_DROPPED, _MOST_OUTSIDE = 0.05, 1e-3


def latest_delay(powers: tf.Tensor, delays: tf.Tensor) -> tf.Tensor:
    """The longest delay of a path with any power. Unused paths may have arbitrary delays."""
    return tf.reduce_max(tf.where(powers > 0, delays, tf.zeros_like(delays)))


class LagWindow(NamedTuple):
    """The lags from ``first`` to ``last``."""

    first: int
    last: int

    def __str__(self) -> str:
        return f"the lag window from l_min = {self.first} to l_max = {self.last}"

    def pulses(self, delays: tf.Tensor) -> tf.Tensor:
        """The taps ``[..., Q+1]`` of a path of gain 1 at each of the ``delays``, in samples."""
        return sinc(tf.range(self.first, self.last + 1, dtype=delays.dtype) - delays[..., None])

    def checked_pulses(self, powers: tf.Tensor, delays: tf.Tensor) -> tf.Tensor:
        """``pulses``, or an error if the window drops too much of any response ``[..., paths]``."""
        pulses = self.pulses(delays)
        total = tf.reduce_sum(powers, -1, keepdims=True)
        shares = tf.math.divide_no_nan(powers, total)
        kept = tf.reduce_sum(pulses**2, -1)
        dropped = tf.reduce_max(tf.reduce_sum(shares * (1 - kept), -1))
        outside = tf.reduce_max(tf.reduce_sum(shares * tf.cast(kept < 0.25, shares.dtype), -1))
        return require(
            pulses,
            ~((dropped > _MOST_DROPPED) | (outside > _MOST_OUTSIDE)),
            f"{self} drops {{}}% of the channel's energy in a realisation, or a whole "
            f"path. Give DoublySelectiveChannel an l_min and an l_max that leave {MARGIN} lags "
            "before the first and after the last path, which is at {} samples. Use guard_length >= "
            "l_max - l_min, or allow_overlap=True. The model's delays must be in seconds.",
            100 * dropped,
            latest_delay(powers, delays),
        )
