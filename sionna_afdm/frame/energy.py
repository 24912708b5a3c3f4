"""The energy of a frame whose symbols do not all have the same mean energy."""

import numpy as np
import tensorflow as tf

from sionna_afdm.coding.modulation.base import Modulation
from sionna_afdm.frame import Frame

#: The variance of an estimate that carries no information.
UNINFORMED = 1e12


def energy_ratio(frame: Frame, modulation: Modulation | None) -> float:
    """The frame's mean energy with this modulation, divided by ``frame.energy``.

    Some positions of a group may be used more than others. Spread groups put each position into a
    different part of the frame, and a prefix may repeat only some of those parts.
    """
    if modulation is None or not modulation.has_spread_groups or not frame.prefix_length:
        return 1.0
    with tf.init_scope():
        nothing = tf.zeros([modulation.group_size], tf.complex64)
        mean, variance = map(np.asarray, modulation.posterior(nothing, UNINFORMED))
    excess, places = (
        np.zeros(frame.num_subcarriers),
        modulation.group_positions(frame.num_data_symbols),
    )
    excess[frame.data_indices[places]] = abs(mean) ** 2 + variance - 1
    ends = range(frame.block_size, frame.num_subcarriers + 1, frame.block_size)
    repeated = (np.arange(end - frame.prefix_length, end) for end in ends)
    added = sum(frame.shares_of(samples) @ excess for samples in repeated)
    return float(1 + frame.data_power * added / frame.energy)
