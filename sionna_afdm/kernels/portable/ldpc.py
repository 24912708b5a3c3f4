"""A quasi-cyclic LDPC code, in the integer arithmetic of ``ldpc_decode.h``, bit for bit.

``table [rows, width, 2]`` lists the column and the shift of each edge of a row, padded with -1. A
word is ``[columns z + 1, B]``, where z is the lifting size. The padding edges point to the word's
last entry.

Weak messages round to zero. So the decoder makes a second attempt on a word that did not decode, or
whose LLRs underflow. For that attempt, it scales the LLRs by the gain from ``ldpc_scale.py``.

- If the LLRs underflow, or are certainly too small, the decoder always returns the second attempt.
  If that attempt does not reach a codeword, the result is that of its first iteration, because
  later iterations trust the wrong bits too much.
- Otherwise the decoder returns the second attempt only if it is a codeword that confirms the gain.
  So a word with correctly scaled LLRs keeps its first result.
- Unless the LLRs are likely too small, the second attempt gets only 3/4 of the iterations that were
  left when the first attempt stalled. So a word with correctly scaled LLRs takes no more than
  ``num_iter`` iterations in all.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.core import loop
from sionna_afdm.kernels.portable import ldpc_scale
from sionna_afdm.kernels.portable.ldpc_units import KNEE, LARGEST_MESSAGE, UNITS_PER_LLR, to_units
from sionna_afdm.kernels.portable.split import scan

#: A magnitude so large that the box-plus with it leaves any other magnitude unchanged.
_NEUTRAL = 4 * LARGEST_MESSAGE


def _sent_places(k: int, n: int, z: int, info_columns: int, symbol_bits: int) -> np.ndarray:
    """The index in the word of each sent bit."""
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
    """The sent bits.

    Each row sets the bit at its first edge to the XOR of its other edges' bits.
    """

    def step(word: tf.Tensor, places: tf.Tensor) -> tuple[tf.Tensor, tuple[()]]:
        parity = tf.reduce_sum(tf.gather(word, places[1:]), 0) % 2
        return tf.tensor_scatter_nd_update(word, places[0, :, None], parity), ()

    word = tf.pad(tf.cast(tf.transpose(bits), tf.int32), [(0, columns * z + 1 - k), (0, 0)])
    word, _ = scan(step, word, _places(table, z, columns), like=())
    sent = tf.gather(word, _sent_places(k, z=z, **sizes))
    return (tf.cast(tf.transpose(sent), bits.dtype),)


def _box_plus(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    small, room = tf.minimum(a, b), KNEE - tf.maximum(a, b)
    u, v = tf.maximum(room + small, 0), tf.maximum(room - small, 0)
    return small - tf.bitwise.right_shift((u - v) * (u + v) + 2 * KNEE, 9)


def _check_messages(inputs: tf.Tensor, exists: tf.Tensor) -> tf.Tensor:
    """For each edge of ``inputs [width, z, B]``, the box-plus of all the others."""
    sizes = tf.where(
        exists, tf.minimum(tf.abs(inputs), LARGEST_MESSAGE), tf.cast(_NEUTRAL, tf.int16)
    )
    neutral = tf.zeros_like(sizes[0]) + _NEUTRAL

    def step(running: tf.Tensor, size: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return _box_plus(running, size), running

    before, after = (scan(step, neutral, sizes, neutral, reverse)[1] for reverse in (False, True))
    is_negative = tf.cast(inputs < 0, tf.int16)
    others_negative = (tf.reduce_sum(is_negative, 0) - is_negative) & 1
    return _box_plus(before, after) * (1 - 2 * others_negative) * tf.cast(exists, tf.int16)


def _iterate(word: tf.Tensor, messages: tf.Tensor, places: tf.Tensor, is_fresh: tf.Tensor) -> Any:
    """The word and the messages after one iteration, and whether any message changed."""
    spare = word.shape[0] - 1

    def layer(state: tuple[tf.Tensor, ...], row: tuple[tf.Tensor, ...]) -> tuple[Any, tf.Tensor]:
        (word, changes), (index, old) = state, row
        old = tf.where(is_fresh, tf.zeros_like(old), old)
        inputs = tf.gather(word, index) - old
        new = _check_messages(inputs, (index != spare)[..., None])
        word = tf.tensor_scatter_nd_update(word, index[..., None], inputs + new)
        return (word, changes | (new != old)), new

    start = word, tf.zeros_like(messages[0], tf.bool)
    (word, changes), messages = scan(layer, start, (places, messages), like=messages[0])
    return word, messages, tf.reduce_any(changes, [0, 1])


def _has_zero_syndrome(word: tf.Tensor, places: tf.Tensor) -> tf.Tensor:
    parities = tf.reduce_sum(tf.cast(tf.gather(word, places) < 0, tf.int16), 1) & 1
    return tf.reduce_max(parities, [0, 1]) == 0


class _Progress(NamedTuple):
    """The decoder's state for each word. ``fallback`` is the result if the second attempt fails."""

    word: tf.Tensor
    messages: tf.Tensor
    fallback: tf.Tensor
    iterations_left: tf.Tensor
    is_fresh: tf.Tensor
    is_second: tf.Tensor
    valid: tf.Tensor


