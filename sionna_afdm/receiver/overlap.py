"""Turns frames whose guard is shorter than the channel into frames that the receivers can solve.

A receiver reads each segment as if its guard covered the channel. In some samples, the late or
early taps then carry another segment. Those taps are set to zero, and their power counts as noise.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel import consecutive
from sionna_afdm.core import as_tensor, pad_last_axis
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps

_timing = contextvars.ContextVar("timing", default=0)


@contextlib.contextmanager
def timed(timing: int) -> Iterator[None]:
    """Tell the receivers in the body that their samples were cut ``timing`` samples late."""
    token = _timing.set(timing)
    try:
        yield
    finally:
        _timing.reset(token)


def current_timing() -> int:
    """By how many samples the received frames are cut late."""
    return _timing.get()


def echoes_of(s: tf.Tensor, h: Taps) -> tf.Tensor:
    """The echoes of the same samples ``s`` in each of the channels ``h``."""
    return consecutive.convolve(tf.broadcast_to(s, [h.batch_shape[0], *s.shape]), h)


def times_of_rows(frame: Frame, covering: Frame) -> np.ndarray:
    """For each sample of the ``covering`` frame, its time in ``frame``, in samples."""
    segments, places = np.divmod(np.arange(covering.num_samples), covering.block.num_samples)
    longer_prefix = covering.prefix_length - frame.prefix_length
    return segments * frame.block.num_samples + places - longer_prefix


class Window:
    """Maps the received samples of ``frame`` to the rows of a frame whose guard is ``reach`` long.

    With a prefix, a late window lacks the first samples of a segment. The samples that follow the
    segment stand in for them, as they hold the same cyclic shifts. With zero padding, the rows
    outside the window are zero.

    Attributes:
        covering: The frame with the longer guard.
    """

    def __init__(self, frame: Frame, reach: int) -> None:
        self._frame, self._reach, self._timing = frame, reach, current_timing()
        self.covering = frame.covering(reach)
        length, n = frame.block.num_samples, frame.block_size
        self._starts = length * np.arange(frame.num_blocks)[:, None]
        # For the rows of one segment, the time since the start of that segment.
        self._times = times = times_of_rows(frame.block, self.covering.block)
        self._is_row = times >= frame.prefix_length
        self._is_wrapped = self._is_row & (times < frame.prefix_length + self._timing)
        self._is_wrapped &= frame.guard != "zp"
        times += n * self._is_wrapped
        self._is_received = (times >= self._timing) & (times < length + self._timing)
        #: For each row, the index of its sample, which may lie outside the frame.
        self._indices = (self._starts + times - self._timing).ravel()
        silence = length - frame.num_active
        is_mixed = (times < reach - silence) | (times >= length)
        #: The rows of a segment that hold echoes of other segments.
        self._edges = np.flatnonzero(self._is_row & self._is_received & is_mixed)
        #: For these rows and each tap, the time at which the echo was sent.
        self._sent = times[self._edges, None] - np.arange(reach + 1)
        self._is_own = (self._sent >= 0) & (self._sent < length)

    @property
    def _all_edges(self) -> np.ndarray:
        rows = len(self._times) * np.arange(self._frame.num_blocks)
        return (rows[:, None] + self._edges).ravel()

    @functools.cached_property
    def is_received(self) -> np.ndarray:
        """1 for each row of the covering frame that a receiver reads, and that has a sample."""
        return np.tile(self._is_row & self._is_received, self._frame.num_blocks).astype(float)

    def _foreign(self, powers: np.ndarray) -> np.ndarray:
        """``[all edges, Q+1]``: those of the ``powers [T]`` that other segments send."""
        sent = (self._starts[..., None] + self._sent) % self._frame.num_samples
        return (powers[sent] * ~self._is_own).reshape(-1, self._reach + 1)

    def _edge_factors(self) -> tf.Tensor:
        """``[edges, Q+1]``: the factors that leave only the segment's own echoes in a prefix."""
        frame = self._frame
        phasors = frame.prefix_phasors(np.arange(-self._reach, 0), tf.complex128)
        # The covering frame takes a wrapped row's echoes for those of its prefix.
        in_prefix = np.clip(self._sent - frame.block.num_samples, -self._reach, -1) + self._reach
        undone = tf.where(self._is_wrapped[self._edges, None], 1 / tf.gather(phasors, in_prefix), 1)
        return undone * self._is_own

    def rows(self, x: tf.Tensor) -> tf.Tensor:
        """Values ``[..., T]`` of the received samples, at the rows of the covering frame."""
        within = np.clip(self._indices, 0, x.shape[-1] - 1)
        return tf.gather(x, within, axis=-1) * as_tensor(self.is_received, x.dtype)

    def own_taps(self, h: Taps) -> Taps:
        """The taps of the covering frame. The caller must zero the rows that are not received."""
        taps = h.take_rows(self._indices)
        if self._frame.guard == "zp":  # The covering frame is silent where other segments are not.
            return taps
        factors = tf.cast(self._edge_factors(), h.dtype)
        return taps.multiply_rows(self._edges, factors, period=len(self._times))

    def interference(self, h: Taps) -> tf.Tensor:
        """``[B, rows]`` or ``[B, rx, rows]``: the power of the echoes of other segments."""
        edges = self._all_edges
        powers = kernels.abs2(h.take_rows(self._indices[edges]).dense)
        foreign = self._foreign(np.add(*self._frame.sample_powers))
        at_edges = tf.reduce_sum(powers * as_tensor(foreign, powers.dtype), -1)
        if self._frame.antenna_shape:
            at_edges = tf.reduce_sum(at_edges, 2)
        places = np.zeros(self.covering.num_samples, np.int32)
        places[edges] = 1 + np.arange(len(edges))
        return tf.gather(pad_last_axis(at_edges, before=1), places, axis=-1)

    def mismatch(self, change: float) -> np.ndarray:
        """``[Q+1]``: for a unit tap, the mean power by which the data's echoes are changed.

        ``change`` is the power of the tap's change over a segment.
        """
        frame = self._frame
        errors = np.zeros((len(self._times), self._reach + 1))
        errors[self._is_row & ~self._is_received] = 1
        if frame.guard != "zp":
            with tf.init_scope():
                errors[self._edges] = np.abs(self._edge_factors() - 1) ** 2
            errors[self._edges] += change * (self._is_wrapped[self._edges, None] & self._is_own)
        rows = np.flatnonzero(np.tile(errors.any(1), frame.num_blocks))
        own = self.covering.sample_powers.data[rows[:, None] - np.arange(self._reach + 1)]
        total = np.sum(errors[rows % len(errors)] * own, 0) + self._foreign(
            frame.sample_powers.data
        ).sum(0)
        return total / (frame.num_blocks * self._is_row.sum())

    def change_of_pilots(self, h: Taps) -> tf.Tensor:
        """How the short guard changes the pilots' echoes, for taps ``h`` of the covering frame.

        The frames before and after have the same pilots.
        """
        frame, reach = self._frame, self._reach
        sent = np.arange(self._timing - reach, self._timing + frame.num_samples)
        stream = tf.gather(frame.pilot_samples(h.dtype), sent % frame.num_samples, axis=-1)
        echoes = echoes_of(stream, h.take_rows(self.back()))
        return self.rows(echoes) - echoes_of(self.covering.pilot_samples(h.dtype), h)

    def back(self) -> np.ndarray:
        """For each of the T received samples, the row of the covering frame nearest in time."""
        frame, length = self._frame, len(self._times)
        longer_prefix = self.covering.prefix_length - frame.prefix_length
        rows = np.arange(frame.block.num_samples) + self._timing + longer_prefix
        return (
            length * np.arange(frame.num_blocks)[:, None] + np.minimum(rows, length - 1)
        ).ravel()
