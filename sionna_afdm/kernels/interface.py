"""Each kernel as one function, whichever backend runs it. ``B`` is the batch size."""

from collections.abc import Sequence

import tensorflow as tf

from sionna_afdm.core.runtime import require_numbers
from sionna_afdm.core.tensors import reshape
from sionna_afdm.kernels.backend import get_backend
from sionna_afdm.kernels.compact_taps import BasisCoefficients, PathParameters
from sionna_afdm.kernels.dispatch import run
from sionna_afdm.kernels.forms import Basis
from sionna_afdm.kernels.portable import antennas, bayes, channel, convolution, demapping, fourier
from sionna_afdm.kernels.taps import Taps

_MAX_NATIVE_AXIS_BITS = 6
#: With more terms, reading a small frame's taps back is faster than forming them again.
_MOST_TERMS_IN_CACHE, _MOST_STORED_TAPS = 32, 2**17
#: As in ``long_frames/fft.h``.
SHORTEST_FFT = 256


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
    return Taps(None, PathParameters(gains, frequencies, tuple(delays), samples))


def expand_taps(coefficients: tf.Tensor, basis: tf.Tensor) -> Taps:
    """Taps ``[B, T, Q+1]`` of ``coefficients [B, K, Q+1]`` in a real ``basis [T, K]``."""
    h, (samples, terms) = Taps(None, BasisCoefficients(coefficients, None, basis)), basis.shape
    is_small = samples * h.shape[2] <= _MOST_STORED_TAPS
    return Taps(h.dense) if is_small and terms > _MOST_TERMS_IN_CACHE else h


def propagate(s: tf.Tensor, h: Taps) -> tf.Tensor:
    """``r[n] = Σ_l h[n, l] s[n - l]`` for ``s [B, T]`` and ``h [B, T, Q+1]``.

    With antennas, it takes ``s [B, tx, T]`` over ``h [B, rx, tx, T, Q+1]`` to ``[B, rx, T]``.
    """
    *ends, samples, _ = h.shape[1:]
    rx, tx = ends or (1, 1)
    operands = [reshape(s, [-1, tx * samples]), h.merge_pairs() if ends else h]
    by_fft = convolution.propagate_by_fft if h.suits_fft and samples >= SHORTEST_FFT else None
    (r,) = run(antennas.propagate, operands, [([rx * samples], s.dtype)], by_fft, rx=rx, tx=tx)
    return reshape(r, [-1, *ends[:1], samples])


def correlate(s: tf.Tensor, r: tf.Tensor, basis: tf.Tensor, taps: int) -> tf.Tensor:
    """The adjoint of ``propagate`` with respect to the coefficients of ``expand_taps``.

    For ``s [B, tx, T]`` and ``r [B, rx, T]``, it returns ``[B, rx tx, K, taps]``.
    """
    (tx, samples), rx = s.shape[1:], r.shape[1]
    operands = [reshape(s, [-1, tx * samples]), reshape(r, [-1, rx * samples]), basis]
    results = [([rx * tx, basis.shape[1], taps], s.dtype)]
    return run(convolution.correlate, operands, results, rx=rx, tx=tx, taps=taps)[0]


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
