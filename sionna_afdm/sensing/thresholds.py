"""Detection thresholds, which noise alone seldom exceeds."""

import math
from collections.abc import Sequence

import tensorflow as tf
from scipy.special import gammainccinv

#: Fitting one or a few more unknowns to pure noise seldom lowers the residual energy by this many
#: times the noise variance.
SIGNIFICANT = 12
#: The probability that noise alone sends a frame to a wider search.
NEEDLESS_SEARCH_RATE = 1e-6


def peak_threshold(false_alarm_rate: float, sizes: Sequence[tf.Tensor]) -> tf.Tensor:
    """The level, relative to the noise variance, that a map of noise exceeds at this rate.

    The mean number of peaks above t is the Euler characteristic of a chi-squared field:
    ``exp(-t) (pieces + edge √(t / π) + area (2t - 1) / 2π + volume √(t / π) (2t - 3) / 2π)``.
    ``sizes`` holds the region's pieces, edge, area and volume, or only the first three for a
    two-dimensional region. Distances in the region are measured as the angle between echoes.
    """
    pieces, edge, area, *volume = sizes
    peaks = -math.log1p(-false_alarm_rate)
    level = tf.ones_like(edge)
    for _ in range(8):
        root = tf.sqrt(level / math.pi)
        count = pieces + edge * root + area * (2 * level - 1) / (2 * math.pi)
        if volume:
            count += volume[0] * root * tf.maximum(2 * level - 3, 0) / (2 * math.pi)
        level = tf.maximum(tf.math.log(count / peaks), 0.5)
    return level


def extruded(sizes: Sequence[tf.Tensor], length: float, is_closed: bool) -> list[tf.Tensor]:
    """The ``sizes`` of a region that gets one more axis: a line, or a circle if it is closed."""
    ends = 0 if is_closed else 1
    pairs = zip([*sizes, 0], [0, *sizes], strict=True)
    return [ends * own + length * lower for own, lower in pairs]


def energy_threshold(probability: float, num_samples: int) -> float:
    """The energy, relative to the noise variance, that noise exceeds with this probability."""
    return float(gammainccinv(num_samples, probability))


def noise_energy(num_samples: int) -> float:
    """The residual energy, relative to the noise variance, above which a fit lacks targets."""
    return energy_threshold(NEEDLESS_SEARCH_RATE, num_samples)
