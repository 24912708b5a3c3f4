"""The layer that estimates targets."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.core import as_tensor, checks, limits, register, require
from sionna_afdm.core.batch import map_in_chunks, update_selected
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layer import FrameLayer
from sionna_afdm.sensing.array import array_of, check_unambiguous
from sionna_afdm.sensing.echoes import Echoes
from sionna_afdm.sensing.refinement import Fit, rounding_noise, variances
from sionna_afdm.sensing.search import Search
from sionna_afdm.sensing.survey import Survey
from sionna_afdm.sensing.thresholds import (
    NEEDLESS_SEARCH_RATE,
    SIGNIFICANT,
    energy_threshold,
    noise_energy,
)

_USUAL_FALSE_ALARM_RATE = 1e-6
#: The wider search looks for this many more targets, which may lie beyond the bounds.
_PLACES_BEYOND = 6
#: Its fine grid reaches this many cells beyond the bounds.
_MARGIN = 2
_FRAMES_SEARCHED_AGAIN = 4


@register
class PathEstimator(FrameLayer):
    """Estimate the gains, delays, Doppler shifts and angles of targets from a known frame.

    The estimator finds one target at a time. It takes the peak of the delay-Doppler map, fits all
    targets found so far without restricting them to the grid, subtracts their echoes, and searches
    the residual again. Close targets are fitted from several starting points, and a target that
    later ones make needless is dropped. Above a threshold SNR the result is the maximum-likelihood
    estimate.

    Called ``(r, s, no) -> gains, delays, dopplers``, with ``r`` and the sent ``s`` as ``[..., T]``.
    The results are ``[..., num_paths]``, strongest first, in the units and signs of ``FixedPaths``.
    They hold only the targets that stand out from the noise, and the remaining entries are 0. The
    layer has no gradient.

    With an ``antenna_spacing``, ``r`` is ``[..., rx, T]`` and ``s`` is ``[..., 1, T]``. A fourth
    result holds the angles from broadside, in radians, and the gains are those of antenna 0.

    A frame that holds further echoes is searched again, over all delays within the guard and all
    Doppler shifts. Targets beyond the bounds are then subtracted, and left out of the results.

    Args:
        num_paths: The largest number of targets to report.
        max_delay: The largest delay to search, in samples. The search starts at 0.
        max_doppler: The largest Doppler shift to search, positive or negative, in subcarrier
            spacings.
        pulse: The pulse of the channel. Without one, the delays are integers.
        false_alarm_rate: The probability that noise causes a false target in a frame. The default
            is 1e-6. A higher rate finds weaker targets.
        num_frames: Process this many consecutive frames together: ``[..., num_frames, T]``. Any
            antenna axis comes after the axis of the frames.
        antenna_spacing: The distance in wavelengths between the frame's receive antennas, which
            form a uniform linear array. It is at most 0.5, as angles are otherwise ambiguous.

    >>> frame, pulse = afdm.Frame(afdm.AFDM(64, max_doppler=1), "zp", 16), afdm.RaisedCosine(0.5, 4)
    >>> s = afdm.Link(frame, afdm.FixedPaths([1], [0], [0])).transmitter(np.arange(128) % 7 > 3)
    >>> r, _ = afdm.DoublySelectiveChannel(frame, afdm.FixedPaths([1], [2.3], [0.4], pulse))(s)
    >>> estimator = PathEstimator(frame, 1, max_delay=8, max_doppler=1, pulse=pulse)
    >>> np.round(estimator(r, s, 1e-4)[1:], 3).ravel()
    array([2.3, 0.4], dtype=float32)
    """

    def __init__(
        self,
        frame: Frame,
        num_paths: int,
        *,
        max_delay: float,
        max_doppler: float,
        pulse: RaisedCosine | None = None,
        false_alarm_rate: float | None = None,
        num_frames: int | None = None,
        antenna_spacing: float | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, precision, **kwargs)
        array = array_of(frame, antenna_spacing)
        if array:
            check_unambiguous(array)
        self.antenna_spacing = array.spacing if array else None
        self._echoes = echoes = Echoes(frame, max_delay, pulse, num_frames, array)
        longest = "max_delay, with both tails of the pulse," if pulse else "max_delay"
        frame.check_guard(echoes.num_taps - 1, longest)
        echoes.check_doppler(max_doppler)
        self.max_delay, self.max_doppler = echoes.max_delay, float(max_doppler)
        self.pulse, self.num_frames = pulse, num_frames
        self.num_paths = checks.bounded("num_paths", num_paths, limits.TARGETS)
        doppler_cells = math.floor(2 * self.max_doppler / echoes.cell) + 1
        cells = (math.floor(self.max_delay) + 1) * doppler_cells
        cells *= array.most_targets if array else 1
        most = min(cells, max(frame.num_subcarriers * (num_frames or 1) // 2, 1))
        if self.num_paths > most:
            raise ValueError(
                f"num_paths is {num_paths}, but the frame can identify at most {most} within these "
                "bounds. Use fewer paths, wider bounds or more frames."
            )
        rate = _USUAL_FALSE_ALARM_RATE if false_alarm_rate is None else false_alarm_rate
        self.false_alarm_rate = rate = checks.real("false_alarm_rate", rate)
        if not 0 < rate <= 0.5:
            raise ValueError(f"false_alarm_rate is {rate}. Give a probability up to 0.5.")
        self._search = Search(frame, echoes, self.max_doppler, self.num_paths, rate)
        self._survey = Survey(self._all_echoes(), frame.num_subcarriers)
        self._wide_search = self._widened()
        self._compiled = tf.function(self._estimate, jit_compile=True, autograph=False)
        self._compiled_wide = tf.function(self._look_beyond, jit_compile=True, autograph=False)

    def _all_echoes(self) -> Echoes:
        """The echoes from all delays within the guard, or from as many as the memory allows.

        In delay, sidelobes end with the pulse. An array also covers the sines beyond ±1, where a
        wrong ``antenna_spacing`` can put an echo.
        """
        echoes = self._echoes
        wanted = max(self.frame.guard_length - self.max_delay, _MARGIN)
        wanted = max(wanted, self.pulse.span) if self.pulse else wanted
        spare_taps = limits.ECHOES.most // echoes.num_samples - echoes.num_taps
        max_delay = self.max_delay + min(wanted, spare_taps)
        array = echoes.array._replace(wraps=True) if echoes.array else None
        return Echoes(self.frame, max_delay, self.pulse, self.num_frames, array)

    def _widened(self) -> Search:
        """The search for more targets than ``num_paths``, within the bounds and beyond them."""
        echoes, n = self._survey.echoes, self.frame.num_subcarriers
        max_doppler = min(self.max_doppler + _MARGIN * echoes.cell, n / 2)
        count = self.num_paths + min(_PLACES_BEYOND, len(echoes.time) // 8)
        return Search(self.frame, echoes, max_doppler, count, self.false_alarm_rate, self._survey)

    def _normalised(
        self, r: tf.Tensor, s: tf.Tensor, no: tf.Tensor
    ) -> tuple[list[tf.Tensor], tf.Tensor]:
        """The inputs with r and s at unit power, and the factor ``[B, 1]`` that restores a gain."""
        r_size, s_size = (
            tf.sqrt(tf.reduce_mean(kernels.abs2(x), 1, True) + kernels.tiny(self.rdtype))
            for x in (r, s)
        )
        no = tf.maximum(no / r_size[:, 0] ** 2, rounding_noise(r))
        return [kernels.scale(r, 1 / r_size), kernels.scale(s, 1 / s_size), no], r_size / s_size

    def _strongest(self, gains: tf.Tensor, positions: tf.Tensor) -> list[tf.Tensor]:
        """The first ``num_paths`` targets as the layer returns them, strongest first."""
        order = tf.argsort(tf.abs(gains), direction="DESCENDING")[:, : self.num_paths]
        is_target = tf.cast(tf.not_equal(gains, 0), self.rdtype)
        coordinates = [is_target * x for x in tf.split(positions, len(self._echoes.cells), 1)]
        gains, delays, dopplers, *sines = (
            tf.gather(x, order, batch_dims=1) for x in (gains, *coordinates)
        )
        # Noise can carry the sine of a target at endfire a little beyond ±1.
        sines = [tf.clip_by_value(x, -1, 1) for x in sines]
        gains /= self._echoes.turn_to_middle(dopplers, *sines)
        return [gains, delays, dopplers, *map(tf.asin, sines)]

    def _leaves_echoes(self, fit: Fit, s: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """``[B]``: whether the residual holds more than noise.

        The residual's energy does not reveal a weak echo, of which an even weaker target may be a
        sidelobe. So a frame with such a target is surveyed.
        """
        length = self._echoes.num_samples
        is_unexplained = fit.energy > no * noise_energy(length)
        least_noise = no * energy_threshold(1 - NEEDLESS_SEARCH_RATE, length)
        energies = kernels.abs2(fit.gains) * length
        is_weak = (energies > 0) & (energies < (fit.energy - least_noise)[:, None])

        def has_peak(rows: tf.Tensor) -> list[tf.Tensor]:
            delayed = self._survey.echoes.delayed(tf.gather(s, rows))
            energy, _ = self._survey.peak(tf.gather(fit.residual, rows), delayed)
            return [energy > tf.gather(no, rows) * self._survey.threshold(NEEDLESS_SEARCH_RATE)]

        is_surveyed = tf.reduce_any(is_weak, 1) & ~is_unexplained
        return update_selected(has_peak, is_surveyed, [is_unexplained], 1)[0]

    def _estimate(
        self, r: tf.Tensor, s: tf.Tensor, no: tf.Tensor
    ) -> tuple[list[tf.Tensor], tf.Tensor]:
        """The targets within the bounds, and the frames that need the wider search."""

        def search(*inputs: tf.Tensor) -> tuple[list[tf.Tensor], tf.Tensor]:
            (r, s, no), factor = self._normalised(*inputs)
            fit, is_held_back = self._search(r, s, no)
            targets = self._strongest(kernels.scale(fit.gains, factor), fit.positions)
            return targets, is_held_back | self._leaves_echoes(fit, s, no)

        return map_in_chunks(search, (r, s, no), self._search.frames_at_once)

    def _look_beyond(
        self, inputs: list[tf.Tensor], is_selected: tf.Tensor, targets: list[tf.Tensor]
    ) -> list[tf.Tensor]:
        """``targets``, with the selected frames searched again in the wider region.

        Targets beyond the bounds are fitted and left out.
        """

        def search(rows: tf.Tensor) -> list[tf.Tensor]:
            (r, s, no), factor = self._normalised(*(tf.gather(x, rows) for x in inputs))
            fit, _ = self._wide_search(r, s, no)
            count = fit.gains.shape[1]
            cells = self._echoes.cells
            highest = np.repeat([self.max_delay, self.max_doppler, 1][: len(cells)], count)
            inside = tf.clip_by_value(fit.positions, -highest, highest)
            # The estimation error can move a target that lies on a bound a little beyond the bound.
            noise = self._wide_search.noise_level(fit, no)
            errors = tf.sqrt(2 * SIGNIFICANT * variances(fit, noise))
            allowed = tf.minimum(errors, 0.5 * np.repeat(cells, count))
            is_outside = tf.abs(fit.positions - inside) > allowed
            is_beyond = tf.reduce_any(tf.reshape(is_outside, [-1, len(cells), count]), 1)
            gains = kernels.scale(fit.gains, factor * tf.cast(~is_beyond, self.rdtype))
            return self._strongest(gains, inside)

        size = min(self._wide_search.frames_at_once, _FRAMES_SEARCHED_AGAIN)
        return update_selected(search, is_selected, targets, size)

    def call(self, r: tf.Tensor, s: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Estimate."""
        batch, r = self._echoes.flatten("r", self._complex(r))
        _, s = self._echoes.flatten("s", self._complex(s), batch)
        sent, arrived = (tf.reduce_sum(kernels.abs2(x), 1) for x in (s, r))
        is_valid = tf.reduce_all((sent > 0) & tf.math.is_finite(sent + arrived))
        r = require(
            r, is_valid, "r and s must be finite, and s not all zero. Pass the sent frame as s."
        )
        no = batch.variance(no if tf.is_tensor(no) else as_tensor(no, self.rdtype))
        inputs = [tf.stop_gradient(x) for x in (r, s, no)]
        found, needs_more = self._compiled(*inputs)
        # Outside XLA, the wider search is not compiled until a frame needs it.
        targets = tf.cond(
            tf.reduce_any(needs_more),
            lambda: self._compiled_wide(inputs, needs_more, found),
            lambda: found,
        )
        return tuple(batch.restore(x) for x in targets)
