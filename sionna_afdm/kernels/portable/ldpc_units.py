"""The LDPC decoder's integers, as in ``ldpc_units.h``. A positive value stands for the bit 0."""

import math

import tensorflow as tf

KNEE, LARGEST_MESSAGE = 128, 1000
UNITS_PER_LLR = KNEE / (4 * math.log(2))


def to_units(llr: tf.Tensor, gain: float | tf.Tensor = UNITS_PER_LLR) -> tf.Tensor:
    """LLRs as integers, with ``gain`` units for an LLR of 1."""
    clipped = tf.clip_by_value(llr * -gain, -LARGEST_MESSAGE, LARGEST_MESSAGE)
    return tf.cast(tf.round(clipped), tf.int32)
