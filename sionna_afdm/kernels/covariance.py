"""Kernels on the MMSE's error covariance ``C = no A Ψ⁻¹ Aᴴ``.

A vector holds all symbols of the first stream, then all symbols of the second, and so on.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.core import loop, small_constant
from sionna_afdm.kernels import dense
from sionna_afdm.kernels.backend import get_backend
from sionna_afdm.kernels.dispatch import Tensors, call_handler, evaluate
from sionna_afdm.kernels.forms import Band, Basis
from sionna_afdm.kernels.gradients import Pairs, attach, is_wanted
from sionna_afdm.kernels.mmse_gradient import solve
from sionna_afdm.kernels.portable import search
from sionna_afdm.kernels.portable.numbers import abs2, as_complex, least_loading, scale, tiny
from sionna_afdm.kernels.precision import resolved_noise
from sionna_afdm.kernels.system import System, operands_of, solve_precisely
from sionna_afdm.kernels.transforms import transform

Map = Callable[[tf.Tensor], tf.Tensor]


def _received(
    r: tf.Tensor, h: tf.Tensor, wrap: tf.Tensor, options: dict[str, Any]
) -> tuple[tf.Tensor, tf.Tensor, Band]:
    """The inverse of ``operands_of``: r, h and the band."""
    antennas = tuple(options.pop(name) for name in ("rx", "tx") if name in options)
    r = tf.reshape(r, [-1, *antennas[:1], h.shape[1]])
    h = tf.reshape(h, [-1, *antennas, *h.shape[1:]])
    return r, h, Band(**options, wrap=wrap, antennas=antennas)


def times_covariance(s: tf.Tensor, system: System) -> tf.Tensor:
    """``no Ψ⁻¹ s``, with one row per stream. It is the MMSE's error for ``s`` without noise."""
    _, h, no, band = system
    by_frame = tf.reshape(solve(s, system), [-1, band.streams * band.n])
    return tf.reshape(scale(by_frame, resolved_noise(h, no)[:, None]), [-1, band.n])


