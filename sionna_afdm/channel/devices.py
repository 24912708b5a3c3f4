"""The pairs of antennas, grouped by the pair of devices that they join."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.core import checks
from sionna_afdm.frame import Frame


class Devices(NamedTuple):
    """The number of devices, such as users, among which the antennas at each end are divided."""

    receivers: int
    transmitters: int


def _grouped_shape(frame: Frame, devices: tuple[int, ...]) -> list[int]:
    """``[receivers, antennas of each, transmitters, antennas of each]``."""
    rx, tx = frame.antennas
    receivers, transmitters = devices
    return [receivers, rx // receivers, transmitters, tx // transmitters]


def by_device(values: Any, frame: Frame, devices: tuple[int, ...]) -> tf.Tensor:
    """Values ``[B, M, pairs]`` as ``[B, receivers, transmitters, values of that device pair]``."""
    grouped = tf.reshape(values, [-1, values.shape[1], *_grouped_shape(frame, devices)])
    size = values.shape[1] * frame.num_pairs // int(np.prod(devices))
    return tf.reshape(tf.transpose(grouped, [0, 2, 4, 1, 3, 5]), [-1, *devices, size])


def by_pair(values: tf.Tensor, frame: Frame) -> tf.Tensor:
    """Repeat values ``[B, receivers, transmitters]`` for each antenna pair: ``[B, pairs]``."""
    _, rx, _, tx = _grouped_shape(frame, tuple(values.shape[1:]))
    return tf.reshape(
        tf.tile(values[:, :, None, :, None], [1, 1, rx, 1, tx]), [-1, frame.num_pairs]
    )


def checked_devices(num_devices: int, num_antennas: int) -> int:
    """Return ``num_devices``, if the antennas of one end can be divided among so many."""
    count = checks.integer("num_devices", num_devices, 1)
    if num_antennas % count:
        raise checks.ArgumentError(
            f"num_devices is {count}, but this end has {num_antennas} antennas. Use a divisor of "
            "that number.",
            "num_devices",
        )
    return count
