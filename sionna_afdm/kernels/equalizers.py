"""The equalizers' kernels, for either backend. ``system.py`` describes the shapes."""

import tensorflow as tf

from sionna_afdm.kernels.dispatch import Tensors, evaluate, run
from sionna_afdm.kernels.forms import Band, Basis
from sionna_afdm.kernels.gradients import attach, fixed
from sionna_afdm.kernels.mmse_gradient import of_errors, of_estimate
from sionna_afdm.kernels.portable import antennas, mmse, mrc
from sionna_afdm.kernels.system import System, operands_of, solve_precisely
from sionna_afdm.kernels.taps import Taps
from sionna_afdm.kernels.transforms import transform

_MRC_SNAPSHOTS = 16


def by_stream(x: tf.Tensor, streams: int) -> tf.Tensor:
    """Interleaved values ``[B, n streams]`` as ``[B streams, n]``."""
    if streams == 1:
        return x
    n = x.shape[1] // streams
    return tf.reshape(tf.transpose(tf.reshape(x, [-1, n, streams]), [0, 2, 1]), [-1, n])


def _diagonal(lags: tf.Tensor, stride: int) -> tf.Tensor:
    """The diagonal of ``A C Aᴴ``, from the sums along the lower diagonals of a Hermitian C."""
    n = lags.shape[1]
    ones = tf.ones([n], lags.dtype)
    return tf.math.real(transform(lags, Basis(ones, ones, stride))) * (2 * (stride / n) ** 0.5)


def interleaved(basis: Basis | None, band: Band, dtype: tf.DType) -> Basis:
    """One ``Basis`` that transforms all interleaved streams at once."""
    if basis is None:
        ones = tf.ones([band.n], dtype)
        basis = Basis(ones, ones, band.n)
    if band.streams == 1:
        return basis
    pre, post = (tf.repeat(x, band.streams) for x in (basis.pre, basis.post))
    return Basis(pre, post, basis.stride * band.streams)


def _mmse(system: System, basis: Basis | None, exact: bool) -> Tensors:
    r, _, _, band = system
    joint, size = interleaved(basis, band, r.dtype), band.n * band.streams
    results = [([size], r.dtype), ([size if exact else band.streams], r.dtype)]
    operands = [*operands_of(*system), joint.pre, joint.post]
    options = {"stride": joint.stride, "exact": exact, "demodulate": joint.is_radix_2}
    kernel = antennas.antenna_mmse if band.antennas else mmse.banded_mmse
    can_be_dissected = exact and band.cyclic and not band.antennas
    handler = "dissected_mmse" if can_be_dissected else None
    s, error = evaluate(kernel, operands, results, None, handler, **band.options(), **options)
    x_hat = s if joint.is_radix_2 else transform(s, joint)
    error = _diagonal(error, joint.stride) if exact else tf.math.real(error)
    return by_stream(x_hat, band.streams), by_stream(error, band.streams)


def banded_mmse(
    r: tf.Tensor, h: Taps, no: tf.Tensor, band: Band, basis: Basis | None, exact: bool
) -> tuple[tf.Tensor, tf.Tensor]:
    """The MMSE estimate ``[S, N]``, and its error variance ``1 - G(i,i)``.

    G(i,i) is the MMSE's gain for symbol i. The error variance is ``[S, N]`` if ``exact``, and
    otherwise the mean over the symbols. Without a ``basis``, both results are for the samples, and
    the error variance is the mean.
    """
    x_hat, error = solve_precisely(_mmse, (r, h, no, band), basis, exact)
    return (
        attach(of_estimate, x_hat, basis, r, h, no, band),
        attach(of_errors, error, basis if exact else None, fixed(r), h, no, band),
    )


def _symbol_errors(system: System, subcarriers: tf.Tensor) -> Tensors:
    r, _, no, band = system
    size, identity = band.n * band.streams, tf.eye(band.streams, dtype=r.dtype)
    vectors = tf.reshape(subcarriers[:, None, :, None] * identity[:, None], [size, size])
    kernel = antennas.antenna_errors if band.antennas else mmse.symbol_errors
    operands = [*operands_of(*system), vectors]
    return evaluate(kernel, operands, [([size], no.dtype)], **band.options())


def symbol_errors(
    r: tf.Tensor, h: Taps, no: tf.Tensor, band: Band, subcarriers: tf.Tensor
) -> tf.Tensor:
    """Each symbol's MMSE error variance ``1 - G(i,i)``, ``[S, N]``, for any waveform.

    Row i of ``subcarriers`` holds the samples of symbol i.
    """
    (error,) = solve_precisely(_symbol_errors, (r, h, no, band), subcarriers)
    return attach(of_errors, by_stream(error, band.streams), subcarriers, fixed(r), h, no, band)


def log_determinant(r: tf.Tensor, h: Taps, no: tf.Tensor, band: Band) -> tf.Tensor:
    """``log det(I + Hᴴ H / no)``, ``[B]``, from the pivots of Ψ and with no gradient."""
    operands, options = operands_of(r, h, no, band), band.joint_options()
    return evaluate(antennas.log_determinant, operands, [([], no.dtype)], **options)[0]


def symbol_energy(h: tf.Tensor, band: Band, basis: Basis) -> tf.Tensor:
    """Each symbol's received energy ``[B, N]`` at one antenna: the diagonal of ``A Hᴴ H Aᴴ``."""
    operands, options = [h, band.wrap, basis.pre], band._replace(antennas=()).options()
    (lags,) = run(mmse.gram_lags, operands, None, stride=basis.stride, **options)
    return _diagonal(lags, basis.stride)


def mrc_td(system: System, num_iter: int, tol: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The MRC-TD estimate of ``s [S, N]``, and the number of sweeps ``[B]`` that each frame took.

    A frame stops once a sweep changes its estimate by less than its entry of ``tol [B]``.
    """
    r, _, no, band = system
    kernel = antennas.antenna_mrc if band.antennas else mrc.mrc_td
    operands = [*operands_of(*system), tol]
    results = [([band.n * band.streams], r.dtype), ([], no.dtype)]
    s, sweeps = run(kernel, operands, results, num_iter=num_iter, **band.options())
    return by_stream(s, band.streams), sweeps


def mrc_error(
    system: System, num_iter: int, sweeps: tf.Tensor, per_frequency: bool
) -> tuple[tf.Tensor, tf.Tensor]:
    """Estimates of the bias (1 - gain) and the squared error of ``mrc_td``, without antennas.

    They are ``[B, N]`` with ``per_frequency``, and otherwise ``[B, 1]`` for the whole frame.
    """
    _, h, no, band = system
    samples, num_taps = h.shape[1:]
    count = min(_MRC_SNAPSHOTS, band.n)
    step = band.n // count
    first = band.offset + (band.n - (count - 1) * step) // 2
    bins = band.n if per_frequency else 3 * num_taps + 1
    grid = {"samples": samples, "first": first, "step": step, "snapshots": count, "bins": bins}
    operands, results = [no, h, sweeps], [([bins], no.dtype)] * 2
    errors = run(mrc.mrc_error, operands, results, num_iter=num_iter, **grid)
    bias, mse = (x if per_frequency else tf.reduce_mean(x, 1, keepdims=True) for x in errors)
    return bias, mse
