"""The echo of a known signal, as a function of the target's position."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.models.path_taps import pulse_rows
from sionna_afdm.channel.pulses import RaisedCosine, check_pulse
from sionna_afdm.core import Batch, as_tensor, checks, limits, pad_last_axis
from sionna_afdm.core.compat.xla import barrier
from sionna_afdm.frame import Frame
from sionna_afdm.sensing.array import LinearArray
from sionna_afdm.sensing.shapes import Shapes

#: The step of the central difference that gives the pulse's slope, in samples.
_STEP = 1e-5
#: Up to this many Doppler shifts per stage of the FFT, direct sums are faster than the FFT, which
#: computes all shifts.
_DIRECT_SUMS_A_STAGE = 5


def _tones(frequencies: tf.Tensor, times: np.ndarray) -> tf.Tensor:
    """``[B, P, times]`` for evenly spaced times, as products of coarse and fine steps."""
    step = math.isqrt(len(times))
    grids = (as_tensor(x, frequencies.dtype) for x in (times[::step], times[:step] - times[0]))
    coarse, fine = barrier(*(kernels.phasor(frequencies[..., None] * x) for x in grids))
    shape = [-1, frequencies.shape[1], coarse.shape[2] * step]
    return tf.reshape(coarse[..., None] * fine[:, :, None], shape)[..., : len(times)]


class Echoes:
    """``a[n] = exp(-j2π ν n / N) Σ_l p(l - span - τ) s[n - l]``, over consecutive frames.

    s is the sent signal, p the pulse, τ the delay and ν the Doppler shift.

    A target's position has C coordinates: its delay, its Doppler shift and, with an array, the sine
    of its angle. A received signal holds the samples of one antenna after those of another.

    Attributes:
        time: n for each sample. It is 0 after the first frame's prefix.
        cell: The Doppler resolution, in subcarrier spacings.
        cells: The resolution in each coordinate.
        num_samples: The number of samples of all antennas together.
    """

    def __init__(
        self,
        frame: Frame,
        max_delay: float,
        pulse: RaisedCosine | None,
        num_frames: int | None,
        array: LinearArray | None,
    ) -> None:
        self._frame, self.array = frame, array
        self.pulse = check_pulse(pulse)
        self.num_antennas = array.size if array else 1
        self.max_delay = checks.real("max_delay", max_delay, 0)
        self.num_taps = math.ceil(self.max_delay) + (2 * self.pulse.span if self.pulse else 0) + 1
        count = 1 if num_frames is None else checks.integer("num_frames", num_frames, 1)
        self._frames = [] if num_frames is None else [count]
        self.num_samples = self.num_antennas * count * frame.num_samples
        counted = "the samples of all antennas" if array else "the samples"
        limits.ECHOES.check(f"{counted} times the taps", self.num_samples * self.num_taps)
        self.time = np.arange(count * frame.num_samples) - frame.prefix_length
        self.cell = frame.num_subcarriers / (len(self.time) - frame.guard_length)
        self.cells = [1.0, self.cell] + ([array.cell] if array else [])

    def flatten(
        self, name: str, x: tf.Tensor, batch: Batch | None = None
    ) -> tuple[Batch, tf.Tensor]:
        """The leading axes, and ``x`` as ``[B, all samples]``. Its ``name`` is "r" or "s"."""
        antennas = self._frame.rx_shape if name == "r" else self._frame.tx_shape
        item = [*self._frames, *antennas, self._frame.num_samples]
        rank = len(item)
        if x.shape[-rank:] != item:
            kept = "their guard and their antenna axis" if antennas else "their guard"
            raise ValueError(
                f"{name} has the shape {list(x.shape)}, but must end in {item}. Pass the samples "
                f"with {kept}, and num_frames for several frames."
            )
        batch = batch or Batch(x, rank)
        flat = batch.flatten(x, rank, name)
        if antennas and self._frames:
            flat = tf.transpose(flat, [0, 2, 1, 3])
        return batch, kernels.reshape(flat, [-1, math.prod(item)])

    def delayed(self, s: tf.Tensor) -> tf.Tensor:
        """``[B, Q+1, samples]``: ``s`` after each integer delay."""
        padded = pad_last_axis(s, before=self.num_taps)
        starts = range(self.num_taps, 0, -1)
        return tf.stack([padded[:, start:][:, : len(self.time)] for start in starts], 1)

    def rows(self, delays: Any) -> Any:
        """``[..., Q+1]``: the taps of a unit path at each delay."""
        return pulse_rows(delays, self.pulse, self.num_taps)

    def check_doppler(self, max_doppler: float) -> None:
        """Refuse a ``max_doppler`` so large that different shifts within it look the same."""
        n = self._frame.num_subcarriers
        if checks.real("max_doppler", max_doppler, 0) > n / 2:
            raise ValueError(
                f"max_doppler is {max_doppler:g}, but shifts that differ by N = {n} look the same. "
                f"Use at most {n / 2:g}. It counts subcarrier spacings, not Hz."
            )

    def grid(self, max_doppler: float, oversampling: int) -> tuple[np.ndarray, np.ndarray, int]:
        """The grid's delays and Doppler shifts, ``oversampling`` per cell, and the FFT's length.

        The grid may be finer than that. Without a pulse, it has only integer delays.
        """
        n = self._frame.num_subcarriers
        self.check_doppler(max_doppler)
        checks.bounded("oversampling", oversampling, limits.ROUNDS._replace(fix="Use less."))
        size = 2 ** math.ceil(math.log2(max(oversampling * n / self.cell, len(self.time))))
        last = math.floor(max_doppler * size / n + 1e-9)
        delays = np.arange(math.floor(self.max_delay) + 1.0)
        if self.pulse:
            delays = np.linspace(0, self.max_delay, math.ceil(self.max_delay * oversampling) + 1)
        return delays, np.arange(-last, min(last + 1, size // 2)) * n / size, size

    def correlate(
        self, r: tf.Tensor, delayed: tf.Tensor, dopplers: np.ndarray, size: int
    ) -> tf.Tensor:
        """``aᴴ r``, ``[B * antennas, dopplers, Q+1]``, for each integer delay."""
        n, length = self._frame.num_subcarriers, len(self.time)
        by_antenna = tf.reshape(r, [-1, self.num_antennas, 1, length])
        products = tf.reshape(by_antenna * tf.math.conj(delayed)[:, None], [-1, length])
        if len(dopplers) <= _DIRECT_SUMS_A_STAGE * math.log2(size):
            tones = np.exp(2j * np.pi * np.outer(self.time, dopplers) / n)
            sums = kernels.constant_product(products, tones)
            return tf.linalg.matrix_transpose(tf.reshape(sums, [-1, self.num_taps, len(dopplers)]))
        ones = tf.ones([size], r.dtype)
        spectra = kernels.transform(
            pad_last_axis(products, after=size - length), kernels.Basis(ones, ones)
        )
        bins = np.round(-dopplers * size / n).astype(int) % size
        phases = size**0.5 * np.exp(2j * np.pi * dopplers * self.time[0] / n)
        sums = tf.gather(spectra, bins, axis=1) * as_tensor(phases, r.dtype)
        return tf.linalg.matrix_transpose(tf.reshape(sums, [-1, self.num_taps, len(bins)]))

    def shapes(self, delayed: tf.Tensor, positions: tf.Tensor) -> Shapes:
        """The echoes from ``positions [B, C P]``, and their derivatives.

        Each echo has the gain 1 at the middle antenna and the middle sample, where a gain depends
        least on the Doppler shift. Without a pulse the delays are integers, and the derivatives
        by delay are 0.
        """
        delays, dopplers, *sines = tf.split(positions, len(self.cells), 1)
        at = tf.cast(delays, tf.float64)
        rows = self.rows(at)
        slopes = (self.rows(at + _STEP) - self.rows(at - _STEP)) / (2 * _STEP)
        weights = tf.cast(tf.concat([rows, slopes], 1), delays.dtype)
        filtered = tf.complex(weights @ tf.math.real(delayed), weights @ tf.math.imag(delayed))
        turns = (self.time.mean() - self.time) / self._frame.num_subcarriers
        phasors = _tones(dopplers, turns)
        unit, by_delay = (x * phasors for x in tf.split(filtered, 2, 1))
        in_time = [unit, by_delay, unit * as_tensor(2j * np.pi * turns, unit.dtype)]
        return Shapes(in_time, self.array.responses(*sines) if self.array else None)

    def turn_to_middle(self, dopplers: tf.Tensor, *sines: tf.Tensor) -> tf.Tensor:
        """The factor that converts a gain at n = 0, antenna 0 to the middle sample and antenna."""
        turn = kernels.phasor(-dopplers * (self.time.mean() / self._frame.num_subcarriers))
        return turn * self.array.turn_to_middle(*sines) if self.array else turn

    def nearest(self, coordinates: list[tf.Tensor], to: list[tf.Tensor | float]) -> list[tf.Tensor]:
        """The ``coordinates``, with any sines replaced by their aliases nearest ``to``."""
        if self.array is None:
            return coordinates
        return [*coordinates[:2], self.array.nearest(coordinates[2], to[2])]


def real_view(z: tf.Tensor) -> tf.Tensor:
    """The real parts along the last axis, and then the imaginary parts."""
    return tf.concat([tf.math.real(z), tf.math.imag(z)], -1)
