"""What a receiver assumes of the data symbols: a constellation, or the groups of a modulation."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.coding.modulation.constellation import soft_symbols
from sionna_afdm.core import Batch, checks
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.equalization.reception import Reception

Alphabet: TypeAlias = Constellation | Modulation


def checked_modulation(
    modulation: Modulation | None, frame: Frame, *others: object
) -> Modulation | None:
    """Check and return ``modulation``. The arguments that it replaces, ``others``, must be None."""
    if modulation is None:
        return None
    checks.instance("modulation", modulation, Modulation, "a Modulation, such as IndexModulation")
    if any(x is not None for x in others):
        raise ValueError("give the modulation alone, without num_bits_per_symbol or constellation.")
    modulation.check_num_symbols(frame.num_data_symbols)
    return modulation


def bits_per_stream(alphabet: Alphabet, frame: Frame) -> int:
    """The bits that one transmit antenna sends in a frame."""
    if isinstance(alphabet, Modulation):
        return frame.num_data_symbols // alphabet.group_size * alphabet.bits_per_group
    return frame.num_data_symbols * alphabet.num_bits_per_symbol


def groups_lie_in_blocks(modulation: Modulation | None, frame: Frame) -> bool:
    """Whether each group of symbols lies within one segment of the frame."""
    if modulation is None or modulation.group_size == 1:
        return True
    counts = frame.data_mask.reshape(frame.num_blocks, -1).sum(1)
    return not modulation.has_spread_groups and not np.any(counts % modulation.group_size)


def in_units(
    rx: Reception, modulation: Modulation | None, function: Callable[[Reception], Any]
) -> Any:
    """Apply ``function`` to each segment, or to the whole frame if a group spans several."""
    is_apart = groups_lie_in_blocks(modulation, rx.frame)
    return rx.block_by_block(function) if is_apart else function(rx)


def _of_groups(
    modulation: Modulation, frame: Frame, x: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None
) -> tuple[tf.Tensor, ...]:
    no_eff = Batch(x, 0).broadcast(no_eff)
    count = frame.num_data_symbols
    if frame.has_reserved_symbols:
        x, no_eff = (tf.gather(y, frame.data_indices, axis=1) for y in (x, no_eff))
    if not (leftover := count % modulation.group_size):
        return tuple(map(frame.spread, modulation.posterior(x, no_eff, prior)))
    x, last = tf.split(x, [count - leftover, leftover], 1)
    no_eff, noise = tf.split(no_eff, [count - leftover, leftover], 1)
    # The leftover symbols, which do not fill a group, are treated as Gaussian.
    gaussian = kernels.scale(last, 1 / (1 + noise)), 1 - 1 / (1 + noise)
    pairs = zip(modulation.posterior(x, no_eff, prior), gaussian, strict=True)
    return tuple(frame.spread(tf.concat(pair, 1)) for pair in pairs)


def _of_points(
    points: Constellation, frame: Frame, x: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None
) -> tuple[tf.Tensor, ...]:
    if prior is not None:
        m = points.num_bits_per_symbol
        rows = tf.reshape(prior, [-1, frame.num_data_symbols, m])
        prior = tf.reshape(frame.spread(rows, axis=1), [-1, m])
    moments = soft_symbols(points, x, no_eff, prior)
    return tuple(y * frame.data_mask for y in moments) if frame.has_reserved_symbols else moments


def posterior(
    alphabet: Alphabet, frame: Frame, x: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None
) -> tuple[tf.Tensor, tf.Tensor]:
    """Each symbol's mean and variance, given its estimate in ``x [B tx, N]`` and any ``prior``.

    Both are 0 where a symbol carries no data.
    """
    of_alphabet = _of_groups if isinstance(alphabet, Modulation) else _of_points
    mean, variance = of_alphabet(alphabet, frame, x, no_eff, prior)
    return mean, variance
