"""Fading paths whose delays are random too."""

import functools
import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.models import fading
from sionna_afdm.channel.models.path_taps import PathSet
from sionna_afdm.channel.models.paths import Paths, checked_delays
from sionna_afdm.channel.pulses import RaisedCosine, check_pulse
from sionna_afdm.core import as_tensor, checks, limits, register
from sionna_afdm.frame import Frame


@register
class RandomPaths(Paths):
    """P paths of equal mean power, with random gains, delays and Doppler shifts.

    The gains are ``CN(0, 1 / P)``, and the Doppler shifts are ``max_doppler cos θ`` with θ uniform
    (Jakes). The first path has no delay. Without a pulse, the other paths have integer delays. The
    delays are distinct if P is at most ``longest_delay + 1``. With a pulse, the other paths' delays
    are uniform between 0 and ``longest_delay``.

    Args:
        num_paths: P, the number of paths.
        longest_delay: The longest possible delay, in samples.
        max_doppler: The largest Doppler shift, in subcarrier spacings.
        integer_doppler: Round each Doppler shift to the nearest integer within ``max_doppler``.
        pulse: A ``RaisedCosine``, which allows fractional delays. It delays all paths by its span.

    >>> afdm.RandomPaths(3, longest_delay=5, max_doppler=1).max_delay
    5
    """

    has_known_moments = True
    has_random_geometry = True

    def __init__(
        self,
        num_paths: int,
        longest_delay: float,
        max_doppler: float,
        *,
        integer_doppler: bool = False,
        pulse: RaisedCosine | None = None,
    ) -> None:
        self.pulse = check_pulse(pulse)
        self.num_paths = checks.bounded("num_paths", num_paths, limits.PATHS)
        self.longest_delay = checked_delays(
            checks.real("longest_delay", longest_delay), pulse
        ).item()
        self.max_doppler = checks.real("max_doppler", max_doppler, 0)
        self.integer_doppler = checks.flag("integer_doppler", integer_doppler)
        self._set_longest_delay(self.longest_delay)
        self.doppler_range = -self.max_doppler, self.max_doppler

    @functools.cached_property
    def mean_power(self) -> float:  # type: ignore[override]
        """The mean power: 1, minus the part of the pulses' energy that sampling loses."""
        later = self._path_energies((np.arange(4096) + 0.5) / 4096 * self.longest_delay).mean()
        return float(1 + (self.num_paths - 1) * later) / self.num_paths

    def moments(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """Zero means, and equal variances."""
        return np.zeros(self.num_paths), np.full(self.num_paths, 1 / self.num_paths)

    def _later_delays(self, count: Any, given: Any) -> tf.Tensor:
        shape, longest = [count, 1, self.num_paths - 1], self.longest_delay
        if self.pulse is not None:
            return tf.cast(fading.uniform(given, shape), tf.float64) * longest
        if not 1 < self.num_paths <= longest + 1:
            return tf.cast(fading.uniform(given, shape, 0, longest + 1, tf.int32), tf.float64)
        _, chosen = tf.math.top_k(fading.uniform(given, [count, 1, longest]), self.num_paths - 1)
        return tf.cast(chosen + 1, tf.float64)

    def sample(
        self,
        count: Any,
        dtype: tf.DType,
        frame: Frame | None = None,
        span: float = math.inf,
        tf_rng: Any = None,
    ) -> PathSet:
        """Fresh gains, delays and Doppler shifts."""
        deviations = as_tensor([(2 * self.num_paths) ** -0.5] * self.num_paths, dtype.real_dtype)
        gains = fading.gaussian_gains(deviations, count, frame.num_pairs if frame else 1, tf_rng)
        largest = tf.constant(self.max_doppler, tf.float64)
        dopplers = fading.jakes_shifts(largest, count, self.num_paths, given=tf_rng)
        if self.integer_doppler:
            dopplers = fading.integer_shifts(dopplers, largest)
        delays = tf.pad(self._later_delays(count, tf_rng), [(0, 0), (0, 0), (1, 0)])
        return PathSet(gains, delays, dopplers)
