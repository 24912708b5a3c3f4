"""The gradients of the MMSE's estimate and of its error variances, for the Cholesky solver."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.core import limits
from sionna_afdm.kernels.dispatch import Tensors, evaluate
from sionna_afdm.kernels.forms import Band, Basis
from sionna_afdm.kernels.gradients import Pairs, attach, fixed, is_wanted
from sionna_afdm.kernels.portable import error_gradient
from sionna_afdm.kernels.system import System, echoes, operands_of, solve_precisely
from sionna_afdm.kernels.transforms import transform


def _banded_solve(system: System, b: tf.Tensor) -> Tensors:
    band = system[3]
    size = band.n * band.streams
    operands = [*operands_of(*system), tf.reshape(b, [-1, size])]
    results = [([size], b.dtype)]
    return evaluate(error_gradient.banded_solve, operands, results, **band.joint_options())


def _solve(b: tf.Tensor, system: System) -> tf.Tensor:
    (x,) = solve_precisely(_banded_solve, system, b)
    return tf.reshape(x, [-1, b.shape[1]])


def _of_inverse(upstream: tf.Tensor, x: tf.Tensor, b: tf.Tensor, *system: Any) -> Pairs:
    u = _solve(upstream, system)
    yield b, u
    yield from of_solution(u, x, system)


def solve(b: tf.Tensor, system: System) -> tf.Tensor:
    """``Ψ⁻¹ b``, for ``b [S, N]``."""
    r, h, no, band = system
    return attach(_of_inverse, _solve(b, system), b, tf.zeros_like(r), h, no, band)


def dot_by_frame(u: tf.Tensor, v: tf.Tensor, band: Band) -> tf.Tensor:
    """``Re(uᴴ v)``, ``[B]``, for samples ``[S, N]``."""
    products = tf.math.real(u) * tf.math.real(v) + tf.math.imag(u) * tf.math.imag(v)
    return tf.reduce_sum(tf.reshape(products, [-1, band.n * band.streams]), 1)


def of_solution(u: tf.Tensor, s: tf.Tensor, system: System) -> Pairs:
    """Yield the gradients for ``s = Ψ⁻¹ Hᴴ r``, where ``u`` is Ψ⁻¹ times the gradient of s.

    The gradient of r is ``H u``, the gradient of ``no`` is ``-Re(uᴴ s)``, and the gradient of H is
    the band of ``(r - H s) uᴴ - (H u) sᴴ``. Those two terms reach the taps through the gradient of
    the channel.
    """
    r, h, no, band = system
    r, echo_of_u = band.explained(r), band.explained(echoes(u, h, band))
    yield r, echo_of_u
    yield no, -dot_by_frame(u, s, band)
    if is_wanted(h, band):
        echo_of_s = band.explained(echoes(s, h, band))
        yield echo_of_u, r - echo_of_s
        yield echo_of_s, -echo_of_u


def to_samples(x: tf.Tensor, basis: Basis | None) -> tf.Tensor:
    """``Aᴴ x``, with no gradient. Without a ``basis``, A is the identity."""
    return x if basis is None else transform(x, fixed(basis), inverse=True)


def of_estimate(upstream: tf.Tensor, x: tf.Tensor, basis: Basis | None, *system: Any) -> Pairs:
    """The gradient rule of ``x = A Ψ⁻¹ Hᴴ r``, ``[S, N]``."""
    s = to_samples(x, basis)
    if basis is not None and is_wanted(basis):
        yield transform(s, basis), upstream
    if is_wanted(*system):
        yield from of_solution(_solve(to_samples(upstream, basis), system), s, system)


def _of_wrap(of_taps: tf.Tensor, h: tf.Tensor, band: Band) -> Pairs:
    """In the corner of H, each entry is a tap times one of the prefix's phasors."""
    q = h.shape[-1] - 1
    early = np.arange(q)[:, None] - np.arange(q + 1)
    phasors = tf.gather(band.wrap, q + np.minimum(early, 0))
    rows = slice(band.offset, band.offset + q)
    corner = fixed(h[..., rows, :] * (early < 0) / phasors)
    yield corner * phasors, of_taps[..., rows, :]


def of_errors(
    upstream: tf.Tensor, _: tf.Tensor, subcarriers: Basis | tf.Tensor | None, *system: Any
) -> Pairs:
    """The gradient rule of the error variances.

    For each stream's mean error ``[S, 1]``, ``subcarriers`` is ``None``. For each symbol's error
    ``[S, N]``, it is a ``Basis``, or a matrix with the samples of one symbol in each row.
    """
    _, h, no, band = system
    exact, dtype = subcarriers is not None, h.dtype
    if isinstance(subcarriers, Basis):
        limits.DENSE_SIDE.check("for the gradient of each symbol's own SINR, N", band.n)
        subcarriers = transform(tf.eye(band.n, dtype=dtype), subcarriers, inverse=True)
    weights = tf.reshape(upstream, [-1, band.streams * upstream.shape[1]])
    operands = [weights, subcarriers] if exact else [weights / band.n, tf.zeros([1], dtype)]
    options = band.joint_options()
    of_wrap = band.cyclic and is_wanted(band)
    asked = {"of_taps": is_wanted(h) or of_wrap, "of_subcarriers": exact and is_wanted(subcarriers)}

    def kernel(system: System, *given: tf.Tensor) -> Tensors:
        dtype = system[0].dtype
        results: list[Any] = [([], dtype.real_dtype)]
        results += [([options["rx"] * options["tx"], *h.shape[-2:]], dtype)] * asked["of_taps"]
        results += [([band.n, band.n], dtype)] * asked["of_subcarriers"]
        operands = [*operands_of(*system), *given]
        return evaluate(
            error_gradient.error_gradient, operands, results, exact=exact, **asked, **options
        )

    found = solve_precisely(kernel, system, *operands)
    yield no, found[0]
    if asked["of_taps"]:
        taps, of_taps = h.dense, tf.reshape(found[1], [-1, *h.shape[1:]])
        yield taps, of_taps
        if of_wrap:
            yield from _of_wrap(of_taps, taps, band)
    if asked["of_subcarriers"]:
        yield subcarriers, tf.reduce_sum(found[-1], 0)
