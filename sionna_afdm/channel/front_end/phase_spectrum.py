"""The statistics of an oscillator's phase, and a phase that runs on without end.

Phases are in turns, and frequencies in cycles per sample.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import integrate

from sionna_afdm.channel.keyed_rng import KeyedRng
from sionna_afdm.core import Size

#: The spectrum is integrated over these frequencies.
_GRID = np.geomspace(2.0**-38, 0.5, 2**14)
#: The steps of the phase are drawn over this many times the signal, to resolve slow noise too.
_SIGNALS_A_PERIOD = 4
#: Between transmissions, the phase is a sum of sinusoids, one for each of these bands.
_BAND_EDGES = 2.0 ** np.arange(-36, -0.9, 0.25)
#: A stream's phase is drawn in pieces, each of at least so many periods of the mask's first offset.
_PERIODS_A_PIECE, _SHORTEST_PIECE, _LONGEST_PIECE = 8, 2**12, 2**20


class PhaseSpectrum(NamedTuple):
    """The phase noise of a ``linewidth`` or of a ``mask``, at the sample ``rate`` in Hz."""

    linewidth: float | None
    mask: np.ndarray | None
    rate: float

    @property
    def step_variance(self) -> float:
        """For a linewidth, the variance of the phase's step from one sample to the next."""
        return (self.linewidth or 0) / (2 * math.pi * self.rate)

    def _density(self) -> np.ndarray:
        """The phase's two-sided spectrum on the grid."""
        if self.mask is None:
            return self.step_variance / (2 * np.pi * _GRID) ** 2
        offsets, levels_db = self.mask.T
        levels = 10 ** (np.interp(np.log(_GRID * self.rate), np.log(offsets), levels_db) / 10)
        return levels * self.rate / (2 * np.pi) ** 2

    def _below(self, frequencies: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """The integral of the weighted spectrum from 0 to each frequency, which may be negative."""
        totals = integrate.cumulative_trapezoid(self._density() * weights, _GRID, initial=0)
        return np.sign(frequencies) * np.interp(abs(frequencies), _GRID, totals)

    def by_bin(self, size: int, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """The weighted power that falls into each bin of an FFT."""
        powers = np.diff(self._below((np.arange(size // 2 + 2) - 0.5) / size, weights))
        powers[-1] *= 2  # The last bin holds both ends of the band.
        return np.concatenate([powers, powers[-2:0:-1]])

    def of_steps(self, length: int) -> np.ndarray:
        """The variance of the phase's steps in each bin of an FFT, for ``length`` samples."""
        size = 2 ** math.ceil(math.log2(_SIGNALS_A_PERIOD * length))
        if self.mask is None:
            return np.full(size, self.step_variance / size)
        return self.by_bin(size, (2 * np.sin(np.pi * _GRID)) ** 2)

    def bridge(self, length: int) -> np.ndarray:
        """``[length]``: the expected share of the phase's whole change that each sample has."""
        covariances = np.fft.fft(self.of_steps(length)).real[:length]
        growth = 2 * np.cumsum(covariances) - covariances[0]
        variances = np.concatenate([[0], np.cumsum(growth[:-1])])
        return (variances + variances[-1] - variances[::-1]) / (2 * variances[-1] or 1)

    def at(self, times: tf.Tensor, count: Size, rng: KeyedRng) -> tf.Tensor:
        """``[count, times]``: the phases of oscillators that were at 0 at time 0."""
        edges = _BAND_EDGES
        powers = np.diff(self._below(edges))
        angles = 2 * np.pi * np.sqrt(edges[1:] * edges[:-1])[:, None] * times
        deviations = np.sqrt(2 * powers)[:, None]
        waves = tf.concat([deviations * (tf.cos(angles) - 1), deviations * tf.sin(angles)], 0)
        return tf.cast(rng.normal([count, waves.shape[0]]), tf.float64) @ waves

    def piece_length(self) -> int:
        """The number of samples in a piece of an ``EndlessPhase``."""
        if self.mask is None:
            return _SHORTEST_PIECE
        wanted = _PERIODS_A_PIECE * self.rate / self.mask[0, 0]
        return 2 ** math.ceil(math.log2(np.clip(wanted, _SHORTEST_PIECE, _LONGEST_PIECE)))


class EndlessPhase:
    """The phases of ``count`` oscillators, which are read forwards in time.

    They are drawn in pieces of a fixed length, so they do not depend on how they are read.
    """

    def __init__(self, spectrum: PhaseSpectrum, count: int, seed: int) -> None:
        self._spectrum, self._count, self._seed = spectrum, count, seed
        self._length = spectrum.piece_length()
        self._index, self._piece = -1, np.zeros((count, 1))
        if spectrum.mask is not None:
            self._deviations = np.sqrt(spectrum.by_bin(2 * self._length))

    def _normals(self, index: int, length: int) -> np.ndarray:
        return np.random.default_rng([self._seed, index]).normal(size=(self._count, length))

    def _segment(self, index: int) -> np.ndarray:
        """Noise of the mask's spectrum over two pieces. The windows' powers add up to 1."""
        size = 2 * self._length
        noise = np.fft.fft(self._normals(index, 2 * size).view(complex) * self._deviations).real
        return noise * np.sin(np.pi * (np.arange(size) + 0.5) / size)

    def _draw(self, index: int) -> np.ndarray:
        length = self._length
        if self._spectrum.mask is not None:
            return self._segment(index)[:, length:] + self._segment(index + 1)[:, :length]
        steps = self._normals(index, length) * self._spectrum.step_variance**0.5
        steps[:, 0] *= math.sqrt(1 + (index - self._index - 1) * length)  # Any skipped pieces.
        return self._piece[:, -1:] % 1 + np.cumsum(steps, 1)

    def read(self, samples: range) -> np.ndarray:
        """``[count, samples]``."""
        parts, length = [], self._length
        for index in range(samples.start // length, samples[-1] // length + 1):
            if index != self._index:
                self._piece, self._index = self._draw(index), index
            first = index * length
            parts.append(self._piece[:, max(samples.start - first, 0) : samples.stop - first])
        return np.concatenate(parts, 1)
