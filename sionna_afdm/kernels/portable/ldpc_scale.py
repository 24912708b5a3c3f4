"""Detects LLRs that are scaled too small, and finds the gain that corrects them.

Such LLRs must be told apart from the correct LLRs of a weak signal. Define the *flatness* of a
word's LLRs L as (E|L|)² / E|L|². It is 1 for hard decisions and 2 / π for pure noise, and fading
lowers it. Correct LLRs on the AWGN channel have a flatness of at most 2 / π + 0.023 E|L|. A word
with a higher flatness holds more signal than the magnitudes of its LLRs suggest.

The rules use integers, so that ``ldpc_scale.h`` agrees with them exactly. Words are ``[n, B]``. A
*unit* is one step of the decoder's integers: see ``ldpc_units.py``.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.kernels.portable.ldpc_units import UNITS_PER_LLR, to_units

#: Smaller LLRs are erasures, and larger LLRs are known bits. Neither kind reveals the scale.
_SMALLEST_LLR, _CERTAIN_LLR = 1e-30, 16
#: Magnitudes are quantised to ``_PEAK`` steps up to the largest magnitude. After rescaling, the
#: largest magnitude is at most ``_LARGEST_PEAK`` units.
_PEAK, _LARGEST_PEAK = 255, 64_000
#: The flatness of equal magnitudes, the flatness of noise, and the flatness below which a word
#: counts as fading. All three are multiplied by 1024.
_FLAT, _NOISE_FLATNESS, _UNEVEN_FLATNESS = 1024, 652, 768
#: 2.6 and 4.5 standard deviations of the flatness of noise, times the root of the number of LLRs.
_LIKELY_MARGIN, _SURE_MARGIN = 900, 1560
#: The logarithms of a likelihood ratio of e¹⁰, and of 2, in units.
_EVIDENCE, _UNITS_PER_BIT = 462, 32


class Rescaling(NamedTuple):
    """Whether and how to rescale the LLRs of each word. All fields are ``[B]``.

    Attributes:
        gain: The units for an LLR of 1 in a second attempt, or 0 if the LLRs are large enough.
        is_likely: Whether the flatness suggests that the LLRs are too small for their signal.
        is_sure: Whether the flatness shows for certain that the LLRs are too small.
    """

    gain: tf.Tensor
    is_likely: tf.Tensor
    is_sure: tf.Tensor


def _total(x: tf.Tensor) -> tf.Tensor:
    return tf.cast(tf.reduce_sum(tf.cast(x, tf.int32), 0), tf.int64)


def _target_mean(k: int, count: tf.Tensor, flatness: tf.Tensor) -> tf.Tensor:
    """The mean magnitude, in units, of LLRs that are just good enough to decode.

    The word has k information bits and ``count`` LLRs. The formula is a rough fit: (0.5 + 4.5 R) /
    flatness at the rate R. A fading word needs more, because its weak bits use up the parity.
    Belief propagation tolerates an error of a factor of two.
    """
    for_rate = (23 + 208 * tf.minimum(count, k) // count) * _FLAT // flatness
    unevenness = tf.maximum(_UNEVEN_FLATNESS - flatness, 0)
    return for_rate + unevenness * k // (3 * tf.maximum(count - k, k // 16 + 1))


def find_rescaling(llr: tf.Tensor, k: int) -> Rescaling:
    """Find each word's ``Rescaling`` from the magnitudes of its LLRs."""
    is_certain = tf.abs(llr) >= _CERTAIN_LLR
    sizes = tf.where(is_certain, tf.zeros_like(llr), tf.abs(llr))
    count = _total(sizes > _SMALLEST_LLR)
    has_scale = count > _total(is_certain)
    peak = tf.maximum(tf.reduce_max(sizes, 0), _SMALLEST_LLR)
    steps = tf.cast(tf.round(sizes * (_PEAK / peak)), tf.int32)
    count, total, squares = (tf.maximum(x, 1) for x in (count, _total(steps), _total(steps**2)))
    flatness = tf.maximum(_FLAT * total * total // (count * squares), 1)

    target_peak = _target_mean(k, count, flatness) * count * _PEAK // total
    new_peak = tf.minimum(target_peak, _LARGEST_PEAK)
    old_peak = tf.cast(peak * UNITS_PER_LLR, tf.int64)
    grows = has_scale & (4 * new_peak > 5 * old_peak)
    gain = tf.where(grows, tf.cast(new_peak, llr.dtype) / peak, tf.zeros_like(peak))

    old_mean = old_peak * total // (_PEAK * count)
    excess = tf.maximum(flatness - _NOISE_FLATNESS - old_mean // 2, 0)
    is_likely, is_sure = (
        (flatness == _FLAT) | (excess * excess * count > margin**2)
        for margin in (_LIKELY_MARGIN, _SURE_MARGIN)
    )
    return Rescaling(gain, is_likely, is_sure)


def underflows(llr: tf.Tensor) -> tf.Tensor:
    """Whether the LLRs' mean magnitude is below 3/4 of a unit, so that rounding destroys much."""
    return 4 * _total(tf.abs(to_units(llr))) < 3 * llr.shape[0]


def _surprise(agreement: tf.Tensor) -> tf.Tensor:
    """-log P(word) in units, for LLRs of ``agreement`` units in favour of each of its bits."""
    table = UNITS_PER_LLR * np.log1p(np.exp(-np.arange(_PEAK + 1) / UNITS_PER_LLR))
    log_terms = tf.gather(np.rint(table).astype(np.int32), tf.minimum(tf.abs(agreement), _PEAK))
    return _total(log_terms + tf.maximum(-agreement, 0))


def confirms_rescaling(
    posterior: tf.Tensor, given: tf.Tensor, rescaled: tf.Tensor, k: int
) -> tf.Tensor:
    """Whether the codeword ``posterior`` shows that ``rescaled`` are better LLRs than ``given``.

    The rescaled LLRs are tried at one, two and four times their size. At the best of these sizes,
    they must make the codeword e¹⁰ times as probable as the ``given`` LLRs do. They must also make
    it e¹⁰ times as probable as 2^(k - n), the chance that random bits are a codeword.
    """
    signs = tf.where(posterior < 0, -1, 1)
    least = tf.reduce_min([_surprise(signs * rescaled * factor) for factor in (1, 2, 4)], 0)
    by_chance = (given.shape[0] - k) * _UNITS_PER_BIT
    return least + _EVIDENCE < tf.minimum(_surprise(signs * given), by_chance)
