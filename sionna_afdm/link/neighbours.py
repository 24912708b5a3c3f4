"""The frames before and after a block, whose echoes reach it if the guard is too short."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.channel import consecutive
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.core import Size, sizes

#: The power of each tap is measured on about this many entries of trial taps.
_TRIAL_TAPS, _FEWEST_DRAWS, _MOST_DRAWS = 2**23, 16, 1024
#: A later timing must cut the interference by this factor, which the trial's error does not reach.
_LEAST_GAIN = 1.1


def best_timing(channel: DoublySelectiveChannel, cost_of_lateness: float) -> int:
    """By how many samples to cut the frames late, for the least power from other segments.

    Each sample also costs the given share of the channel's power.
    """
    frame, lags = channel.frame, np.arange(channel.num_taps)
    count = int(np.clip(_TRIAL_TAPS // (frame.num_samples * len(lags)), _FEWEST_DRAWS, _MOST_DRAWS))
    weights = np.ones(frame.num_samples)
    energies = np.concatenate(channel.source.trials(count, lambda h: h.tap_energies(weights)))
    timings = np.arange(len(lags) - frame.guard_length)[:, None]
    outside = np.maximum(timings - lags, 0) + np.maximum(lags - timings - frame.guard_length, 0)
    costs = np.minimum(outside, frame.block_size) + cost_of_lateness * timings
    interference = costs @ energies.mean(0, float)
    enough = _LEAST_GAIN * interference.min() + 1e-7 * energies.mean()
    return int(np.argmax(interference <= enough))


class Neighbours(NamedTuple):
    """The frames of other data that are sent around those of each block.

    Arrays with and without these frames have the same axes. So if a block has no axis for its
    frames, they lie next to each other on the batch axis.

    Attributes:
        frame_shape: The axis of a block's own frames, as in ``Layout``.
        reach: The channel's longest delay, in samples.
        timing: By how many samples the receiver cuts the frames late.
    """

    frame_shape: tuple[int, ...]
    before: int = 0
    after: int = 0
    reach: int = 0
    timing: int = 0

    @classmethod
    def on(
        cls, channel: DoublySelectiveChannel, frame_shape: tuple[int, ...], timing: int
    ) -> "Neighbours":
        """As many frames as the channel's echoes span."""
        if not channel.overlaps:
            return cls(frame_shape)
        reach, samples = channel.num_taps - 1, channel.frame.num_samples
        before, after = math.ceil(max(reach - timing, 1) / samples), math.ceil(timing / samples)
        return cls(frame_shape, before, after, reach, timing)

    @property
    def num_own(self) -> int:
        """The number of a block's own frames."""
        return math.prod(self.frame_shape)

    @property
    def num_frames(self) -> int:
        """The number of frames that are sent for each block."""
        return self.before + self.num_own + self.after

    def _by_block(self, x: tf.Tensor, count: int) -> tf.Tensor:
        return tf.reshape(x, [-1, count, *x.shape[1 + len(self.frame_shape) :]])

    def _with_usual_axes(self, x: tf.Tensor) -> tf.Tensor:
        return x if self.frame_shape else tf.reshape(x, [-1, *x.shape[2:]])

    def around(self, own: tf.Tensor, draw: Callable[[Size], tf.Tensor]) -> tf.Tensor:
        """The blocks' ``own`` frames, between others. ``draw(count)`` gives so many of those."""
        if not self.before:
            return own
        own, count = self._by_block(own, self.num_own), self.before + self.after
        others = tf.reshape(draw(sizes(own)[0] * count), [-1, count, *own.shape[2:]])
        frames = [others[:, : self.before], own, others[:, self.before :]]
        return self._with_usual_axes(tf.concat(frames, 1))

    def own(self, x: tf.Tensor) -> tf.Tensor:
        """The inverse of ``around``."""
        if not self.before:
            return x
        frames = self._by_block(x, self.num_frames)
        return self._with_usual_axes(frames[:, self.before :][:, : self.num_own])

    def cut(self, s: tf.Tensor) -> tf.Tensor:
        """The blocks' own frames at the receiver's timing, each with the Q samples before it."""
        if not self.before:
            return s
        frames = self._by_block(s, self.num_frames)
        *antennas, samples = frames.shape[2:]
        frames = tf.reshape(frames, [-1, self.num_frames, math.prod(antennas), samples])
        first = self.before * samples + self.timing
        signal = consecutive.join(frames, samples)
        signal = signal[..., first - self.reach : first + self.num_own * samples]
        frames = consecutive.cut(signal, self.num_own, samples)
        return tf.reshape(frames, [-1, *self.frame_shape, *antennas, self.reach + samples])