def condition(
    times_covariance: Map, x: tf.Tensor, known: tf.Tensor, steps: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """Condition the estimate ``x`` on its ``known`` symbols being zero.

    Each step uses the fact that one linear combination p of the known symbols is zero. With
    ``u = C p / √(pᴴ C p)``, the step subtracts ``u uᴴ`` from the covariance C. If there are as many
    ``steps`` as known symbols, each p is one symbol. Otherwise p is the part of ``x`` that remains
    on the known symbols, as in conjugate gradients.

    Returns the new ``x``, and the decrease of each symbol's error variance.
    """
    size, real = x.shape[1], x.dtype.real_dtype
    mask = as_complex(tf.reduce_sum(tf.one_hot(known, size, dtype=real), 0))

    def probe(step: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        if steps == known.shape[0]:
            return as_complex(tf.one_hot(known[step], size, dtype=real)) + tf.zeros_like(x)
        energy = tf.reduce_sum(abs2(x * mask), 1, keepdims=True) + tiny(real)
        return scale(x * mask, tf.math.rsqrt(energy))

    def learn(step: tf.Tensor, x: tf.Tensor, columns: tf.Tensor) -> Tensors:
        p = probe(step, x)

        def project(v: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(tf.math.conj(p) * v, -1, keepdims=True)

        u = times_covariance(p)
        least = tf.math.real(project(u)) * 64 * np.finfo(real.as_numpy_dtype).eps + tiny(real)
        u -= tf.reduce_sum(columns * tf.math.conj(project(columns)), 0)
        variance = tf.math.real(project(u))
        is_new = variance > tf.maximum(least, tiny(real))
        factor = tf.cast(is_new, real) * tf.math.rsqrt(tf.where(is_new, variance, 1))
        u = scale(u, factor)
        place = as_complex(tf.one_hot(step, steps, dtype=real))[:, None, None]
        return (step + 1, x - u * scale(project(x), factor), columns + place * u)

    start = (tf.constant(0), x, tf.repeat(tf.zeros_like(x)[None], steps, 0))
    _, x, columns = loop(learn, start, steps)
    return x, tf.reduce_sum(abs2(columns), 0)


def _of_symbols(system: System, modulate: Map, demodulate: Map) -> Map:
    def of_symbols(p: tf.Tensor) -> tf.Tensor:
        s = times_covariance(modulate(tf.reshape(p, [-1, system[3].n])), system)
        return tf.reshape(demodulate(s), [-1, p.shape[1]])

    return of_symbols


def _maps(basis: Basis) -> tuple[Map, Map]:
    return (lambda v: transform(v, basis, inverse=True)), (lambda v: transform(v, basis))


def _known_zeros(
    system: System, basis: Basis, x: tf.Tensor, known: tf.Tensor, steps: int
) -> Tensors:
    """``condition``, by the native handler."""
    band = system[3]
    operands = [*operands_of(*system), basis.pre, basis.post, x, known]
    results = [(x.shape[1:], x.dtype), (x.shape[1:], x.dtype.real_dtype)]
    options = {"stride": basis.stride, "steps": steps} | band.options()
    name = "antenna_zeros" if band.antennas else "known_zeros"
    return call_handler(name, operands, results, **options)


def condition_on_zeros(
    rx: System,
    waveform: tuple[Basis | None, Map, Map],
    x: tf.Tensor,
    known: np.ndarray,
    steps: int,
) -> tuple[tf.Tensor, ...]:
    """The MMSE estimate ``x [B, tx N]``, given that its entries ``known`` are zero.

    ``waveform`` holds the waveform's ``Basis`` or ``None``, ``modulate`` and ``demodulate``. The
    second result is the decrease of each symbol's error variance. Both results are exact if there
    are as many ``steps`` as known symbols.
    """
    basis, *maps = waveform
    indices = small_constant(known.tolist(), tf.int32)
    if basis is None:
        return condition(_of_symbols(rx, *maps), x, indices, steps)
    if not basis.is_radix_2 or get_backend() == "portable":
        return condition(_of_symbols(rx, *_maps(basis)), x, indices, steps)
    results = solve_precisely(_known_zeros, rx, basis, x, indices, steps)
    return attach(_of_zeros, results, x, indices, steps, basis, *rx)


def _of_zeros(
    upstream: Tensors,
    _: Tensors,
    x: tf.Tensor,
    known: tf.Tensor,
    steps: int,
    basis: Basis,
    *rx: Any,
) -> Pairs:
    _, h, no, band = rx
    if is_wanted(basis, band):  # The handler has no gradient for a waveform.
        found = condition(_of_symbols(rx, *_maps(basis)), x, known, steps)
        yield from zip(found, upstream, strict=True)
        return
    options = {"stride": basis.stride, "steps": steps} | band.joint_options()
    of_no, of_taps = is_wanted(no), is_wanted(h)
    options |= {"of_no": of_no, "of_taps": of_taps}

    def kernel(system: System, basis: Basis, x: tf.Tensor, upstream: Tensors) -> Tensors:
        results = [(x.shape[1:], x.dtype)] + [([], x.dtype.real_dtype)] * (of_no or of_taps)
        results += [([options["rx"] * options["tx"], *h.shape[-2:]], x.dtype)] * of_taps
        operands = [*operands_of(*system), basis.pre, basis.post, x, known, *upstream]
        return call_handler("zeros_gradient", operands, results, **options)

    found = solve_precisely(kernel, rx, basis, x, upstream)
    yield from zip((x, no), found[:2], strict=False)
    if is_wanted(h):
        yield h.dense, tf.reshape(found[-1], [-1, *h.shape[1:]])


def covariance_rows(*operands: tf.Tensor, **options: int) -> tuple[tf.Tensor]:
    """The portable form of the native handler, with dense matrices."""
    r, h, no, wrap, subcarriers = operands
    r, h, band = _received(r, h, wrap, options)
    return (_dense_covariance(r, h, no, band, subcarriers),)


def _dense_covariance(
    r: tf.Tensor, h: tf.Tensor, no: tf.Tensor, band: Band, subcarriers: tf.Tensor
) -> tf.Tensor:
    gram, _ = dense.normal_equations(*dense.linear_model(r, h, band, lambda s: s))
    no = least_loading(no, tf.reduce_max(tf.math.real(tf.linalg.diag_part(gram)), 1))
    size, loading = gram.shape[1], as_complex(no)[:, None, None]
    lower = tf.linalg.cholesky(gram + loading * tf.eye(size, dtype=r.dtype))
    streams = tf.eye(band.streams, dtype=r.dtype)[:, None, :, None]
    vectors = tf.reshape(streams * tf.transpose(subcarriers)[:, None], [size, size])
    return tf.linalg.matrix_transpose(tf.linalg.cholesky_solve(lower, loading * vectors))


def error_covariance(rx: System, subcarriers: tf.Tensor, demodulate: Map) -> tf.Tensor:
    """The covariance C as ``[B, tx N, tx N]``, with column i of C in row i. It has no gradient."""
    band = rx[3]
    n = band.shape[1]
    size, (r, h, no, _) = n * band.streams, rx
    if band.blocks > 1:
        rows = _dense_covariance(r, h.dense, no, band, subcarriers)
    else:
        operands, results = [*operands_of(*rx), subcarriers], [([size, size], subcarriers.dtype)]
        (rows,) = evaluate(covariance_rows, operands, results, **band.joint_options())
    return tf.reshape(demodulate(tf.reshape(rows, [-1, n])), [-1, size, size])


def tree_search(
    covariance: tf.Tensor, estimate: tf.Tensor, points: tf.Tensor, k: int
) -> tuple[tf.Tensor, ...]:
    """Find the k best candidates: their metrics ``[B, k]`` and point indices ``[B, k, n]``."""
    results = [([k], estimate.dtype.real_dtype), ([k, estimate.shape[1]], tf.int32)]
    return evaluate(search.tree_search, [covariance, estimate, points], results, k=k)