def _decode(
    words: list[tf.Tensor],
    places: tf.Tensor,
    num_iter: tf.Tensor,
    rescaling: ldpc_scale.Rescaling,
    underflows: tf.Tensor,
) -> _Progress:
    """Run both attempts, each from one of the two ``words``.

    The attempts share one loop, so a word can start its second attempt without waiting for others.
    """
    can_rescale = rescaling.gain > 0

    def step(now: _Progress) -> tuple[_Progress]:
        is_active = now.iterations_left > 0
        updated, messages, has_changed = _iterate(now.word, now.messages, places, now.is_fresh)
        word = tf.where(is_active, updated, now.word)
        valid, left = _has_zero_syndrome(word, places), now.iterations_left - 1
        has_ended = valid | ~has_changed | (left <= 0)
        granted = tf.where(rescaling.is_likely, num_iter, 3 * left // 4)
        has_failed = is_active & has_ended & ~valid
        restarts = has_failed & ~now.is_second & can_rescale & (granted > 0)
        is_fallback = restarts | (now.is_second & now.is_fresh & rescaling.is_sure)
        after = _Progress(
            word=tf.where(restarts, words[1], word),
            messages=messages,
            fallback=tf.where(is_fallback, word, now.fallback),
            iterations_left=tf.where(restarts, granted, tf.where(has_ended, 0, left)),
            is_fresh=restarts,
            is_second=now.is_second | restarts,
            valid=valid,
        )
        return (after,)

    skips_first = underflows & can_rescale
    word, never = tf.where(skips_first, words[1], words[0]), tf.zeros_like(underflows)
    left = tf.zeros_like(word[0], tf.int32) + num_iter
    messages = tf.zeros_like(tf.gather(word, places))
    start = _Progress(word, messages, word, left, ~never, skips_first, never)
    return loop(step, (start,), None, lambda now: tf.reduce_any(now.iterations_left > 0))[0]


def _restore_clipped(posterior: tf.Tensor, llr: tf.Tensor, gain: tf.Tensor) -> tf.Tensor:
    """Restore the given LLR where it was clipped because of the gain, and so came out smaller."""
    largest = LARGEST_MESSAGE / UNITS_PER_LLR
    given = tf.clip_by_value(llr, -largest, largest)
    was_clipped = tf.abs(given) * gain > LARGEST_MESSAGE
    agrees, has_shrunk = (given > 0) == (posterior > 0), tf.abs(posterior) < tf.abs(given)
    return tf.where(was_clipped & agrees & has_shrunk, given, posterior)


def ldpc_decode(
    llr: tf.Tensor,
    table: tf.Tensor,
    num_iter: tf.Tensor,
    *,
    k: int,
    z: int,
    columns: int,
    hard: bool,
    whole: bool,
    **sizes: int,
) -> tuple[tf.Tensor, ...]:
    """Return the information bits or their LLRs, and a 1 for each word that is a valid codeword.

    With ``whole``, the sent bits or their LLRs are a third result.
    """
    sent, llr = _sent_places(k, z=z, **sizes), tf.transpose(llr)
    # Entry 0 is for the bits that were not sent, and entry 1 for the fillers.
    sources = np.zeros(columns * z + 1, int)
    sources[k : sizes["info_columns"] * z], sources[sent] = 1, 2 + np.arange(len(sent))

    def as_word(units: tf.Tensor) -> tf.Tensor:
        units = tf.cast(units, tf.int16)
        zeros = tf.zeros_like(units[:1])
        return tf.gather(tf.concat([zeros, zeros + 2 * LARGEST_MESSAGE, units], 0), sources)

    gain, is_likely, is_sure = ldpc_scale.find_rescaling(llr, k)
    underflows = ldpc_scale.underflows(llr)
    rescaling = ldpc_scale.Rescaling(gain, is_likely | underflows, is_sure | underflows)
    given, rescaled = to_units(llr), to_units(llr, gain)
    words = [as_word(given), as_word(rescaled)]
    end = _decode(words, _places(table, z, columns), num_iter, rescaling, underflows)

    confirms = ldpc_scale.confirms_rescaling(tf.gather(end.word, sent), given, rescaled, k)
    is_rescaled = end.is_second & (rescaling.is_sure | (end.valid & confirms))
    falls_back = end.is_second & ~(is_rescaled & end.valid)
    word = tf.where(falls_back, end.fallback, end.word)
    unit = tf.where(is_rescaled, 1 / gain, tf.constant(1 / UNITS_PER_LLR, llr.dtype))

    def output(values: tf.Tensor) -> tf.Tensor:
        return tf.cast(values < 0, llr.dtype) if hard else tf.cast(values, llr.dtype) * -unit

    results = tf.transpose(output(word[:k])), tf.cast(end.valid & ~falls_back, llr.dtype)
    if not whole:
        return results
    codeword = output(tf.gather(word, sent))
    if not hard:
        codeword = tf.where(is_rescaled, _restore_clipped(codeword, llr, gain), codeword)
    return (*results, tf.transpose(codeword))
