"""A link's batch size, checked against the memory that the process may use."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.core import checks, require
from sionna_afdm.core.host import memory

USUAL_SIZE = 1024
_MOST_USUAL_BYTES, _MODEST_BYTES = 2**32, 2**30


def fitting_batch_size(bytes_per_block: int) -> int:
    """``USUAL_SIZE``, or for large blocks a power of two whose batch takes up to about 1 GB.

    The choice is the same on all machines with 8 GB or more, and under all limits of 9 GB or more.
    """
    if USUAL_SIZE * bytes_per_block <= min(_MOST_USUAL_BYTES, memory.batch_bytes()):
        return USUAL_SIZE
    fitting = max(min(_MODEST_BYTES, memory.batch_bytes()) // bytes_per_block, 1)
    return 1 << (fitting.bit_length() - 1)


def batch_shape(batch_size: Any, bytes_per_block: int) -> list[Any]:
    """``batch_size``, a number or a shape, as a list of sizes."""
    most = max(memory.batch_bytes() // bytes_per_block, 1)
    message = (
        "batch_size is {}, which would take over half of the memory that this process may use. "
        f"Use at most {most:,}. A batch of {fitting_batch_size(bytes_per_block):,} is as fast."
    )
    known = tf.get_static_value(batch_size)
    if known is not None:
        shape = [checks.integer("batch_size", size, 1) for size in np.ravel(known)]
        if math.prod(shape) > most:
            raise checks.ArgumentError(message.format(f"{math.prod(shape):,}"), "batch_size")
        return shape
    sizes = tf.reshape(tf.cast(batch_size, tf.int32), [-1])
    total = tf.reduce_prod(tf.cast(sizes, tf.int64))
    sizes = require(sizes, total <= most, message, total)
    # XLA takes its memory before it runs any check.
    return tf.unstack(tf.where(total <= most, sizes, 1))
