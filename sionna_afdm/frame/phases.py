"""Phases of the data symbols that change from frame to frame."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import (
    Description,
    Part,
    as_tensor,
    checks,
    limits,
    loop,
    pad_last_axis,
    register,
    trial_run,
)
from sionna_afdm.core.randomness import random_words

#: Stands for the ``Frame`` of ``frame.py``, which imports this module.
Frame = Any
#: The least number of zeros after a segment. They keep the end of a segment with a prefix from
#: ringing into its start during interpolation.
_LEAST_GAP = 16
#: This number of random symbols gives a frame's mean energy to within about 0.005 dB.
_TRIAL_SYMBOLS = 2**19


def peak_powers(s: tf.Tensor, oversampling: int) -> tf.Tensor:
    """``[B]``: the highest power of ``s [B, length]`` after band-limited interpolation.

    The length is a power of two, and the signal is taken as periodic.
    """
    length, peaks = s.shape[1], tf.reduce_max(kernels.abs2(s), 1)
    ones = tf.ones([length], s.dtype)
    spectrum = kernels.transform(s, kernels.Basis(ones, ones))
    for step in range(1, oversampling):
        delay = np.exp(2j * np.pi * np.fft.fftfreq(length) * step / oversampling)
        between = kernels.transform(spectrum, kernels.Basis(ones, as_tensor(delay, s.dtype)), True)
        peaks = tf.maximum(peaks, tf.reduce_max(kernels.abs2(between), 1))
    return peaks


@register
class ChirpPhases(Description, Part):
    """Rotate each data symbol by a phase that changes from frame to frame. The receiver knows it.

    In AFDM, this lets the phases ``c2 m²`` differ between frames. The class works with any
    waveform. Pass it to the ``Frame`` as ``phases``. It has two uses, which can be combined:

    - With several candidate sets of phases, each transmit antenna sends the candidate with the
      lowest peak-to-average power ratio (PAPR). In a slot, the choice is made for each segment
      separately. The ``⌈log₂ candidates⌉`` bits of each choice reach the receiver without errors.
      Eb/N0 and the spectral efficiency count them as overhead.
    - With ``secret``, each frame also gets new, uniformly random phases. They stand for a key
      stream that both ends share, and cost no bits.

    For another rule, override ``choose`` and ``bits_per_choice``.

    Args:
        candidates: The number of candidates. The first leaves the symbols unchanged, and the others
            have fixed pseudo-random phases. Or give the phases in turns (one turn is 2π),
            ``[candidates, N]``, such as ``np.outer(c2_values, np.arange(N) ** 2)``.
        secret: Whether to add new random phases in each frame.
        oversampling: The factor by which the samples, guard included, are interpolated to find
            their peaks.

    >>> waveform = afdm.AFDM(256, max_doppler=1.0)
    >>> afdm.Frame(waveform, "zp", 64, phases=afdm.ChirpPhases(8)).num_side_bits
    3
    """

    def __init__(self, candidates: Any = 1, *, secret: bool = False, oversampling: int = 4) -> None:
        self.secret = checks.flag("secret", secret)
        self.oversampling = checks.bounded("oversampling", oversampling, limits.OVERSAMPLING)
        shape = np.shape(candidates)
        if len(shape) not in (0, 2):
            raise ValueError(
                f"candidates has the shape {list(shape)}. Give their number, such as 8, or their "
                "phases in turns as [candidates, N], such as np.outer(c2_values, np.arange(N)**2)."
            )
        count = shape[0] if shape else candidates
        self.num_candidates = checks.bounded("the number of candidates", count, limits.CANDIDATES)
        self.candidates: Any = (
            checks.vector("candidates", np.ravel(candidates)).reshape(shape)
            if shape
            else self.num_candidates
        )

    @property
    def bits_per_choice(self) -> int:
        """The number of bits that tell the receiver which candidate was chosen."""
        return math.ceil(math.log2(self.num_candidates))

    def turns(self, n: int) -> np.ndarray:
        """``[candidates, n]``: the phases of each candidate, in turns."""
        if np.ndim(self.candidates):
            if self.candidates.shape[1] != n:
                raise ValueError(
                    f"each candidate has {self.candidates.shape[1]} phases, but the frame has {n} "
                    f"symbols. Give an array [candidates, {n}]."
                )
            return self.candidates
        # NumPy's legacy generator gives the same numbers in all versions.
        turns = np.random.RandomState(0).uniform(size=(self.num_candidates, n))
        return turns * (np.arange(self.num_candidates) > 0)[:, None]

    def _peaks(self, frame: Frame, x: tf.Tensor) -> tf.Tensor:
        """``[B tx, units]``: the PAPR, up to a factor, of each unit (see ``Frame.unit``)."""
        length = frame.block.num_samples
        blocks = tf.reshape(frame.samples_of(frame.insert_pilots(x)), [-1, length])
        size = 2 ** math.ceil(math.log2(length + _LEAST_GAP))
        peaks = peak_powers(pad_last_axis(blocks, after=size - length), self.oversampling)
        blocks_in_a_unit = frame.unit.num_blocks
        by_unit = [-1, frame.num_blocks // blocks_in_a_unit, blocks_in_a_unit]
        energies = tf.reduce_sum(tf.reshape(tf.reduce_sum(kernels.abs2(blocks), 1), by_unit), 2)
        return tf.math.divide_no_nan(tf.reduce_max(tf.reshape(peaks, by_unit), 2), energies)

    def _lowest_peak(self, frame: Frame, x: tf.Tensor) -> tf.Tensor:
        """The phasors of the best candidates."""
        turns = self.turns(frame.num_subcarriers)[:, frame.data_indices]
        phasors = as_tensor(np.exp(2j * np.pi * (turns % 1)), x.dtype)
        if self.num_candidates == 1:
            return tf.broadcast_to(phasors[0], tf.shape(x))

        def try_next(index: tf.Tensor, best: tf.Tensor, lowest: tf.Tensor) -> Any:
            peaks = self._peaks(frame, x * phasors[index])
            return index + 1, tf.where(peaks < lowest, index, best), tf.minimum(peaks, lowest)

        units = frame.num_subcarriers // frame.unit.num_subcarriers
        zeros = tf.tile(tf.zeros_like(tf.reshape(x[..., 0], [-1, 1]), tf.int32), [1, units])
        start = tf.constant(0), zeros, tf.cast(zeros, x.dtype.real_dtype) + np.inf
        _, best, _ = loop(try_next, start, self.num_candidates)
        of_symbols = tf.gather(best, frame.data_indices // frame.unit.num_subcarriers, axis=1)
        places = of_symbols * len(turns[0]) + tf.range(len(turns[0]))
        return tf.reshape(tf.gather(tf.reshape(phasors, [-1]), places), tf.shape(x))

    def measured_energy(self, frame: Frame) -> float:
        """One antenna's mean energy per frame of QPSK symbols, after the phases are chosen.

        The candidates differ in the energy of their prefix, and in how they add to any superimposed
        pilots. The choice depends on these differences, so it changes the mean energy.
        """
        count = math.ceil(_TRIAL_SYMBOLS / (frame.num_streams * frame.num_subcarriers))
        quarters = np.random.RandomState(0).randint(
            4, size=(count, *frame.stream_shape, frame.num_data_symbols)
        )
        with trial_run():
            x = as_tensor(1j**quarters, tf.complex64)
            s = np.asarray(frame.samples_of(frame.insert_pilots(x * self.choose(frame, x))))
        return float(np.mean(np.sum(abs(s) ** 2, 1, dtype=float)))

    def choose(self, frame: Frame, x: tf.Tensor) -> tf.Tensor:
        """The phasors by which the data symbols ``x`` are multiplied, in the shape of ``x``.

        ``x`` is ``[B, data symbols]``, or ``[B, tx, data symbols]``.
        """
        if not self.secret:
            return self._lowest_peak(frame, x)
        words = random_words([tf.size(x)], tf.int32)
        key = kernels.phasor(tf.reshape(tf.cast(words, x.dtype.real_dtype), tf.shape(x)) / 2**32)
        return key * self._lowest_peak(frame, x * key)
