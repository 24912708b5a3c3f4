"""The segments of a frame, each with its guard, treated as separate short frames.

No echo crosses a guard. So the channel matrix is block diagonal, and the segments of a batch of
frames are a larger batch of shorter frames. Only the waveform and the pilots may span segments.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Description, checks
from sionna_afdm.frame.pilots import Pilots
from sionna_afdm.frame.waveforms import SingleCarrier, Waveform

#: A sample that stays below this magnitude for random data symbols carries no data.
_SILENT = 1e-5


class _Reserved(Description, Pilots):
    """Marks which symbols carry data, for a receiver that has subtracted the pilots' echoes."""

    max_delay, max_doppler = 0, 0.0

    def __init__(self, is_data: np.ndarray) -> None:
        self.is_data = is_data

    def layout(self, waveform: Waveform, num_tx_ant: int) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(~self.is_data, (num_tx_ant, 1)) + 0j, np.flatnonzero(self.is_data)


class Group(NamedTuple):
    """The ``indices`` of segments with the same data positions, and the frame of one of them."""

    indices: tuple[int, ...]
    frame: Any


def _data_samples(frame: Any) -> np.ndarray | None:
    """Which samples carry data. ``None`` unless reserved symbols fill whole samples, as in OTFS."""
    if not frame.has_reserved_symbols:
        return np.ones(frame.num_subcarriers, bool)
    x = np.random.default_rng(0).normal(size=(4, frame.num_subcarriers)) * frame.data_mask
    is_data = abs(frame.transform.evaluate(x, inverse=True)).max(0) > _SILENT
    return is_data if is_data.sum() == frame.num_data_symbols else None


class Blocks:
    """The segments of ``frame``. ``build(waveform, pilots)`` makes the frame of one segment.

    Attributes:
        are_independent: Whether each symbol lies in one segment, as in a slot. The frame of a
            segment then uses the segment's waveform. Otherwise a segment's samples are treated as
            the symbols of a single carrier.
        whole: All segments as one group, with nothing reserved.
        with_data: The groups of the segments that hold data. It is ``None`` if the reserved symbols
            share their samples with data in several segments.
    """

    def __init__(self, frame: Any, build: Callable[..., Any]) -> None:
        self.count, self.size = frame.num_blocks, frame.num_subcarriers // frame.num_blocks
        own = frame.waveform.block_form()
        self.are_independent = own is not None
        waveform = SingleCarrier(self.size) if own is None else own[0]
        self.whole = Group(tuple(range(self.count)), build(waveform, None))
        self._streams, self._stride = frame.num_streams, None
        with tf.init_scope():
            form = frame.transform.chirp_form(tf.complex64)
        if form is not None and form.stride % self.size == 0:
            self._stride = form.stride
        if form is not None and form.stride not in (1, self.size, frame.num_subcarriers):
            rows = frame.num_subcarriers // form.stride
            checks.warn(
                f"the segments have {self.size} samples, but the waveform has {form.stride} delay "
                f"bins. For CP-OTFS or ZP-OTFS, use num_blocks={rows}."
            )

        is_data = frame.data_mask > 0 if self.are_independent else _data_samples(frame)
        self.with_data: list[Group] | None = None
        if is_data is not None:
            masks, kinds = np.unique(is_data.reshape(self.count, -1), axis=0, return_inverse=True)
            self.with_data = [
                Group(
                    tuple(np.flatnonzero(kinds == kind).tolist()),
                    self.whole.frame if mask.all() else build(waveform, _Reserved(mask)),
                )
                for kind, mask in enumerate(masks)
                if mask.any()
            ]

    def join(self, groups: Sequence[Group], parts: Sequence[tf.Tensor], gap: int) -> tf.Tensor:
        """``[B tx, all segments]`` from ``[B segments tx, width]`` for each group.

        A segment that belongs to no group is filled with ``gap`` zeros.
        """
        by_stream = [
            tf.transpose(tf.reshape(x, [-1, len(indices), self._streams, x.shape[1]]), [0, 2, 1, 3])
            for (indices, _), x in zip(groups, parts, strict=True)
        ]
        if len(groups[0].indices) == self.count:
            return tf.reshape(by_stream[0], [-1, self.count * parts[0].shape[1]])
        pieces = [tf.tile(tf.zeros_like(by_stream[0][:, :, 0, :1]), [1, 1, gap])] * self.count
        for (indices, _), x in zip(groups, by_stream, strict=True):
            for index, piece in zip(indices, tf.unstack(x, axis=2), strict=True):
                pieces[index] = piece
        joined = tf.concat(pieces, 2)
        return tf.reshape(joined, [-1, joined.shape[2]])

    @property
    def keeps_diagonals(self) -> bool:
        """Whether ``diagonal`` applies: no frame symbol mixes several symbols of one segment."""
        return self.are_independent or self._stride is not None

    def diagonal(self, values: tf.Tensor) -> tf.Tensor:
        """The diagonal of ``A C Aᴴ``, ``[B, N]``, from the diagonal of C in each segment."""
        if self._stride is None:
            return values
        repeats = values.shape[1] // self._stride
        means = tf.reduce_mean(kernels.reshape(values, [-1, repeats, self._stride]), 1)
        return tf.tile(means, [1, repeats])
