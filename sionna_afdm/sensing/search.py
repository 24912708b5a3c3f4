"""Finds targets one after another, fits them jointly, and drops those that become needless."""

import functools
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.core import limits, loop
from sionna_afdm.core.batch import update_selected
from sionna_afdm.frame import Frame
from sionna_afdm.sensing.echoes import Echoes
from sionna_afdm.sensing.grid import OVERSAMPLING, Grid
from sionna_afdm.sensing.pruning import pruned
from sionna_afdm.sensing.refinement import Fit, Observation, refine
from sionna_afdm.sensing.survey import Survey
from sionna_afdm.sensing.thresholds import SIGNIFICANT, energy_threshold, noise_energy

#: Two targets that were fitted as one leave a peak within this many cells of the fitted target.
_NEAR = 2.5
#: That peak holds a share of the energy that a fit of both targets removes. The share is seldom
#: less than this.
_SHARE_IN_PEAK = 0.4
#: The peak of a lone target holds a larger share. It loses only what falls between the points of
#: the grid.
_SHARE_IN_LONE_PEAK = 0.7
#: A peak that is weaker than this share of the highest peak is left for a later step of the search.
_SHARE_OF_HIGHEST = 0.1
#: Peaks of noise seldom reach this share of the detection threshold.
_SHARE_OF_THRESHOLD = 0.6
#: A starting point beside a target lies this many cells from the target.
_SIDE_STEP = 0.5
#: The probability that a residual of pure noise is mistaken for more than noise.
_RESIDUAL_RATE = 1e-4
_ENTRIES_AT_ONCE = 2**21
_ENTRIES_IN_A_FIT = 2**13
_GRID_WITH_ANGLES = limits.SEARCH._replace(
    fix="Use fewer antennas or frames, or a smaller max_delay or max_doppler."
)


class _State(NamedTuple):
    """The search after ``num_found`` targets. ``kept`` is the last fit whose target stood out."""

    num_found: tf.Tensor
    fit: Fit
    kept: Fit
    was_held: tf.Tensor
    goes_on: tf.Tensor


