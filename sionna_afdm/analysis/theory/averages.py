"""Averages over random channels. They go on until their standard error is small, or are refused."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config

from sionna_afdm.analysis.theory.annealing import anneal
from sionna_afdm.core import checks, limits
from sionna_afdm.core.given_normals import GivenNormals
from sionna_afdm.core.host.progress import with_progress
from sionna_afdm.core.randomness import tf_rng

#: The largest relative standard error.
_ERROR = 0.1
#: Plain draws are the first to miss rare channels, so they must do better to replace importance
#: sampling.
_PLAIN_ERROR = 0.05
#: With fewer draws, the standard error itself is too uncertain.
_LEAST_DRAWS = 128
_PLAIN_AT_ONCE = 1024
#: An average may take this many times ``num_draws``, or this many times the usual number.
_GROWTH, _USUAL_DRAWS = 128, 4096
#: Beyond this many plain draws, importance sampling is faster.
_MOST_PLAIN_DRAWS = 2**17
_LEAST_PARTICLES, _MOST_PARTICLES = 2**11, 2**13
#: A particle counts as this many draws towards the limit.
_DRAWS_A_PARTICLE = 4

#: From a number of draws, their random numbers or ``None`` for new ones, and the noise variances,
#: to the values ``[levels, draws]``.
Values = Callable[[int, GivenNormals | None, np.ndarray], np.ndarray]


class Sampler(NamedTuple):
    """What is to be averaged."""

    values: Values
    #: The most draws for one call of ``values``.
    at_once: int
    #: The normal numbers of one draw, or 0 if ``values`` cannot be given its random numbers.
    num_normals: int = 0
    #: The relative standard error to reach.
    error: float = _ERROR
    #: For smaller means, the error is relative to this value.
    least_scale: float = 0.0
    #: The largest value, if the model may have a rare state that no draw shows. The standard error
    #: then allows for one more draw of this value.
    unseen: float = 0.0
    #: Importance sampling gives 0 in place of a mean far below this value.
    floor: float = 0.0
    #: What a refusal advises, besides more draws.
    advice: str = "leave out the points of the highest SNR"


class Estimate(NamedTuple):
    """A mean and its standard error, for each noise variance."""

    mean: np.ndarray
    std: np.ndarray

    def result(
        self, shape: tuple[int, ...], return_std: bool
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """What a public function returns."""
        mean, std = (np.reshape(x, shape) for x in self)
        return (mean, std) if checks.flag("return_std", return_std) else mean


def exact_mean(chunks: Iterable[np.ndarray]) -> Estimate:
    """The mean over all of some equally likely cases, given in chunks ``[levels, cases]``."""
    sums, counts = zip(*((chunk.sum(1), chunk.shape[1]) for chunk in chunks), strict=True)
    mean = np.sum(sums, 0) / sum(counts)
    return Estimate(mean, np.zeros_like(mean))


class _Moments:
    """For each noise variance, the number of values, their sum, and the root of their squares."""

    def __init__(self, size: int, sampler: Sampler) -> None:
        self.counts, self._sums, self._norms = np.zeros([3, size])
        self._sampler = sampler

    def add(self, rows: np.ndarray, values: np.ndarray) -> None:
        if not np.isfinite(values).all():
            raise ValueError("the channel gives NaN or infinity. Check its taps and the SNR.")
        self.counts[rows] += values.shape[1]
        self._sums[rows] += values.sum(1)
        # The squares of very small values would underflow.
        self._norms[rows] = np.hypot(self._norms[rows], np.hypot.reduce(values, 1))

    def estimate(self) -> Estimate:
        counts = np.maximum(self.counts, 1)
        cosines = self._sums / np.maximum(self._norms, np.finfo(float).tiny) / np.sqrt(counts)
        scatter = self._norms * np.sqrt(np.maximum(1 - cosines**2, 0))
        return Estimate(self._sums / counts, np.hypot(scatter, self._sampler.unseen) / counts)

    def errors(self) -> np.ndarray:
        """The relative standard errors, up to 1, which is also that of a mean of 0."""
        mean, std = self.estimate()
        scale = np.maximum(abs(mean), self._sampler.least_scale)
        return np.divide(std, scale, out=np.ones_like(std), where=std < scale)

    def needed(self) -> np.ndarray:
        """About how many values reach the sampler's error."""
        return self.counts * (self.errors() / self._sampler.error) ** 2

    def check_within(self, most: int, rows: np.ndarray, levels: np.ndarray) -> None:
        """Refuse if one of these rows needs more than ``most`` values."""
        beyond = rows[self.needed()[rows] > most]
        if len(beyond):
            row = beyond[levels[beyond].argmax()]
            raise checks.ArgumentError(
                f"point {row + 1} of {len(levels)} depends on channels that are too rare to be "
                f"drawn. {self.counts[row]:,.0f} draws give {self.estimate().mean[row]:.1e}, but "
                f"not within {self._sampler.error:.0%}. Raise num_draws, or "
                f"{self._sampler.advice}.",
                "num_draws",
            )


