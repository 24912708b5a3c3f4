"""Each kernel as one function, whichever backend runs it. ``B`` is the batch size."""

from collections.abc import Sequence

import tensorflow as tf

from sionna_afdm.core.runtime import require_numbers
from sionna_afdm.core.tensors import reshape, small_constant
from sionna_afdm.kernels.backend import get_backend
from sionna_afdm.kernels.dispatch import run
from sionna_afdm.kernels.forms import Basis
from sionna_afdm.kernels.portable import antennas, bayes, channel, demapping, fourier
from sionna_afdm.kernels.taps import BasisCoefficients, PathParameters, Taps

_MAX_NATIVE_AXIS_BITS = 6
#: With more terms, reading the taps back is faster than forming them again.
_MOST_TERMS_IN_CACHE = 32


def transform(x: tf.Tensor, basis: Basis, inverse: bool = False) -> tf.Tensor:
    """``A x``, or ``Aᴴ x``, for each row of ``x [B, N]``."""
    n = x.shape[1]
    results = [([n], x.dtype)] if basis.is_radix_2 else None
    operands = [x, basis.pre, basis.post]
    return run(fourier.transform, operands, results, stride=basis.stride, inverse=inverse)[0]


def path_taps(
    gains: tf.Tensor, frequencies: tf.Tensor, delays: Sequence[int], samples: int
) -> Taps:
    """Taps ``[B, samples, Q+1]`` of paths ``[B, P]``, with frequencies in turns a sample."""
    taps = int(max(delays)) + 1
    operands = [gains, frequencies, small_constant(delays, tf.int32)]
    results = [([samples, taps], gains.dtype)]
    (h,) = run(channel.path_taps, operands, results, samples=samples, taps=taps)
    return Taps(h, PathParameters(*operands))


def expand_taps(coefficients: tf.Tensor, basis: tf.Tensor) -> Taps:
    """Taps ``[B, T, Q+1]`` of ``coefficients [B, K, Q+1]`` in a real ``basis [T, K]``."""
    (samples, terms), taps = basis.shape, coefficients.shape[2]
    results = [([samples, taps], coefficients.dtype)]
    (h,) = run(channel.expand_taps, [coefficients, basis], results, samples=samples)
    is_short = terms <= _MOST_TERMS_IN_CACHE
    return Taps(h, BasisCoefficients(coefficients, None, basis) if is_short else None)


def convolve(s: tf.Tensor, h: Taps) -> tf.Tensor:
    """``r[n] = Σ_l h[n, l] s[n - l]`` for ``s [B, T]`` and ``h [B, T, Q+1]``."""
    return run(channel.convolve, [s, h], [([s.shape[1]], s.dtype)])[0]


def propagate(s: tf.Tensor, h: Taps) -> tf.Tensor:
    """``convolve``, also from ``s [B, tx, T]`` over ``h [B, rx, tx, T, Q+1]`` to ``[B, rx, T]``."""
    if h.dense.shape.rank == 3:
        return convolve(s, h)
    rx, tx, samples = h.dense.shape[1:4]
    operands = [reshape(s, [-1, tx * samples]), h.merge_pairs()]
    results = [([rx * samples], s.dtype)]
    (r,) = run(antennas.propagate, operands, results, rx=rx, tx=tx)
    return reshape(r, [-1, rx, samples])


def add_noise(x: tf.Tensor, no: tf.Tensor, key: tf.Tensor) -> tf.Tensor:
    """Add noise of variance ``no [B]`` to ``x [B, T]``. Two uint32 in ``key`` determine it."""
    return run(channel.add_noise, [x, no, key], [([x.shape[1]], x.dtype)])[0]


def sparse_bayes(
    gram: tf.Tensor, matched: tf.Tensor, powers: tf.Tensor, solves: int
) -> tuple[tf.Tensor, ...]:
    """Coefficients in groups of unknown power. ``portable.bayes`` has the details."""
    n, groups, real = matched.shape[1], powers.shape[1], powers.dtype
    results = [([n], matched.dtype), ([(n // groups) ** 2], real), ([groups], real)]
    return run(bayes.sparse_bayes, [gram, matched, powers], results, solves=solves)


def _axis_bits(levels: tf.Tensor) -> int:
    return int(levels.shape[0]).bit_length() - 1


def unpack_bits(words: tf.Tensor, length: int, dtype: tf.DType) -> tf.Tensor:
    """The first ``length`` bits of each row of int32 ``words``, as zeros and ones."""
    results, double = [([length], dtype)], dtype == tf.float64
    return run(demapping.unpack_bits, [words], results, length=length, double=double)[0]


def map_bits(bits: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
    """The point ``[B]`` for each row of ``bits [B, m]``, the first bit highest."""
    return run(demapping.map_bits, [bits, points], [([], points.dtype)])[0]


def demap(
    y: tf.Tensor,
    no: tf.Tensor,
    prior: tf.Tensor | None,
    points: tf.Tensor,
    axes: int,
    maxlog: bool,
    hard: bool,
) -> tf.Tensor:
    """LLRs ``[B, bits]`` of symbols ``y [B]`` with noise ``no [B]`` and priors ``[B, bits]``.

    With ``axes`` 1 or 2, ``points`` are the real levels of each axis. With 0 they are complex.
    With ``hard``, the result is 1 where the LLR is positive, and else 0.
    """
    bits = _axis_bits(points)
    operands = [y, no, points] + ([] if prior is None else [prior])
    native = prior is None and bits <= _MAX_NATIVE_AXIS_BITS
    results = [([max(axes, 1) * bits], no.dtype)] if native else None
    options = {"axes": axes, "axis_bits": bits, "maxlog": maxlog, "hard": hard}
    (llr,) = run(demapping.demap, operands, results, **options)
    checks_itself = native and get_backend() == "native"
    return llr if checks_itself else require_numbers(llr, "the LLRs")


def moments(
    y: tf.Tensor, no: tf.Tensor, prior: tf.Tensor | None, levels: tf.Tensor, axes: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """The posterior mean and variance ``[B]`` of PAM or QAM symbols. See ``demap``."""
    bits = _axis_bits(levels)
    operands = [y, no, levels] + ([] if prior is None else [prior])
    native = prior is None and bits <= _MAX_NATIVE_AXIS_BITS
    results: list[tuple[list[int], tf.DType]] = [([], y.dtype), ([], no.dtype)]
    mean, variance = run(
        demapping.moments, operands, results if native else None, axes=axes, axis_bits=bits
    )
    return mean, variance
