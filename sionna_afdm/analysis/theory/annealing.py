"""Annealed importance sampling: the mean of f(z, no) over standard normal vectors z.

This is a sequential Monte Carlo sampler. Its particles are distributed as ``φ(z) f(z, no)``, where
φ is the normal density. The noise variance ``no`` falls in steps, so the particles gather on the
rare channels that cause the errors. The mean of ``f(z, next no) / f(z, no)`` over the particles is
the factor by which one step lowers the result.
"""

import math
from collections.abc import Callable

import numpy as np

from sionna_afdm.simulation.rare.splitting import resample

#: From normals ``[count, D]`` and noise variances ``[levels]`` to f, ``[levels, count]``.
Integrand = Callable[[np.ndarray, np.ndarray], np.ndarray]
#: A step aims at this effective share of the particles, and is repeated below the least share.
_SHARE, _LEAST_SHARE = 0.45, 0.2
_LEAST_STEP_DB = 1e-3
_HIGHEST_NO = 1e9
#: The moves after a step go on until they add up to one new draw, but are at most this many.
_MOST_MOVES = 14
_ACCEPTANCE = 0.35
#: The degrees of freedom of the proposals. Their heavy tails keep outlying particles moving.
_FREEDOM = 8


def _effective_share(weights: np.ndarray) -> float:
    if not weights.any():
        return 0.0
    scaled = weights / weights.max()
    return float(scaled.mean() ** 2 / np.mean(scaled**2))


