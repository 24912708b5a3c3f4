"""Each OFDM subcarrier's error variance under the iterative solver, measured on known frames.

A *probe* is a frame of known symbols x and known noise, sent through the same channel. Its estimate
x̂ has ``E|x̂ - x|² = 1 - G(i,i)`` and ``E|x̂|² = G(i,i)``. Their ratio stays accurate both for a
strong subcarrier and in a null.

One probe gives these powers plus cross terms between the frequencies, which are largest between
neighbours. So all probes are cyclic shifts of the first one, by the van der Corput sequence 0, 1/2,
1/4, 3/4, ... of its period. Each doubling of their number then cancels the nearest cross terms that
are left (hierarchical probing: Stathopoulos, Laeuchli and Orginos, 2013). The antennas' symbols and
noises are interleaved in frequency, so the cross terms between those go first.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.core import loop, pad_last_axis
from sionna_afdm.core.compat.fft import ifft
from sionna_afdm.kernels.iterative import Solution, Unknowns, chips, iterative_mmse
from sionna_afdm.kernels.portable.numbers import abs2, phasor, scale, tiny
from sionna_afdm.kernels.precision import resolved_noise
from sionna_afdm.kernels.system import System, echoes
from sionna_afdm.kernels.transforms import transform

#: A frame is done once a doubling changes no subcarrier's SINR by more than this factor.
_MOST_CHANGE = 1.5
#: The most probes for each antenna. Even if no cross term cancelled, they would leave an error of
#: only a tenth.
_MOST_PROBES = 128


class _Sums(NamedTuple):
    """The state after ``count`` probes. The powers and their ratios are ``[B, tx N]``."""

    count: tf.Tensor
    missed: tf.Tensor
    found: tf.Tensor
    no_eff: tf.Tensor
    is_open: tf.Tensor
    is_solved: tf.Tensor


def _probe(system: System, is_data: tf.Tensor, period: int, index: tf.Tensor) -> list[tf.Tensor]:
    """The symbols ``[tx, N]`` and the noise ``[rx, T]`` of one probe, both of unit power."""
    r, _, _, band = system
    (rx, tx), most = band.antennas or (1, 1), period * _MOST_PROBES
    digits = most.bit_length() - 1
    shift = tf.gather([int(f"{i:0{digits}b}"[::-1], 2) for i in range(most)], index)
    places = (np.arange(band.rows) * period + np.arange(tx + rx)[:, None]) % most
    turns = tf.cast(shift * tf.constant(places, tf.int32) % most, is_data.dtype) / most
    spectra = phasor(turns) * chips(places.size).reshape(places.shape)
    noise = ifft(spectra[tx:]) * band.rows**0.5
    after = r.shape[-1] - band.offset - band.rows
    return [scale(spectra[:tx, : band.n], is_data), pad_last_axis(noise, band.offset, after)]


def with_subcarrier_errors(
    solution: Solution, system: System, unknowns: Unknowns, most_steps: int
) -> Solution:
    """The ``solution``, with each subcarrier's own error variance ``[S, N]``."""
    r, h, no, band = system
    n, tx = band.n, band.streams
    period = 2 ** math.ceil(math.log2(sum(band.antennas or (1, 1))))
    deviation = tf.reshape(tf.sqrt(resolved_noise(h, no)), [-1] + [1] * (r.shape.rank - 1))
    frames, least = tf.zeros_like(no, r.dtype)[:, None], tiny(no.dtype)

    def add_probe(now: _Sums) -> tuple[_Sums]:
        x, noise = _probe(system, unknowns.is_data, period, now.count)
        s = tf.reshape(transform(x, unknowns.basis, inverse=True), [1, tx * n]) + frames
        probe = echoes(tf.reshape(s, [-1, n]), h, band) + scale(noise, deviation)
        # A frame that is done gets silence, which takes no steps.
        is_heard = tf.reshape(now.is_open, tf.shape(deviation))
        probe = tf.where(is_heard, probe, tf.zeros_like(probe))
        estimate = iterative_mmse((probe, h, no, band), unknowns, most_steps, calibrated=False)
        x_hat = tf.reshape(transform(estimate.s, unknowns.basis), [-1, tx * n])
        missed = now.missed + abs2(x_hat - tf.reshape(x, [-1]))
        found = now.found + abs2(x_hat)

        count = now.count + 1
        has_doubled = (count >= period) & (tf.bitwise.bitwise_and(count, count - 1) == 0)
        no_eff = (missed + least) / (found + least**0.5)
        changes = abs(tf.math.log(no_eff / now.no_eff)) * tf.tile(unknowns.is_data, [tx])
        has_settled = has_doubled & (count > period)
        has_settled &= tf.reduce_all(changes <= math.log(_MOST_CHANGE), 1)
        no_eff = tf.where(has_doubled & now.is_open[:, None], no_eff, now.no_eff)
        is_solved = now.is_solved & (estimate.steps >= 0)
        is_open = now.is_open & is_solved & ~has_settled
        return (_Sums(count, missed, found, no_eff, is_open, is_solved),)

    zeros, is_solved = tf.tile(tf.math.real(frames), [1, tx * n]), solution.steps >= 0
    start = _Sums(tf.constant(0), zeros, zeros, zeros + 1, is_solved, is_solved)
    (end,) = loop(
        add_probe, (start,), period * _MOST_PROBES, lambda now: tf.reduce_any(now.is_open)
    )
    error = tf.reshape(end.no_eff / (1 + end.no_eff), [-1, n]) * unknowns.is_data
    return Solution(solution.s, error, tf.where(end.is_solved, solution.steps, -1))