class Search:
    """The search for up to ``num_paths`` targets in one region. See ``PathEstimator``.

    With a ``survey``, the fine grid still ends at ``max_doppler``, but a target may have any
    Doppler shift.

    Attributes:
        bounds: The lower and the upper bounds of ``Fit.positions``.
        frames_at_once: How many frames a call should get, to bound the memory.
    """

    def __init__(
        self,
        frame: Frame,
        echoes: Echoes,
        max_doppler: float,
        num_paths: int,
        false_alarm_rate: float,
        survey: Survey | None = None,
    ) -> None:
        self._frame, self._echoes, self._max_doppler = frame, echoes, max_doppler
        self._num_paths, self._false_alarm_rate = num_paths, false_alarm_rate
        self._survey, array = survey, echoes.array
        self._frames_in_a_fit = max(_ENTRIES_IN_A_FIT // (num_paths * echoes.num_samples), 1)
        fastest = frame.num_subcarriers / 2 if survey else max_doppler
        highest = [echoes.max_delay, fastest] + ([array.bound] if array else [])
        lowest = [0.0] + [-x for x in highest[1:]]
        self.bounds = np.repeat(lowest, num_paths), np.repeat(highest, num_paths)
        delays, dopplers, fft_size = echoes.grid(max_doppler, OVERSAMPLING)
        spectra = echoes.num_antennas * echoes.num_taps * fft_size
        per_frame = max(spectra, 16 * num_paths * echoes.num_samples)
        if array:
            beams = len(array.beams(OVERSAMPLING))
            points = beams * len(dopplers) * max(len(delays), echoes.num_taps)
            per_frame = max(per_frame, _GRID_WITH_ANGLES.check("the search grid's size", points))
        self.frames_at_once = max(_ENTRIES_AT_ONCE // per_frame, 1)

    def noise_level(self, fit: Fit, no: tf.Tensor) -> tf.Tensor:
        """``no``, plus the power of any echoes left in the residual, which act as noise.

        An array gathers an echo in one direction, so the direction with the most energy counts.
        """
        length = len(self._echoes.time)
        energy = fit.energy
        rate = _RESIDUAL_RATE
        if array := self._echoes.array:
            energy = array.strongest_beam(fit.residual, OVERSAMPLING)
            rate /= len(array.beams(OVERSAMPLING))
        echo_power = (energy - no * length) / (length - self._frame.guard_length)
        return tf.where(energy > no * energy_threshold(rate, length), no + echo_power, no)

    def _is_at_bound(self, fit: Fit, cells: float = 0) -> tf.Tensor:
        """``[B, C P]``: whether a position is within ``cells`` of a bound other than delay 0."""
        margin = cells * np.repeat(self._echoes.cells, self._num_paths)
        return tf.abs(fit.positions) >= self.bounds[1] - margin

    def _is_held_back(self, fit: Fit, no: tf.Tensor) -> tf.Tensor:
        """Whether a step beyond a bound would remove more energy than noise can account for."""
        removed = tf.math.divide_no_nan(fit.slope**2, tf.linalg.diag_part(fit.curvature))
        is_large = tf.cast(removed, no.dtype) > SIGNIFICANT * self.noise_level(fit, no)[:, None]
        return tf.reduce_any(self._is_at_bound(fit) & is_large, 1)

    def _distances(self, fit: Fit, count: tf.Tensor, points: list[tf.Tensor]) -> tf.Tensor:
        """``[B, P, G]``: from the targets to G points, in cells.

        The coordinates in ``points`` broadcast to ``[B, 1]`` and then an axis for each of them.
        Only the first ``count`` entries hold targets, and the others get an infinite distance.
        Without a pulse, so do the points at a different delay.
        """
        new_axes = (..., *[None] * len(points))
        targets = self._echoes.nearest([x[new_axes] for x in fit.coordinates()], to=points)
        offsets = [point - target for point, target in zip(points, targets, strict=True)]
        squares = [(x / cell) ** 2 for x, cell in zip(offsets, self._echoes.cells, strict=True)]
        distances = tf.sqrt(sum(squares[1:], squares[0]))
        is_far = (tf.range(self._num_paths) >= count)[new_axes]
        if not self._echoes.pulse:
            is_far |= tf.not_equal(offsets[0], 0)
        distances = tf.where(is_far, tf.constant(np.inf, distances.dtype), distances)
        return tf.reshape(distances, [-1, self._num_paths, math.prod(distances.shape[2:])])

    def _moved(self, positions: tf.Tensor, place: tf.Tensor, point: tf.Tensor) -> tf.Tensor:
        """``positions``, with the target in each frame's ``place`` at ``point [B, C]``."""
        is_moved = tf.equal(tf.tile(tf.range(self._num_paths), point.shape[1:]), place[..., None])
        return tf.where(is_moved, tf.repeat(point, self._num_paths, 1), positions)

    def _starts(
        self, grid: Grid, fit: Fit, count: tf.Tensor, least: tf.Tensor
    ) -> list[tuple[tf.Tensor, tf.Tensor]]:
        """Starting positions for ``count + 1`` targets, each with the frames that should try it.

        The first start has the new target at the peak of the residual. But close targets are first
        fitted as one, and they leave a peak that lies beside all of them. From there the fit can
        end in a local minimum. So a peak near the targets found so far gives further starts.
        """
        powers = grid.powers(fit.residual)
        highest = tf.reduce_max(powers, 1)
        peak = grid.peak(powers)
        if self._survey:
            far_power, far_peak = self._survey.peak(fit.residual, grid.delayed)
            peak = tf.where((far_power > highest)[:, None], far_peak, peak)
            highest = tf.maximum(highest, far_power)
        at_peak = self._moved(fit.positions, count, peak)
        starts = [(at_peak, highest >= _SHARE_IN_LONE_PEAK * least)]
        if self._num_paths == 1:
            return starts
        is_near = tf.reduce_any(self._distances(fit, count, grid.coordinates) < _NEAR, 1)
        powers *= tf.cast(is_near, powers.dtype)
        least = tf.maximum(least, SIGNIFICANT * fit.energy / fit.residual.shape[1])
        needed = tf.maximum(_SHARE_IN_PEAK * least, _SHARE_OF_HIGHEST * highest)
        is_strong = tf.reduce_max(powers, 1) > needed
        nearby = self._starts_around(grid.peak(powers), fit, count)
        starts += [(positions, is_close & is_strong) for positions, is_close in nearby]
        if self._num_paths > 2:
            positions, has_neighbour = self._split_strongest(fit, count)
            starts.append((positions, has_neighbour & (highest > _SHARE_IN_PEAK * least)))
        return starts

    def _split_strongest(self, fit: Fit, count: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """A start with the strongest target split in two, and the frames where it has a neighbour.

        Too few targets can imitate a row of echoes so well that the residual has no peak near the
        missing one. The split is along that row.
        """
        place = tf.argmax(tf.abs(fit.gains), 1, tf.int32)
        strongest = tf.gather(tf.stack(fit.coordinates(), 2), place, batch_dims=1)
        _, (_, neighbour), (_, gap) = self._nearest_two(strongest, fit, count)
        step = _SIDE_STEP * tf.math.divide_no_nan(neighbour - strongest, gap[:, None])
        moved = self._moved(fit.positions, place, strongest - step)
        return self._moved(moved, count, strongest + step), gap < _NEAR

    def _nearest_two(
        self, point: tf.Tensor, fit: Fit, count: tf.Tensor
    ) -> tuple[list[tf.Tensor], list[tf.Tensor], list[tf.Tensor]]:
        """The places, positions and distances of the two targets nearest ``point [B, C]``."""
        coordinates = tf.split(point, point.shape[1], 1)
        new_axes = (..., *[None] * len(coordinates))
        distances = self._distances(fit, count, [x[new_axes] for x in coordinates])[..., 0]
        places = tf.unstack(tf.argsort(distances)[:, :2], axis=1)
        positions = tf.stack(self._echoes.nearest(fit.coordinates(), to=coordinates), 2)
        targets = [tf.gather(positions, place, batch_dims=1) for place in places]
        return places, targets, [tf.gather(distances, place, batch_dims=1) for place in places]

    def _starts_around(
        self, peak: tf.Tensor, fit: Fit, count: tf.Tensor
    ) -> list[tuple[tf.Tensor, tf.Tensor]]:
        """Starts around the two targets nearest ``peak [B, C]``, and the frames where each applies.

        A start applies if its targets are close to the peak. The new target is placed on either
        side of each target, or between the two. It may also be placed on one side of one target,
        with the other target moved to the opposite side.
        """
        places, targets, gaps = self._nearest_two(peak, fit, count)
        has_three = self._num_paths > 2
        is_pair = gaps[1] < 2 * _NEAR
        between = self._moved(fit.positions, count, (targets[0] + targets[1]) / 2)
        starts = [(between, is_pair)] if has_three else []
        for i in range(2 if has_three else 1):
            step = _SIDE_STEP * tf.math.divide_no_nan(peak - targets[i], gaps[i][:, None])
            before, behind = targets[i] + step, targets[i] - step
            sides = [self._moved(fit.positions, count, point) for point in (before, behind)]
            starts += [(positions, gaps[i] < 2 * _NEAR) for positions in sides]
            if has_three:
                starts.append((self._moved(sides[0], places[1 - i], behind), is_pair))
        return starts

    def _refined(
        self,
        observation: Observation,
        start: tuple[tf.Tensor, tf.Tensor],
        is_used: tf.Tensor,
        is_selected: tf.Tensor,
        current: Fit,
    ) -> Fit:
        """``current``, with the result of ``refine`` in the frames where ``is_selected [B]``."""

        def fit_rows(rows: tf.Tensor) -> Fit:
            inputs = observation, start, is_used
            seen, first, used = tf.nest.map_structure(lambda x: tf.gather(x, rows), inputs)
            return refine(self._echoes, seen, first, used, self.bounds)

        return Fit(*update_selected(fit_rows, is_selected, current, self._frames_in_a_fit))

    def _with_one_more(
        self,
        observation: Observation,
        grid: Grid,
        fit: Fit,
        count: tf.Tensor,
        goes_on: tf.Tensor,
        least: tf.Tensor,
    ) -> Fit:
        """The best fit of ``count + 1`` targets, in the frames whose search ``goes_on``.

        A frame stays as it is if no new target can remove the energy ``least``.
        """
        candidates = self._starts(grid, fit, count, least)
        starts, is_worthwhile = map(tf.stack, zip(*candidates, strict=True))
        is_used = tf.broadcast_to(tf.range(self._num_paths) <= count, tf.shape(fit.gains))

        def try_start(index: tf.Tensor, best: Fit) -> tuple[tf.Tensor, Fit]:
            start = fit.gains, tf.clip_by_value(starts[index], *self.bounds)
            is_tried = goes_on & is_worthwhile[index]
            tried = self._refined(observation, start, is_used, is_tried, best)
            # Noise must not split one target into two whose large gains nearly cancel.
            variance = tried.energy / self._echoes.num_samples
            is_clear = fit.energy - tried.energy > SIGNIFICANT * variance
            is_better = tf.equal(index, 0) | (is_clear & (tried.energy < best.energy))
            return index + 1, best.replaced(is_better, tried)

        return loop(try_start, (tf.constant(0), fit), starts.shape[0])[1]

    def __call__(self, r: tf.Tensor, s: tf.Tensor, no: tf.Tensor) -> tuple[Fit, tf.Tensor]:
        """For r and s of unit power: the fit, and whether a bound holds one of its targets back."""
        grid = Grid(self._echoes, self._max_doppler, s)
        threshold = grid.threshold(self._false_alarm_rate, self._frame.num_subcarriers)
        observation = Observation(r, grid.delayed, no * noise_energy(r.shape[1]))
        # If ``no`` is too low, this keeps the search from filling all its places with noise.
        least_share = _SHARE_OF_THRESHOLD * threshold / r.shape[1]
        least_share = tf.minimum(least_share, 0.5 / self._num_paths)

        def add(state: _State) -> tuple[_State]:
            count, fit, kept, was_held, goes_on = state
            least = tf.maximum(threshold * no, least_share * fit.energy)
            more = self._with_one_more(observation, grid, fit, count, goes_on, least)
            removed = fit.energy - more.energy
            goes_on &= removed > least
            # Targets that are still to be found raise the noise level. So the search goes on past a
            # target that fails this test, and keeps that target if a later one passes.
            stands_out = goes_on & (removed > threshold * self.noise_level(more, no))
            was_held |= goes_on & self._is_held_back(more, no)
            return (_State(count + 1, more, kept.replaced(stands_out, more), was_held, goes_on),)

        empty = Fit.empty(r, self._num_paths, len(self._echoes.cells))
        first = _State(tf.constant(0), empty, empty, was_held=no < 0, goes_on=no >= 0)
        (end,) = loop(add, (first,), self._num_paths, lambda state: tf.reduce_any(state.goes_on))
        kept = end.kept
        if self._num_paths > 1:
            refit = functools.partial(self._refined, observation)
            kept = pruned(self._echoes, refit, kept, threshold * self.noise_level(kept, no))
        if self._survey:  # No wider search follows, so a fit that ended early is completed.
            is_rough = kept.energy > observation.noise_energy
            final = observation._replace(noise_energy=kept.energy)
            start = kept.gains, kept.positions
            kept = self._refined(final, start, tf.not_equal(kept.gains, 0), is_rough, kept)
        # Two targets just inside a bound can look like one target beyond it, so earlier fits count
        # too.
        is_held = end.was_held & tf.reduce_any(self._is_at_bound(kept, cells=0.5), 1)
        # A sine that has wrapped around returns to the period about 0.
        positions = tf.concat(self._echoes.nearest(kept.coordinates(), to=[0, 0, 0]), 1)
        return kept._replace(positions=positions), is_held
