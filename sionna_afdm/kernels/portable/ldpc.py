"""A quasi-cyclic LDPC code, in the integer arithmetic of ``ldpc_decode.h``, bit for bit.

``table [rows, width, 2]`` lists the column and the shift of each row's edges, and then -1. A word
is ``[columns z + 1, B]``. Its last entry is what the missing edges point to.
"""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.core.tensors import loop
from sionna_afdm.kernels.portable.split import scan

_KNEE, LARGEST_MESSAGE = 128, 1000
UNITS_PER_LLR = _KNEE / (4 * math.log(2))
#: A magnitude that leaves all others as they are.
_NEUTRAL = 4 * LARGEST_MESSAGE


def _sent_places(k: int, n: int, z: int, info_columns: int, symbol_bits: int) -> np.ndarray:
    """Where each sent bit stands in the word."""
    places = np.arange(2 * z, 2 * z + n)
    places += (places >= k) * (info_columns * z - k)
    return places.reshape(symbol_bits, -1).T.ravel()


def _places(table: tf.Tensor, z: int, columns: int) -> tf.Tensor:
    """``[rows, width, z]``: the bit at each copy of each edge."""
    column, shift = table[..., :1], table[..., 1:]
    return tf.where(column < 0, columns * z, column * z + (shift + tf.range(z)) % z)


def ldpc_encode(
    bits: tf.Tensor, table: tf.Tensor, *, k: int, z: int, columns: int, **sizes: int
) -> tuple[tf.Tensor]:
    """The sent bits. Each row sets its first edge to the XOR of its others."""

    def step(word: tf.Tensor, places: tf.Tensor) -> tuple[tf.Tensor, Any]:
        parity = tf.reduce_sum(tf.gather(word, places[1:]), 0) % 2
        return tf.tensor_scatter_nd_update(word, places[0, :, None], parity), ()

    word = tf.pad(tf.cast(tf.transpose(bits), tf.int32), [(0, columns * z + 1 - k), (0, 0)])
    word, _ = scan(step, word, _places(table, z, columns), like=())
    sent = tf.gather(word, _sent_places(k, z=z, **sizes))
    return (tf.cast(tf.transpose(sent), bits.dtype),)


def _box_plus(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    small, room = tf.minimum(a, b), _KNEE - tf.maximum(a, b)
    u, v = tf.maximum(room + small, 0), tf.maximum(room - small, 0)
    return small - tf.bitwise.right_shift((u - v) * (u + v) + 2 * _KNEE, 9)


def _check_messages(inputs: tf.Tensor, exists: tf.Tensor) -> tf.Tensor:
    """For each edge of ``inputs [width, z, B]``, the box-plus of all the others."""
    sizes = tf.where(exists, tf.minimum(tf.abs(inputs), LARGEST_MESSAGE), _NEUTRAL)
    neutral = tf.zeros_like(sizes[0]) + _NEUTRAL

    def step(running: tf.Tensor, size: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return _box_plus(running, size), running

    before, after = (scan(step, neutral, sizes, neutral, reverse)[1] for reverse in (False, True))
    is_negative = tf.cast(inputs < 0, tf.int32)
    others_negative = (tf.reduce_sum(is_negative, 0) - is_negative) % 2
    return _box_plus(before, after) * (1 - 2 * others_negative) * tf.cast(exists, tf.int32)


def _decode(word: tf.Tensor, places: tf.Tensor, num_iter: int) -> tuple[tf.Tensor, tf.Tensor]:
    """The word's posterior values, and whether they satisfy all checks."""
    spare = word.shape[0] - 1

    def layer(word: tf.Tensor, row: Any) -> tuple[tf.Tensor, tf.Tensor]:
        index, old = row
        inputs = tf.gather(word, index) - old
        new = _check_messages(inputs, (index != spare)[..., None])
        return tf.tensor_scatter_nd_update(word, index[..., None], inputs + new), new

    def iterate(word: tf.Tensor, messages: tf.Tensor, valid: tf.Tensor) -> Any:
        updated, messages = scan(layer, word, (places, messages), like=messages[0])
        word = tf.where(valid, word, updated)
        parities = tf.reduce_sum(tf.cast(tf.gather(word, places) < 0, tf.int32), 1) % 2
        return (word, messages, tf.reduce_max(parities, [0, 1]) == 0)

    start = (word, tf.zeros_like(tf.gather(word, places)), tf.zeros_like(word[0], tf.bool))
    word, _, valid = loop(
        iterate, start, num_iter, lambda word, messages, valid: ~tf.reduce_all(valid)
    )
    return word, valid


def ldpc_decode(
    llr: tf.Tensor,
    table: tf.Tensor,
    *,
    k: int,
    z: int,
    columns: int,
    num_iter: int,
    hard: bool,
    whole: bool,
    **sizes: int,
) -> tuple[tf.Tensor, ...]:
    """The information bits or their LLRs, 1 for each valid word, and if ``whole`` the sent bits."""
    sent = _sent_places(k, z=z, **sizes)
    units = tf.round(tf.clip_by_value(llr * -UNITS_PER_LLR, -LARGEST_MESSAGE, LARGEST_MESSAGE))
    # Entry 0 is for the bits that were not sent, and entry 1 for the fillers.
    known = tf.concat([0 * units[:, :1], 0 * units[:, :1] + 2 * LARGEST_MESSAGE, units], 1)
    sources = np.zeros(columns * z + 1, int)
    sources[k : sizes["info_columns"] * z], sources[sent] = 1, 2 + np.arange(len(sent))
    word = tf.gather(tf.cast(tf.transpose(known), tf.int32), sources)
    word, valid = _decode(word, _places(table, z, columns), num_iter)

    def output(values: tf.Tensor) -> tf.Tensor:
        values = tf.cast(tf.transpose(values), llr.dtype)
        return tf.cast(values < 0, llr.dtype) if hard else values * (-1 / UNITS_PER_LLR)

    results = (output(word[:k]), tf.cast(valid, llr.dtype))
    return (*results, output(tf.gather(word, sent))) if whole else results
