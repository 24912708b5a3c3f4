"""Each kernel as one function, whichever backend runs it. ``B`` is the batch size."""

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from sionna_afdm.core.tensors import small_constant
from sionna_afdm.kernels.dispatch import run
from sionna_afdm.kernels.origins import remember, shortcut
from sionna_afdm.kernels.portable import channel, cholesky, demapping, fourier, mmse, mrc

_MAX_NATIVE_AXIS_BITS = 6
_MRC_SNAPSHOTS = 16


class Basis(NamedTuple):
    """The unitary matrix ``A = diag(post) (F ⊗ I_stride) diag(pre)``, with F the DFT."""

    pre: tf.Tensor
    post: tf.Tensor
    stride: int = 1

    @property
    def is_radix_2(self) -> bool:
        """Whether the length of F is a power of two, as the native transform needs."""
        return (int(self.pre.shape[0]) // self.stride).bit_count() == 1


class Band(NamedTuple):
    """How the taps form the matrix H, which has ``n`` columns.

    H explains ``rows`` received samples from ``offset`` on. If it is ``cyclic``, a prefix made
    ``s[-k] = wrap[Q - k] s[n - k]``. ``wrap`` has Q + 1 entries, so that it is never empty.
    """

    n: int
    offset: int
    rows: int
    cyclic: bool
    wrap: tf.Tensor

    def options(self) -> dict[str, int]:
        """The part that is fixed when a kernel is compiled."""
        return {"n": self.n, "offset": self.offset, "rows": self.rows, "cyclic": self.cyclic}


def transform(x: tf.Tensor, basis: Basis, inverse: bool = False) -> tf.Tensor:
    """``A x``, or ``Aᴴ x``, for each row of ``x [B, N]``."""
    n = x.shape[1]
    results = [([n], x.dtype)] if basis.is_radix_2 else None
    operands = [x, basis.pre, basis.post]
    return run(fourier.transform, operands, results, stride=basis.stride, inverse=inverse)[0]


def path_taps(
    gains: tf.Tensor, frequencies: tf.Tensor, delays: Sequence[int], samples: int
) -> tf.Tensor:
    """Taps ``[B, samples, Q+1]`` of paths ``[B, P]``, with frequencies in turns a sample."""
    taps = int(max(delays)) + 1
    operands = [gains, frequencies, small_constant(delays, tf.int32)]
    results = [([samples, taps], gains.dtype)]
    (h,) = run(channel.path_taps, operands, results, samples=samples, taps=taps)
    return remember(h, *operands)


def convolve(s: tf.Tensor, h: tf.Tensor) -> tf.Tensor:
    """``r[n] = Σ_l h[n, l] s[n - l]`` for ``s [B, T]`` and ``h [B, T, Q+1]``."""
    return run(channel.convolve, [s, h], [([s.shape[1]], s.dtype)], shortcut([s, h]))[0]


def add_noise(x: tf.Tensor, no: tf.Tensor, key: tf.Tensor) -> tf.Tensor:
    """Add noise of variance ``no [B]`` to ``x [B, T]``. Two uint32 in ``key`` determine it."""
    return run(channel.add_noise, [x, no, key], [([x.shape[1]], x.dtype)])[0]


def _diagonal(lags: tf.Tensor, stride: int) -> tf.Tensor:
    """The diagonal of ``A C Aᴴ``, from the sums along the lower diagonals of a Hermitian C."""
    n = lags.shape[1]
    ones = tf.ones([n], lags.dtype)
    return tf.math.real(transform(lags, Basis(ones, ones, stride))) * (2 * (stride / n) ** 0.5)


def banded_mmse(
    r: tf.Tensor, h: tf.Tensor, no: tf.Tensor, band: Band, basis: Basis, exact: bool
) -> tuple[tf.Tensor, tf.Tensor]:
    """The MMSE estimate ``[B, N]``, and ``1 - T(i,i)``: ``[B, N]`` if exact, else its mean."""
    results = [([band.n], r.dtype), ([band.n if exact else 1], r.dtype)]
    operands = [r, h, no, band.wrap, basis.pre, basis.post]
    options = band.options() | {
        "stride": basis.stride,
        "exact": exact,
        "demodulate": basis.is_radix_2,
    }
    s, error = run(mmse.banded_mmse, operands, results, shortcut(operands), **options)
    x_hat = s if basis.is_radix_2 else transform(s, basis)
    return x_hat, _diagonal(error, basis.stride) if exact else tf.math.real(error)


def symbol_energy(h: tf.Tensor, band: Band, basis: Basis) -> tf.Tensor:
    """The energy ``[B, N]`` that arrives of each symbol: the diagonal of ``A Hᴴ H Aᴴ``."""
    operands = [h, band.wrap, basis.pre]
    (lags,) = run(mmse.gram_lags, operands, None, stride=basis.stride, **band.options())
    return _diagonal(lags, basis.stride)


def mrc_td(
    r: tf.Tensor,
    h: tf.Tensor,
    no: tf.Tensor,
    band: Band,
    num_iter: int,
    tol: float,
    per_frequency: bool,
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The MRC-TD estimate of ``s [B, N]``, 1 - its gain, and its mean squared error.

    The last two are estimates, for each of the N frequencies or ``[B, 1]`` for the frame.
    """
    real = no.dtype
    operands = [r, h, no, band.wrap, small_constant([tol], real)]
    results: list[tuple[list[int], tf.DType]] = [([band.n], r.dtype), ([], real)]
    s, sweeps = run(
        mrc.mrc_td, operands, results, shortcut(operands), num_iter=num_iter, **band.options()
    )

    count = min(_MRC_SNAPSHOTS, band.n)
    step = band.n // count
    first = band.offset + (band.n - (count - 1) * step) // 2
    bins = band.n if per_frequency else 3 * h.shape[2] + 1
    grid = {"samples": h.shape[1], "first": first, "step": step, "snapshots": count, "bins": bins}
    operands, results = [no, h, sweeps], [([bins], real)] * 2
    errors = run(mrc.mrc_error, operands, results, shortcut(operands), num_iter=num_iter, **grid)
    shortfall, mse = (x if per_frequency else tf.reduce_mean(x, 1, keepdims=True) for x in errors)
    return s, shortfall, mse


def invert_loaded(gram: tf.Tensor) -> tf.Tensor:
    """``(I + gram)⁻¹`` for small positive semidefinite matrices ``[B, K, K]``."""
    return run(cholesky.invert_loaded, [gram], [(gram.shape[1:], gram.dtype)])[0]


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
    native = prior is None and axes > 0 and bits <= _MAX_NATIVE_AXIS_BITS
    results = [([axes * bits], no.dtype)] if native else None
    options = {"axes": axes, "axis_bits": bits, "maxlog": maxlog, "hard": hard}
    return run(demapping.demap, operands, results, **options)[0]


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
