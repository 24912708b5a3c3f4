"""The levels that noise alone seldom passes."""

import math

import tensorflow as tf
from scipy.special import gammainccinv

#: Noise seldom lets one more unknown, or a few, remove so many times its variance from a residual.
SIGNIFICANT = 12


def peak_threshold(
    false_alarm_rate: float, pieces: int, edge: tf.Tensor, area: tf.Tensor
) -> tf.Tensor:
    """The level, over the noise variance, that the highest peak of a map passes at this rate.

    The mean number of peaks above t is the Euler characteristic of a chi-squared field:
    ``exp(-t) (pieces + edge √(t / π) + area (2t - 1) / 2π)``. The region's ``edge`` and ``area``
    are measured in the angle between echoes.
    """
    peaks, level = -math.log1p(-false_alarm_rate), tf.ones_like(edge)
    for _ in range(8):
        count = pieces + edge * tf.sqrt(level / math.pi) + area * (2 * level - 1) / (2 * math.pi)
        level = tf.maximum(tf.math.log(count / peaks), 0.5)
    return level


def energy_threshold(probability: float, num_samples: int) -> float:
    """The energy, over the noise variance, that so many samples pass with this probability."""
    return float(gammainccinv(num_samples, probability))
