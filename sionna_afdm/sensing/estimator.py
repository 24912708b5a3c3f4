"""Finds targets one after another, and fits them all together after each."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.core import checks, limits
from sionna_afdm.core.batch import map_in_chunks
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.runtime import require
from sionna_afdm.core.tensors import loop
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layer import FrameLayer
from sionna_afdm.saving import register
from sionna_afdm.sensing.echoes import Echoes, real_view
from sionna_afdm.sensing.refinement import refine

_OVERSAMPLING, _ENTRIES_AT_ONCE = 4, 2**21


@register
class PathEstimator(FrameLayer):
    """The gains, delays and Doppler shifts of targets, from a frame whose samples are known.

    It takes the peak of the delay-Doppler map, fits all targets so far off the grid, cancels them,
    and looks again. Above a threshold SNR that is the maximum-likelihood estimate.

    Called ``(r, s, no) -> gains, delays, dopplers``, with ``r`` and the sent ``s`` as ``[..., T]``.
    The results are ``[..., num_paths]``, strongest first, in the units and signs of ``FixedPaths``.
    It has no gradient.

    Args:
        frame: The frame.
        num_paths: The number of targets. With a ``false_alarm_rate``, the most to look for.
        max_delay: In samples. The search starts at 0.
        max_doppler: In subcarrier spacings, to both sides.
        pulse: The pulse of the channel. Without one, the delays are whole.
        false_alarm_rate: The probability that the noise gives a frame a target too many. The search
            ends at the first that is too weak for it. The places left over hold zeros.
        num_frames: Process this many consecutive frames together: ``[..., num_frames, T]``.
        precision: ``"single"`` or ``"double"``.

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
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, precision, **kwargs)
        self._echoes = echoes = Echoes(frame, max_delay, pulse, num_frames)
        frame.check_delay(
            echoes.num_taps - 1, "max_delay" + ", with both tails of the pulse," * bool(pulse)
        )
        self._grid = echoes.grid(max_doppler, _OVERSAMPLING)
        self.max_delay, self.max_doppler = echoes.max_delay, float(max_doppler)
        self.pulse, self.num_frames = pulse, num_frames
        self.num_paths = checks.bounded("num_paths", num_paths, limits.TARGETS)
        cells = (math.floor(self.max_delay) + 1) * (
            math.floor(2 * self.max_doppler / echoes.cell) + 1
        )
        most = min(cells, max(frame.num_subcarriers * (num_frames or 1) // 2, 1))
        if self.num_paths > most:
            raise ValueError(
                f"num_paths is {num_paths}, but the frame can identify at most {most} within these "
                "bounds. Use fewer paths, wider bounds or more frames."
            )
        self.false_alarm_rate = false_alarm_rate
        if (
            false_alarm_rate is not None
            and not 0 < checks.real("false_alarm_rate", false_alarm_rate) <= 0.5
        ):
            raise ValueError(
                f"false_alarm_rate is {false_alarm_rate}. Give a probability up to 0.5."
            )
        self._compiled = tf.function(self._estimate, jit_compile=True, autograph=False)

    def _threshold(self, s: tf.Tensor, overlaps: tf.Tensor) -> tf.Tensor:
        """The level, over ``no``, that the noise's highest peak passes at the false-alarm rate.

        The mean number of peaks above t is the Euler characteristic of a chi-squared field:
        ``exp(-t) (pieces + edge √(t / π) + area (2t - 1) / 2π)``. Distances are measured in the
        angle between echoes. ``overlaps`` holds the cosines between neighbouring delays.
        """
        time = as_tensor(self._echoes.time / self.frame.num_subcarriers, self.rdtype)
        shares = tf.math.divide_no_nan(kernels.abs2(s), tf.reduce_sum(kernels.abs2(s), 1, True))
        centred = time - tf.reduce_sum(shares * time, 1, keepdims=True)
        height = 4 * math.pi * self.max_doppler * tf.sqrt(tf.reduce_sum(shares * centred**2, 1))
        width = tf.reduce_sum(tf.acos(tf.minimum(overlaps, 1)), 1)
        count = len(self._grid[0])
        pieces, edge, area = (
            (1, width + height, width * height) if self.pulse else (count, count * height, 0)
        )
        peaks, level = -math.log1p(-(self.false_alarm_rate or 0)), tf.ones_like(height)
        for _ in range(8):
            level = (
                pieces + edge * tf.sqrt(level / math.pi) + area * (2 * level - 1) / (2 * math.pi)
            )
            level = tf.maximum(tf.math.log(level / peaks), 0.5)
        return level

    def _bounds(self, targets: tf.Tensor, is_used: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Unused places stay as they are, and so do whole delays."""
        is_free = tf.tile(is_used, [1, 4]) & np.repeat(
            [True, True, bool(self.pulse), True], self.num_paths
        )
        lowest = np.repeat([-np.inf, -np.inf, 0, -self.max_doppler], self.num_paths)
        highest = np.repeat([np.inf, np.inf, self.max_delay, self.max_doppler], self.num_paths)
        low, high = (
            tf.where(is_free, as_tensor(x, self.rdtype), targets) for x in (lowest, highest)
        )
        return low, high

    def _search(self, r: tf.Tensor, s: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """The targets ``[B, 4 P]``, for r and s of unit power."""
        echoes, (delays, dopplers, size) = self._echoes, self._grid
        delayed, rows = echoes.delayed(s), as_tensor(echoes.rows(delays), self.rdtype)
        lags = real_view(delayed)
        weighted = tf.tensordot(tf.matmul(lags, lags, transpose_b=True), tf.transpose(rows), 1)
        energies = tf.reduce_sum(weighted * tf.transpose(rows), 1) + kernels.tiny(self.rdtype)
        least = -np.inf * tf.ones_like(no)
        if self.false_alarm_rate:
            neighbours = tf.reduce_sum(weighted[..., 1:] * tf.transpose(rows[:-1]), 1)
            norms = tf.sqrt(energies)
            least = no * self._threshold(s, neighbours / norms[:, 1:] / norms[:, :-1])

        def strongest(rest: tf.Tensor) -> tf.Tensor:
            """``[B, 4]``: the best target on the grid."""
            sums = kernels.real_product(
                echoes.correlate(rest, delayed, dopplers, size), tf.transpose(rows)
            )
            shape = [-1, len(dopplers) * len(delays)]
            peak = tf.argmax(tf.reshape(kernels.abs2(sums) / energies[:, None], shape), 1, tf.int32)
            gains = tf.reshape(kernels.scale(sums, 1 / energies[:, None]), shape)
            delay = tf.gather(as_tensor(delays, self.rdtype), peak % len(delays))
            doppler = tf.gather(as_tensor(dopplers, self.rdtype), peak // len(delays))
            gain = tf.gather(gains, peak, batch_dims=1) * echoes.turn_to_middle(doppler)
            return tf.stack([tf.math.real(gain), tf.math.imag(gain), delay, doppler], 1)

        def add(count: tf.Tensor, targets: tf.Tensor, rest: tf.Tensor, goes_on: tf.Tensor) -> Any:
            place = tf.one_hot(count, self.num_paths, dtype=self.rdtype)
            more = targets + tf.reshape(
                strongest(rest)[..., None] * place, [-1, 4 * self.num_paths]
            )
            is_used = (tf.range(self.num_paths) <= count) & goes_on[:, None]
            more, left = refine(echoes, (r, delayed, no), more, self._bounds(more, is_used))
            goes_on &= tf.reduce_sum(kernels.abs2(rest) - kernels.abs2(left), 1) > least
            keep = goes_on[:, None]
            return count + 1, tf.where(keep, more, targets), tf.where(keep, left, rest), goes_on

        start = (
            tf.constant(0),
            tf.zeros_like(no)[:, None] * tf.zeros(4 * self.num_paths, no.dtype),
            r,
            no >= 0,
        )
        return loop(add, start, self.num_paths, lambda *state: tf.reduce_any(state[3]))[1]

    def _estimate(self, r: tf.Tensor, s: tf.Tensor, no: tf.Tensor) -> list[tf.Tensor]:
        sizes = [
            tf.sqrt(tf.reduce_mean(kernels.abs2(x), 1, True) + kernels.tiny(self.rdtype))
            for x in (r, s)
        ]
        rounding = (16 * np.finfo(self.rdtype.as_numpy_dtype).eps) ** 2 * r.shape[1]
        no = tf.maximum(no / sizes[0][:, 0] ** 2, rounding)
        inputs = kernels.scale(r, 1 / sizes[0]), kernels.scale(s, 1 / sizes[1]), no
        per_frame = max(self._echoes.num_taps * self._grid[2], 16 * self.num_paths * r.shape[1])
        targets = map_in_chunks(self._search, inputs, _ENTRIES_AT_ONCE // per_frame)
        re, im, delays, dopplers = tf.split(targets, 4, 1)
        gains = kernels.scale(
            tf.complex(re, im), sizes[0] / sizes[1]
        ) / self._echoes.turn_to_middle(dopplers)
        order = tf.argsort(re**2 + im**2, direction="DESCENDING")
        return [tf.gather(x, order, batch_dims=1) for x in (gains, delays, dopplers)]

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
        return tuple(batch.restore(x) for x in self._compiled(*inputs))
