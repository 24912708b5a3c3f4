"""Receives a frame of several guarded segments as a batch of frames of one segment."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.frame.blocks import Group

#: Stands for ``reception.Reception``, which cannot be imported because it imports this module.
Reception = Any
#: A function from ``(rx, exact)`` to what ``rx.data_mmse`` returns, for frames of one segment.
Solver = Callable[[Reception, bool], tuple[tf.Tensor, tf.Tensor]]


def _prior_of(rx: Reception, group: Group) -> tf.Tensor | None:
    if rx.prior is None:
        return None
    frame, count = rx.frame, len(group.indices)
    is_inside = np.isin(frame.data_indices // frame.block_size, group.indices)
    num_bits = rx.prior.shape[-1]
    bits = is_inside[np.arange(num_bits) * frame.num_data_symbols // num_bits]
    chosen = tf.gather(rx.prior, np.flatnonzero(bits), axis=-1)
    return kernels.take_blocks(chosen, tuple(range(count)), count)


def blocks_of(rx: Reception, group: Group) -> Reception:
    """The segments in ``group``, as a batch of frames. Those of one frame are consecutive."""
    indices, count = group.indices, rx.band.blocks

    def repeated(x: tf.Tensor) -> tf.Tensor:
        # Inside a loop, XLA cannot differentiate ``tf.repeat``.
        return tf.reshape(tf.stack([x] * len(indices), 1), [-1, *x.shape[1:]])

    return rx._replace(
        r=kernels.take_blocks(rx.r, indices, count),
        taps=kernels.taps_of_blocks(rx.taps, indices, count),
        no=repeated(rx.no),
        sent_distortion=None if rx.sent_distortion is None else repeated(rx.sent_distortion),
        band=rx.band._replace(blocks=1),
        frame=group.frame,
        prior=None,
        phases=None if rx.phases is None else kernels.take_blocks(rx.phases, indices, count),
    )


def _joined(rx: Reception, groups: list[Group], parts: Sequence[tf.Tensor]) -> tf.Tensor:
    """Join the segments' results into ``[B tx, N]``. Each has one value per symbol or segment."""
    assert rx.frame.blocks is not None
    size = rx.frame.block_size
    full = [x if x.shape[1] == size else tf.tile(x, [1, size]) for x in parts]
    return rx.frame.blocks.join(groups, full, size)


def each_alone(rx: Reception, function: Callable[[Reception], Any]) -> Any:
    """The implementation of ``Reception.block_by_block``."""
    blocks = rx.frame.blocks
    if blocks is None or not blocks.are_independent:
        return function(rx)
    groups = blocks.with_data
    assert groups is not None
    results = [function(blocks_of(rx, x)._replace(prior=_prior_of(rx, x))) for x in groups]
    if isinstance(results[0], tuple):
        return tuple(_joined(rx, groups, parts) for parts in zip(*results, strict=True))
    streams = rx.frame.num_streams
    llr = blocks.join(groups, [tf.reshape(x, [-1, x.shape[1] // streams]) for x in results], 0)
    return tf.reshape(llr, [-1, streams * llr.shape[1]])


def over_samples(rx: Reception, function: Callable[[Reception], Any]) -> list[tf.Tensor]:
    """Apply ``function`` to all segments, with no symbols reserved. A result is ``[B tx, N]``."""
    assert rx.frame.blocks is not None
    whole = rx.frame.blocks.whole
    return [_joined(rx, [whole], [x]) for x in function(blocks_of(rx, whole))]


def mmse(
    rx: Reception, solve: Solver, exact: bool, knows_zeros: bool
) -> tuple[tf.Tensor, tf.Tensor]:
    """For several segments: ``rx.data_mmse`` if ``knows_zeros`` is set, and else ``rx.mmse``."""
    frame, blocks = rx.frame, rx.frame.blocks
    assert blocks is not None
    groups = blocks.with_data if knows_zeros else [blocks.whole]
    if groups is None:
        return rx.given_zeros(*mmse(rx, solve, exact, knows_zeros=False), exact)
    if exact and not blocks.keeps_diagonals:
        return rx.dense_mmse(knows_zeros)
    parts = [solve(blocks_of(rx, group), exact) for group in groups]
    x, error = (_joined(rx, groups, values) for values in zip(*parts, strict=True))
    if blocks.are_independent:
        return x, error
    if exact:
        return frame.transform.demodulate(x), blocks.diagonal(error)
    shares = np.zeros((blocks.count, 1))
    for indices, block in groups:
        shares[list(indices)] = block.num_data_symbols
    means = error[:, :: blocks.size] @ tf.constant(shares / shares.sum(), error.dtype)
    return frame.transform.demodulate(x), means
