"""The cyclic redundancy checks of 3GPP TS 38.212, section 5.1."""

import functools

import numpy as np
import tensorflow as tf

#: The generator polynomials, with the highest power in the highest bit.
CRC16, CRC24A, CRC24B = 0x1_1021, 0x186_4CFB, 0x180_0063


def length(polynomial: int) -> int:
    """The number of parity bits."""
    return polynomial.bit_length() - 1


@functools.lru_cache(maxsize=32)
def _remainders(polynomial: int, count: int) -> np.ndarray:
    """``[count, length]``: row i is the parity of the word that has only bit i set."""
    size, values = length(polynomial), []
    value = 1 << (size - 1)
    for _ in range(count):
        value <<= 1
        value ^= polynomial * (value >> size)
        values.append(value)
    return (np.array(values[::-1])[:, None] >> np.arange(size)[::-1] & 1).astype(np.float32)


def parity(bits: tf.Tensor, polynomial: int) -> tf.Tensor:
    """The parity bits of each row of ``bits``. Sums of up to 2^24 ones are exact in float32."""
    sums = tf.cast(bits, tf.float32) @ _remainders(polynomial, bits.shape[1])
    return tf.cast(tf.cast(sums, tf.int32) & 1, bits.dtype)


def attach(bits: tf.Tensor, polynomial: int) -> tf.Tensor:
    """Each row of ``bits``, followed by its parity."""
    return tf.concat([bits, parity(bits, polynomial)], 1)


def remove(words: tf.Tensor, polynomial: int) -> tuple[tf.Tensor, tf.Tensor]:
    """The inverse of ``attach``, and whether each word's parity is right."""
    bits, sent = words[:, : -length(polynomial)], words[:, -length(polynomial) :]
    return bits, tf.reduce_all(parity(bits, polynomial) == sent, 1)
