"""The gradients of the iterative MMSE. Further solves give the gradients of the exact solution."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.kernels import mmse_gradient
from sionna_afdm.kernels.forms import Basis
from sionna_afdm.kernels.gradients import Pairs, attach, fixed, is_wanted
from sionna_afdm.kernels.iterative import Unknowns, chips, iterative_solve
from sionna_afdm.kernels.mmse_gradient import dot_by_frame, of_solution, to_samples
from sionna_afdm.kernels.portable.numbers import scale
from sionna_afdm.kernels.system import System, echoes, fixed_system
from sionna_afdm.kernels.transforms import transform

#: All probes of one stream together have about this many samples, and at least one frame.
_PROBED_SAMPLES = 4096


def with_iterative_gradients(
    x: tf.Tensor, error: tf.Tensor, basis: Basis | None, unknowns: Unknowns, system: System
) -> tuple[tf.Tensor, tf.Tensor]:
    """Attach gradients to the results of ``iterative_mmse``.

    ``x`` holds the symbols in ``basis``, or the samples if ``basis`` is ``None``.
    """
    r, *rest = system
    return (
        attach(_of_estimate, x, basis, fixed(unknowns), *system),
        attach(_of_errors, error, fixed(unknowns), fixed(r), *rest),
    )


def _matched(like: tf.Tensor, system: System) -> tf.Tensor:
    """``Hᴴ r``."""
    r, h, _, band = fixed_system(system)
    with tf.GradientTape() as tape:
        tape.watch(s := tf.zeros_like(like))
        received = band.explained(echoes(s, h, band))
    return tape.gradient(received, s, band.explained(r))


def _of_estimate(
    upstream: tf.Tensor, x: tf.Tensor, basis: Basis | None, unknowns: Unknowns, *system: Any
) -> Pairs:
    _, h, _, band = system
    s = to_samples(x, basis)
    # These gradients are small differences, so they need a more accurate s.
    if is_wanted(h, band, basis):
        s = iterative_solve(_matched(s, system), system, unknowns)
    if basis is not None and is_wanted(basis):
        yield transform(s, basis), upstream
    if is_wanted(*system):
        u = iterative_solve(to_samples(upstream, basis), system, unknowns)
        yield from of_solution(u, s, system)


def _probes(n: int, tx: int) -> np.ndarray:
    """The probes' spectra ``[probes, tx, N]``.

    Each frequency of each stream has a random phase in exactly one probe, and is zero in the
    others.

    Ψ is nearly diagonal over the frequencies of a slow channel, which keeps the variance low.
    """
    count = int(np.clip(_PROBED_SAMPLES // n, 1, n))
    combs = (np.arange(n) % count == np.arange(count)[:, None]) * chips(n)
    return (combs[:, None, None] * np.eye(tx)[:, :, None]).reshape(-1, tx, n)


def _of_errors(upstream: tf.Tensor, error: tf.Tensor, unknowns: Unknowns, *system: Any) -> Pairs:
    """The gradient rule of the error variances.

    With the weights W, their weighted sum is the mean of ``no (W z)ᴴ Ψ⁻¹ z`` over random probes z.
    """
    r, h, no, band = system
    n, tx, is_mean = band.n, band.streams, upstream.shape[1] == 1
    can_factor = is_mean and unknowns.num_data == n and band.can_be_factored
    if can_factor and is_wanted(h.tensor):  # Probes would be noisy for each single tap.
        yield from mmse_gradient.of_errors(upstream, error, None, *system)
        return

    spectra, fourier = _probes(n, tx), Basis(*[tf.ones([n], r.dtype)] * 2)

    def for_each_probe(x: tf.Tensor, _: int = 0) -> tf.Tensor:
        return x if len(spectra) == 1 else tf.repeat(x, len(spectra), 0)

    def samples(factors: tf.Tensor) -> tf.Tensor:
        probes = scale(tf.constant(spectra, r.dtype), factors[:, None])
        return transform(tf.reshape(probes, [-1, n]), fourier, inverse=True)

    weights = tf.reshape(upstream, [-1, tx, upstream.shape[1]])
    weights /= unknowns.num_data if is_mean else 1
    z, weighted, no = samples(tf.ones_like(weights)), samples(weights), for_each_probe(no)
    system = (for_each_probe(tf.zeros_like(r)), h.rebatch(for_each_probe), no, band)
    v = iterative_solve(z, system, unknowns)
    if is_mean:  # Each probe lies in one stream, so W only scales it.
        u = scale(v, tf.repeat(tf.tile(weights, [1, len(spectra) // tx, 1]), tx)[:, None])
    else:
        u = iterative_solve(weighted, system, unknowns)
    yield no, dot_by_frame(weighted, v, band)
    yield from of_solution(scale(u, tf.repeat(fixed(no), tx)[:, None]), v, system)
