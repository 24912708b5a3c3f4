"""The layer that estimates targets."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.core import checks, limits, register, require
from sionna_afdm.core.batch import map_in_chunks, update_selected
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layer import FrameLayer
from sionna_afdm.sensing.array import array_of
from sionna_afdm.sensing.echoes import Echoes
from sionna_afdm.sensing.refinement import rounding_noise, variances
from sionna_afdm.sensing.search import Search
from sionna_afdm.sensing.thresholds import SIGNIFICANT, energy_threshold

#: The wider search looks for this many more targets, which may lie beyond the bounds.
_PLACES_BEYOND = 2
_FRAMES_SEARCHED_AGAIN = 16
#: Noise that is stronger than ``no`` by up to this factor gives no warning.
_ROUGH_NOISE = 1.5


@register
class PathEstimator(FrameLayer):
    """Estimate the gains, delays, Doppler shifts and angles of targets from a known frame.

    The estimator finds one target at a time. It takes the peak of the delay-Doppler map, fits all
    targets found so far without restricting them to the grid, subtracts their echoes, and searches
    the residual again. Close targets are fitted from several starting points. Above a threshold SNR
    the result is the maximum-likelihood estimate.

    Called ``(r, s, no) -> gains, delays, dopplers``, with ``r`` and the sent ``s`` as ``[..., T]``.
    The results are ``[..., num_paths]``, strongest first, in the units and signs of ``FixedPaths``.
    The layer has no gradient.

    With an ``antenna_spacing``, ``r`` is ``[..., rx, T]`` and ``s`` is ``[..., 1, T]``. A fourth
    result holds the angles from broadside, in radians, and the gains are those of antenna 0.

    An eager call gives a ``SimulationWarning`` if targets within the bounds do not explain ``r``.
    With a ``false_alarm_rate``, a target beyond the bounds is left out in every graph mode.

    Args:
        num_paths: The number of targets. With a ``false_alarm_rate``, the largest number to look
            for.
        max_delay: The largest delay to search, in samples. The search starts at 0.
        max_doppler: The largest Doppler shift to search, positive or negative, in subcarrier
            spacings.
        pulse: The pulse of the channel. Without one, the delays are integers.
        false_alarm_rate: The probability that noise causes a false target in a frame. The search
            ends at the first target that is too weak for this rate. The remaining entries of the
            results are 0.
        num_frames: Process this many consecutive frames together: ``[..., num_frames, T]``. Any
            antenna axis comes after the axis of the frames.
        antenna_spacing: The distance in wavelengths between the frame's receive antennas, which
            form a uniform linear array. Above 0.5, angles are ambiguous.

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
        self.antenna_spacing = array.spacing if array else None
        self._echoes = echoes = Echoes(frame, max_delay, pulse, num_frames, array)
        longest = "max_delay, with both tails of the pulse," if pulse else "max_delay"
        frame.check_delay(echoes.num_taps - 1, longest)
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
        self.false_alarm_rate = false_alarm_rate
        rate = false_alarm_rate
        if rate is not None and not 0 < checks.real("false_alarm_rate", rate) <= 0.5:
            raise ValueError(f"false_alarm_rate is {rate}. Give a probability up to 0.5.")
        self._search = Search(frame, echoes, self.max_doppler, self.num_paths, false_alarm_rate)
        self._compiled = tf.function(self._estimate, jit_compile=True, autograph=False)
        if false_alarm_rate:
            self._wide_search = self._widened()
            self._compiled_wide = tf.function(self._look_beyond, jit_compile=True, autograph=False)

    def _widened(self) -> Search:
        """A search of a region so wide that the sidelobes of any target outside it act as noise.

        In delay, sidelobes end with the pulse. At k cells in Doppler they hold ``1 / (πk)²`` of the
        echo's energy, which at ``k = √samples`` is a tenth of the energy in one sample. An array
        also covers the sines beyond ±1, where a wrong ``antenna_spacing`` can put an echo.
        """
        max_delay = self.max_delay + (self.pulse.span if self.pulse else 0)
        array = self._echoes.array._replace(wraps=True) if self._echoes.array else None
        echoes = Echoes(self.frame, max_delay, self.pulse, self.num_frames, array)
        max_doppler = self.max_doppler + echoes.cell * math.sqrt(len(echoes.time))
        max_doppler = min(max_doppler, self.frame.num_subcarriers / 2)
        count = self.num_paths + _PLACES_BEYOND
        return Search(self.frame, echoes, max_doppler, count, self.false_alarm_rate)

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
        coordinates = tf.split(positions, len(self._echoes.cells), 1)
        gains, delays, dopplers, *sines = (
            tf.gather(x, order, batch_dims=1) for x in (gains, *coordinates)
        )
        # Noise can carry the sine of a target at endfire a little beyond ±1.
        sines = [tf.clip_by_value(x, -1, 1) for x in sines]
        gains /= self._echoes.turn_to_middle(dopplers, *sines)
        return [gains, delays, dopplers, *map(tf.asin, sines)]

    def _estimate(
        self, r: tf.Tensor, s: tf.Tensor, no: tf.Tensor
    ) -> tuple[list[tf.Tensor], tf.Tensor, tf.Tensor]:
        """The targets, whether one lies beyond a bound, and the residual energy over ``no``."""

        def search(*inputs: tf.Tensor) -> tuple[list[tf.Tensor], tf.Tensor, tf.Tensor]:
            (r, s, no), factor = self._normalised(*inputs)
            fit, is_held_back = self._search(r, s, no)
            targets = self._strongest(kernels.scale(fit.gains, factor), fit.positions)
            return targets, is_held_back, fit.energy / no

        return map_in_chunks(search, (r, s, no), self._search.frames_at_once)

    def _look_beyond(
        self, inputs: list[tf.Tensor], is_selected: tf.Tensor, targets: list[tf.Tensor]
    ) -> list[tf.Tensor]:
        """``targets``, with the selected frames searched again in the wider region.

        Targets beyond the bounds are fitted and left out. A last result says which frames had one.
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
            is_kept = tf.cast(~is_beyond, self.rdtype)
            gains = kernels.scale(fit.gains, factor * is_kept)
            positions = inside * tf.tile(is_kept, [1, len(cells)])
            return [*self._strongest(gains, positions), tf.reduce_any(is_beyond, 1)]

        size = min(self._wide_search.frames_at_once, _FRAMES_SEARCHED_AGAIN)
        return update_selected(search, is_selected, [*targets, tf.zeros_like(is_selected)], size)

    def _warn_of_poor_fits(self, is_beyond: tf.Tensor, residual: tf.Tensor) -> None:
        """``residual`` is each frame's residual energy after the fit, divided by ``no``."""
        length = self._echoes.num_samples
        most = max(_ROUGH_NOISE * length, energy_threshold(1e-9, length))
        if np.any(is_beyond.numpy() | (residual.numpy() > most)):
            array_hint = f" Also check that the array has antenna_spacing={self.antenna_spacing}."
            checks.warn(
                "in some frames, targets within the bounds do not explain r down to the noise, so "
                "the results may be false or incomplete. A target may lie beyond max_delay="
                f"{self.max_delay:g} or max_doppler={self.max_doppler:g}, there may be more than "
                f"num_paths={self.num_paths}, or the noise may be stronger than no. Raise the "
                "value that is too low." + (array_hint if self._echoes.array else "")
            )

    def call(self, r: tf.Tensor, s: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Estimate."""
        batch, r = self._echoes.flatten("r", self._complex(r))
        _, s = self._echoes.flatten("s", self._complex(s), batch)
        sent, arrived = (tf.reduce_sum(kernels.abs2(x), 1) for x in (s, r))
        is_valid = tf.reduce_all((sent > 0) & tf.math.is_finite(sent + arrived))
        r = require(
            r, is_valid, "r and s must be finite, and s not all zero. Pass the sent frame as s."
        )
        inputs = [tf.stop_gradient(x) for x in (r, s, batch.variance(no))]
        targets, is_beyond, residual = self._compiled(*inputs)
        if self.false_alarm_rate:
            needs_more = is_beyond | self._search.is_unexplained(residual, 1.0)
            # In eager mode, the wider search is not compiled until a frame needs it.
            if not tf.executing_eagerly() or tf.reduce_any(needs_more):
                *targets, has_left_out = self._compiled_wide(inputs, needs_more, targets)
                is_beyond &= has_left_out
        if tf.executing_eagerly():
            self._warn_of_poor_fits(is_beyond, residual)
        elif not self.false_alarm_rate:
            checks.warn(
                "in a graph, the estimator cannot warn of a target beyond max_delay or "
                "max_doppler, and reports a false one in its place. Give a false_alarm_rate, or "
                "call it eagerly, where it is compiled too."
            )
        return tuple(batch.restore(x) for x in targets)
