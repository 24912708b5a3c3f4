"""The iterative MMSE, for either backend. ``portable/iterative.py`` explains when it stops."""

import functools
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.core import require, reshape
from sionna_afdm.kernels.channels import SHORTEST_FFT
from sionna_afdm.kernels.compact_taps import BasisCoefficients
from sionna_afdm.kernels.dispatch import Portable, Results, Tensors, evaluate
from sionna_afdm.kernels.forms import Basis
from sionna_afdm.kernels.gradients import fixed
from sionna_afdm.kernels.portable import iterative
from sionna_afdm.kernels.portable.numbers import abs2, scale, tiny
from sionna_afdm.kernels.system import System, by_pair, solve_precisely
from sionna_afdm.kernels.taps import Taps

#: A preconditioner's window must be long compared with the longest delay, and short compared with
#: the time in which the channel changes.
_WINDOW_OVER_TAPS = 4
#: Basis terms are left out only if their power is below this share of the noise and of the signal.
_HIDDEN_IN_NOISE = 1e-4
#: The largest number of conjugate-gradient steps per frame.
MOST_STEPS = 8000


class Unknowns(NamedTuple):
    """The unknowns: the ``num_data`` symbols in ``basis`` where ``is_data [N]`` is 1."""

    basis: Basis
    is_data: tf.Tensor
    num_data: int


class Solution(NamedTuple):
    """The estimate of the samples ``[S, N]``, its error ``[S, 1 or N]``, and the steps ``[B]``.

    A frame that was not solved has -1 steps, and its other results mean nothing.
    """

    s: tf.Tensor
    error: tf.Tensor
    steps: tf.Tensor


@functools.lru_cache(maxsize=32)
def _windows(n: int, rows: int, taps: int, cyclic: bool) -> tuple[np.ndarray, ...]:
    """The preconditioner's windows: their shapes, first samples, and instants between the centres.

    See ``preconditioner.h``.
    """
    size = max(SHORTEST_FFT, 1 << (_WINDOW_OVER_TAPS * taps - 1).bit_length())
    count = max(-(-2 * n // size), 2)
    centres = np.arange(-1, count + 2) * n // count
    starts = centres[: count if cyclic else count + 1]
    samples = starts[:, None] + np.arange(size)
    # Each window rises from the centre of the previous window, and falls to the centre of the next.
    phases = np.interp(samples + 0.5, centres, np.arange(len(centres)))
    phases -= np.arange(len(starts))[:, None]
    is_inside = (phases < 2) & (samples < n) & (cyclic | (samples >= 0))
    middles = (centres[1:-2] + centres[2:-1]) // 2
    instants = np.minimum(middles + taps // 4, rows - 1)  # The strongest echoes come early.
    shapes = np.sin(np.pi / 2 * phases) * is_inside
    return shapes, starts.astype(np.int32), instants.astype(np.int32)


@functools.lru_cache(maxsize=32)
def chips(count: int) -> np.ndarray:
    """The probes' random phases. NumPy's legacy generator gives the same ones in all versions."""
    return np.array([1, 1j, -1, -1j])[np.random.RandomState(0).randint(4, size=count)]


def _without_weak_terms(h: Taps, no: tf.Tensor, pairs: int, streams: int) -> Taps:
    """Set the last basis terms of taps ``[B pairs, T, Q+1]`` to zero if their sum is negligible."""
    form = h.compact
    assert isinstance(form, BasisCoefficients)
    sizes = tf.sqrt(tf.reduce_sum(abs2(form.coefficients), 2)) * tf.reduce_max(abs(form.basis), 0)
    powers = streams * tf.cumsum(sizes, 1, reverse=True) ** 2
    is_hidden = powers < _HIDDEN_IN_NOISE * tf.repeat(no, pairs)[:, None]
    is_hidden &= powers < _HIDDEN_IN_NOISE * powers[:, :1]
    coefficients = tf.where(is_hidden[..., None], tf.zeros([], h.dtype), form.coefficients)
    return Taps(None, form._replace(coefficients=coefficients))


def _evaluate(
    kernel: Portable,
    system: System,
    unknowns: Unknowns,
    own: tf.Tensor,
    results: Results | None,
    **more: int,
) -> tuple[tf.Tensor, ...]:
    """Run ``iterative_mmse`` or ``iterative_solve`` on a system with one row per antenna pair."""
    (r, h, no, band), basis = system, unknowns.basis
    shapes, starts, instants = _windows(band.n, band.rows, h.shape[-1], band.cyclic)
    operands = [r, h, no, band.wrap, tf.constant(shapes, no.dtype)]
    operands += [tf.constant(starts), tf.constant(instants), own, basis.pre, unknowns.is_data]
    options = {"stride": basis.stride, "num_data": unknowns.num_data}
    results = results if basis.stride == 1 or basis.is_radix_2 else None
    on_compact = kernel if h.suits_fft else None
    return evaluate(kernel, operands, results, on_compact, **options | band.joint_options(), **more)


def _solve(system: System, unknowns: Unknowns, b: tf.Tensor) -> Tensors:
    r, h, no, band = system
    pairs = (*by_pair(r, h, band), no, band)
    results = [(b.shape[1:], b.dtype), (tf.TensorShape([]), no.dtype)]
    return _evaluate(iterative.iterative_solve, pairs, unknowns, b, results, most_steps=MOST_STEPS)


def iterative_solve(b: tf.Tensor, system: System, unknowns: Unknowns) -> tf.Tensor:
    """``Ψ⁻¹ b`` for samples ``b [S, N]``, with no gradient.

    The residual is reduced to three quarters of the digits of the floating-point precision.
    """
    _, _, no, band = system
    b = reshape(b, [-1, band.n * band.streams])
    peaks = tf.reduce_max(tf.maximum(abs(tf.math.real(b)), abs(tf.math.imag(b))), 1, keepdims=True)
    peaks += tiny(no.dtype)  # The energy of a small gradient would underflow.
    x, steps = solve_precisely(_solve, system, unknowns, scale(b, 1 / peaks))
    message = (
        f"the gradient of a frame was not found in {MOST_STEPS:,} steps of the iterative solver. "
        "Train at a lower Eb/N0 or with solver='cholesky', and look for NaN in the loss."
    )
    x = require(x, tf.reduce_all(steps >= 0), message)
    return fixed(reshape(scale(x, peaks), [-1, band.n]))


def _mmse(system: System, unknowns: Unknowns, most_steps: int, most_probes: int) -> Tensors:
    r, h, no, band = system
    n, tx, real = band.n, band.streams, no.dtype
    r, h = by_pair(r, h, band)
    if h.suits_fft:
        h = _without_weak_terms(h, no, math.prod(band.antennas), tx)
    return _evaluate(
        iterative.iterative_mmse,
        (r, h, no, band),
        unknowns,
        tf.constant(chips(n + iterative.MOST_PROBES * tx), r.dtype),
        [([tx * n], r.dtype), ([tx], real), ([], real)],
        most_steps=most_steps,
        most_probes=most_probes,
    )


def iterative_mmse(
    system: System, unknowns: Unknowns, most_steps: int, calibrated: bool
) -> Solution:
    """The MMSE estimate of the samples of the ``unknowns``, with no gradient.

    The error variance is the mean of each stream. If ``calibrated`` is false, it is only the
    preconditioner's approximation, which saves the solves for the random probes.
    """
    most_probes = iterative.MOST_PROBES if calibrated else 0
    s, mean, steps = solve_precisely(_mmse, system, unknowns, most_steps, most_probes)
    return Solution(reshape(s, [-1, system[3].n]), reshape(mean, [-1, 1]), steps)