def _plain(sampler: Sampler, levels: np.ndarray, count: int, most: int) -> _Moments:
    """Plain Monte Carlo. It leaves the points to importance sampling where that is faster."""
    if sampler.num_normals:
        sampler = sampler._replace(error=_PLAIN_ERROR)
    moments, rows = _Moments(len(levels), sampler), np.arange(len(levels))
    size = min(sampler.at_once, _PLAIN_AT_ONCE)
    while True:
        for first in with_progress(range(0, count, size), "drawing channels"):
            moments.add(rows, sampler.values(min(size, count - first), None, levels[rows]))
        done, needed = moments.counts[rows[0]], moments.needed()
        rows = rows[needed[rows] > done]
        if sampler.num_normals:
            rows = rows[needed[rows] <= _MOST_PLAIN_DRAWS]
        moments.check_within(most, rows, levels)
        if not len(rows):
            return moments
        count = math.ceil(min(1.2 * needed[rows].max(), 4 * done) - done)


def _annealed(sampler: Sampler, levels: np.ndarray, rows: np.ndarray, most: int) -> Estimate:
    """Importance sampling for these ``rows`` of the ``levels``."""

    def f(normals: np.ndarray, at: np.ndarray) -> np.ndarray:
        chunks = np.array_split(normals, math.ceil(len(normals) / sampler.at_once))
        return np.hstack([sampler.values(len(x), GivenNormals(tf.constant(x)), at) for x in chunks])

    moments, rng, count = _Moments(len(levels), sampler), config.np_rng, _LEAST_PARTICLES
    for _ in with_progress(itertools.count(), "sampling rare channels"):
        normals = rng.normal(size=[count, sampler.num_normals])
        moments.add(rows, anneal(f, normals, levels[rows], sampler.floor, rng))
        done, needed = moments.counts[rows[0]], moments.needed()
        rows = rows[(needed[rows] > done) & (moments.estimate().mean[rows] > sampler.floor)]
        if not len(rows):
            break
        if done >= _MOST_PARTICLES:  # A smaller run cannot tell how many are needed.
            moments.check_within(most, rows, levels)
        count = int(np.clip(1.2 * needed[rows].max() - done, _LEAST_PARTICLES, _MOST_PARTICLES))
    return moments.estimate()


def checked_draws(num_draws: int) -> int:
    """The number of draws with which an average begins."""
    return max(checks.bounded("num_draws", num_draws, limits.DRAWS), _LEAST_DRAWS)


def average(sampler: Sampler, levels: np.ndarray, num_draws: int) -> Estimate:
    """The mean at each noise variance, within the sampler's error.

    The noise variances share the draws, which keeps the curve smooth.
    """
    count = checked_draws(num_draws)
    most = _GROWTH * max(count, _USUAL_DRAWS)
    tf_rng()  # Neighbouring seeds then give different draws in Sionna's and users' models too.
    plain = _plain(sampler, levels, count, most)
    is_deep = plain.needed() > plain.counts
    if not is_deep.any():
        return plain.estimate()
    # Plain draws that look precise beyond a point where they fail have missed the same channels.
    is_deep = levels <= levels[is_deep].max()
    deep = _annealed(sampler, levels, np.flatnonzero(is_deep), most // _DRAWS_A_PARTICLE)
    return Estimate(*np.where(is_deep, deep, plain.estimate()))
