"""What each path of a model with Gaussian gains delivers of a signal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.analysis.theory.averages import Sampler, Values
from sionna_afdm.analysis.theory.distances import Distances
from sionna_afdm.channel.models import fading
from sionna_afdm.channel.models.adapter import TapSource
from sionna_afdm.channel.models.path_taps import PathSet, pulse_rows
from sionna_afdm.channel.models.paths import Paths
from sionna_afdm.core import checks, trial_run
from sionna_afdm.core.given_normals import CountedNormals, GivenNormals
from sionna_afdm.frame import Frame

_ENTRIES_AT_ONCE = 2**21


class Geometry(NamedTuple):
    """The delays and the Doppler shifts of some draws, each ``[draws, P]``."""

    delays: np.ndarray
    dopplers: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Geometry":
        """These draws only."""
        return Geometry(self.delays[rows], self.dopplers[rows])


class _NoFading:
    """A generator whose normal numbers are 0, so that a model draws all but its fading gains."""

    def __init__(self, given: GivenNormals | None) -> None:
        self._given = given

    def normal(self, shape: Sequence[int]) -> tf.Tensor:
        return tf.zeros(shape)

    def uniform(self, *arguments: object) -> tf.Tensor:
        return fading.uniform(self._given, *arguments)


class Echoes:
    """A path model on a frame. ``power`` scales the model.

    Attributes:
        is_fixed: Whether all draws have the same geometry.
    """

    def __init__(self, frame: Frame, model: Paths, use_tail: bool, power: float = 1.0) -> None:
        self._frame, self._model, self._power = frame, model, power * frame.data_power
        self._num_taps = model.max_delay + 1
        self._rows = frame.rows(self._num_taps, checks.flag("use_tail", use_tail))
        self._moments = model.moments(frame)
        self.is_fixed = not model.has_random_geometry
        self._branches = self._decorrelated_antennas()

    @classmethod
    def between_frames(cls, frame: Frame, model: Paths, use_tail: bool) -> "Echoes":
        """The echoes for the analysis of ML detection, which covers fewer frames and models."""
        checks.instance("model", model, Paths, "one of the path models for this analysis")
        if not model.has_known_moments or model.doppler_rate or frame.antenna_shape:
            raise ValueError(
                "this analysis covers the library's own path models, with no drift and no antenna "
                "axes. Use mmse_ber or matched_filter_ber, which draw the taps."
            )
        if frame.phases is not None:
            raise ValueError(
                "the distance between two frames depends on their phases, which this frame changes "
                "each time. Use the frame without phases, or mmse_ber or matched_filter_ber, which "
                "do not depend on them."
            )
        source = TapSource(frame, model)
        frame.check_guard(source.num_taps - 1)
        on_frame = source.model
        assert isinstance(on_frame, Paths)
        return cls(frame, on_frame, use_tail)

    def _sample(self, count: int, given: GivenNormals | None) -> PathSet:
        frame = self._frame
        options = {"tf_rng": _NoFading(given)} if self._model.is_random else {}
        return self._model.sample(count, tf.complex128, frame, frame.num_samples, **options)

    def _decorrelated_antennas(self) -> np.ndarray:
        """The ``branches`` of ``Distances``."""
        antennas, means = self._frame.antennas, self._moments[0]
        correlation = getattr(self._model, "rx_corr", None)
        powers, axes = np.linalg.eigh(np.eye(antennas.rx) if correlation is None else correlation)
        wave = np.ones(antennas.rx)
        if correlation is not None and means.any():
            with trial_run():
                line_of_sight = np.sum(self._sample(1, None).gains, -1) / means.sum()
            wave = line_of_sight.reshape(antennas)[:, 0]
        return np.transpose([np.maximum(powers, 0), abs(wave @ axes.conj()) ** 2])

    def geometry(self, count: int, given: GivenNormals | None = None) -> Geometry:
        """Draw the delays and Doppler shifts of ``count`` channels."""
        paths = self._sample(count, given)
        shape = (count, 1, paths.gains.shape[-1])
        return Geometry(*(np.broadcast_to(x, shape)[:, 0] for x in (paths.delays, paths.dopplers)))

    def samples(self, data: np.ndarray) -> np.ndarray:
        """The samples ``[K, T]`` of the data symbols ``[K, data symbols]``, without any pilots."""
        frame = self._frame
        symbols = np.zeros([len(data), frame.num_subcarriers], complex)
        symbols[:, frame.data_indices] = data
        s = frame.transform.modulate(tf.cast(symbols, frame.transform.widest_type))
        return np.asarray(frame.add_guard(s), complex) * self._power**0.5

    def __call__(self, geometry: Geometry, samples: np.ndarray) -> np.ndarray:
        """``[draws, K, P, rows]``: what each unit path delivers of samples ``[draws, K, T]``.

        The first axis of either may be 1.
        """
        frame, lags = self._frame, np.arange(self._num_taps)[:, None]
        padded = np.pad(samples, [(0, 0), (0, 0), (0, self._num_taps)])
        delayed = padded[..., self._rows - lags]  # Negative indices reach the zeros at the end.
        pulses = np.asarray(pulse_rows(geometry.delays, self._model.pulse, self._num_taps), complex)
        time = (self._rows - frame.prefix_length) / frame.num_subcarriers
        phasors = np.exp(-2j * np.pi * geometry.dopplers[..., None] * time)
        return pulses[:, None] @ np.ascontiguousarray(delayed) * phasors[:, None]

    def distances(self, phi: np.ndarray) -> Distances:
        """The distribution of the received energy, for all echoes ``[..., P, rows]`` in a row."""
        return Distances(phi.reshape(-1, *phi.shape[-2:]), self._moments, self._branches)

    def at_once(self, num_signals: int = 1) -> int:
        """How many draws fit into the memory, with so many signals each."""
        entries = num_signals * len(self._rows) * (len(self._moments[0]) + self._num_taps)
        return max(_ENTRIES_AT_ONCE // entries, 1)

    def sampler(self, values: Values, num_signals: int = 1, num_others: int = 0) -> Sampler:
        """For ``values`` that draw a geometry, and ``num_others`` more random numbers."""
        counted = CountedNormals(1)
        self._sample(1, counted)
        return Sampler(values, self.at_once(num_signals), counted.num_used + num_others)