class _Student:
    """A Student's t distribution with the mean and the covariance of some particles."""

    def __init__(self, normals: np.ndarray) -> None:
        count, size = len(np.unique(normals[:, 0])), normals.shape[1]  # Copies add nothing.
        self._mean = normals.mean(0)
        self._spread = np.maximum(normals.std(0), 1e-12)
        self._axes, self._widths = np.zeros([size, 0]), np.zeros(0)
        if 3 * size < count:
            scaled = (normals - self._mean) / self._spread
            values, vectors = np.linalg.eigh(scaled.T @ scaled / len(scaled))
            widths = np.sqrt(np.maximum(values, 1e-14))
            # Widths closer to 1 than this arise by chance (Marchenko and Pastur).
            is_real = abs(widths - 1) > 1.1 * math.sqrt(size / count)
            self._axes, self._widths = vectors[:, is_real], widths[is_real]

    def _stretched(self, x: np.ndarray, power: int) -> np.ndarray:
        return x + (x @ self._axes * (self._widths**power - 1)) @ self._axes.T

    def propose(
        self, normals: np.ndarray, steps: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Crank-Nicolson steps that keep this distribution, and the logarithm of their odds.

        The odds are the Metropolis-Hastings ratio for the target φ.
        """
        old = self._stretched((normals - self._mean) / self._spread, -1)
        shape = (_FREEDOM + old.shape[1]) / 2
        old_norms = _FREEDOM + np.sum(old**2, 1)
        scales = np.sqrt(old_norms / 2 / rng.gamma(shape, size=len(old)))
        fresh = scales[:, None] * rng.normal(size=old.shape)
        new = np.sqrt(1 - steps**2)[:, None] * old + steps[:, None] * fresh
        proposed = self._mean + self._spread * self._stretched(new, 1)
        for_student = shape * np.log((_FREEDOM + np.sum(new**2, 1)) / old_norms)
        return proposed, for_student + np.sum(normals**2 - proposed**2, 1) / 2


class _Particles:
    """Equally weighted particles at the noise variance ``no``.

    Attributes:
        mean: The estimate of the mean of f at ``no``.
    """

    def __init__(self, f: Integrand, normals: np.ndarray, rng: np.random.Generator) -> None:
        self._f, self._normals, self._rng = f, normals, rng
        self._values = np.ones(len(normals))
        self._ancestors = np.arange(len(normals))
        self._step = 1.0
        self.no, self.mean = math.inf, 1.0

    def weights_at(self, no: float) -> np.ndarray:
        """The importance weights that take the particles to ``no``."""
        return self._f(self._normals, np.array([no]))[0] / self._values

    def by_ancestor(self, weights: np.ndarray) -> np.ndarray:
        """What the descendants of each first particle add. The mean of this is the estimate."""
        return self.mean * np.bincount(self._ancestors, weights, len(weights))

    def go_to(self, no: float, weights: np.ndarray) -> None:
        """Resample with the ``weights`` of ``no``, and move the copies apart."""
        count = len(weights)
        self.no, self.mean = no, self.mean * weights.mean()
        rows = np.sort(np.resize(resample(weights / weights.mean(), self._rng), count))
        self._values = (self._values * weights)[rows]
        self._normals, self._ancestors = self._normals[rows], self._ancestors[rows]
        # A fit to a particle's own relatives would bias its moves, so each half uses the other's.
        fits = [_Student(half) for half in np.array_split(self._normals, 2)[::-1]]
        renewed = 0.0
        for _ in range(_MOST_MOVES):
            renewed += self._move_all_numbers(fits)
            if renewed >= 1:
                break
        self._renew_one_number()

    def _move_all_numbers(self, fits: list[_Student]) -> float:
        """Move once, tune the step, and return about what share of the variance is new."""
        proposals = []
        for fit, half in zip(fits, np.array_split(self._normals, 2), strict=True):
            steps = np.minimum(self._step * self._rng.lognormal(0, 0.7, len(half)), 1)
            proposals.append(fit.propose(half, steps, self._rng))
        accepted = self._try(*map(np.concatenate, zip(*proposals, strict=True)))
        self._step = min(self._step * math.exp(3 * (accepted - _ACCEPTANCE)), 3.0)
        return accepted * min(self._step, 1) ** 2

    def _renew_one_number(self) -> None:
        """This move lets a discrete choice, such as an integer delay, change on its own."""
        count, size = self._normals.shape
        proposed = self._normals.copy()
        columns = self._rng.integers(size, size=count)
        proposed[np.arange(count), columns] = self._rng.normal(size=count)
        self._try(proposed, np.zeros(count))

    def _try(self, proposed: np.ndarray, log_odds: np.ndarray) -> float:
        """Accept or reject each proposal, and return the accepted share."""
        values = self._f(proposed, np.array([self.no]))[0]
        with np.errstate(divide="ignore"):
            gain = np.log(values) - np.log(self._values) + log_odds
        is_kept = gain > -self._rng.exponential(size=len(values))
        self._normals = np.where(is_kept[:, None], proposed, self._normals)
        self._values = np.where(is_kept, values, self._values)
        return float(is_kept.mean())


def _first_level(f: Integrand, normals: np.ndarray, no: float) -> float:
    """A noise variance from ``no`` up, at which f is even enough for plain draws."""
    while no < _HIGHEST_NO and _effective_share(f(normals[:512], np.array([no]))[0]) < _SHARE:
        no *= 2
    return no


def anneal(
    f: Integrand, normals: np.ndarray, levels: np.ndarray, floor: float, rng: np.random.Generator
) -> np.ndarray:
    """``[levels, count]``: for each row of ``normals``, a nearly independent estimate of the mean.

    Once the mean has fallen to ``floor``, the lower noise variances get the estimate 0.
    """
    particles = _Particles(f, normals, rng)
    estimates = np.zeros([len(levels), len(normals)])
    no, step_db = _first_level(f, normals, levels.max()), 2.0
    while particles.mean > floor:
        weights = particles.weights_at(no)
        share = _effective_share(weights)
        is_first = math.isinf(particles.no)
        if not is_first:
            # The logarithm of the share is about proportional to the square of a small step.
            stretch = math.sqrt(math.log(_SHARE) / math.log(np.clip(share, 0.01, 0.85)))
            step_db = 10 * math.log10(particles.no / no) * stretch
        if is_first or share >= _LEAST_SHARE or step_db < _LEAST_STEP_DB:
            for index in np.flatnonzero((no <= levels) & (levels < particles.no)):
                own = weights if levels[index] == no else particles.weights_at(levels[index])
                estimates[index] = particles.by_ancestor(own)
            if no == levels.min() or not share:
                break
            particles.go_to(no, weights)
        no = max(particles.no * 10 ** (-max(step_db, _LEAST_STEP_DB) / 10), levels.min())
    return estimates
