"""The channel's kernels, for either backend. ``B`` is the batch size."""

from collections.abc import Sequence

import tensorflow as tf

from sionna_afdm.core import pad_last_axis, reshape
from sionna_afdm.kernels.compact_taps import BasisCoefficients, PathParameters
from sionna_afdm.kernels.dispatch import Portable, evaluate
from sionna_afdm.kernels.gradients import Pairs, attach, fixed, is_wanted
from sionna_afdm.kernels.portable import antennas, channel, convolution
from sionna_afdm.kernels.portable.numbers import scale
from sionna_afdm.kernels.taps import MOST_TERMS_IN_CACHE, Taps
from sionna_afdm.kernels.transforms import LONG_FRAME

#: A frame is short if its taps have at most this many entries.
_MOST_STORED_TAPS = 2**17
#: As in ``long_frames/fft.h``.
SHORTEST_FFT = 256


def path_taps(
    gains: tf.Tensor, frequencies: tf.Tensor, delays: Sequence[int], samples: int
) -> Taps:
    """Taps ``[B, samples, Q+1]`` of paths ``[B, P]``, with frequencies in cycles per sample."""
    return Taps(None, PathParameters(gains, frequencies, tuple(delays), samples))


def expand_taps(coefficients: tf.Tensor, basis: tf.Tensor) -> Taps:
    """Taps ``[B, T, Q+1]`` of ``coefficients [B, K, Q+1]`` in a real ``basis [T, K]``."""
    h, (samples, terms) = Taps(None, BasisCoefficients(coefficients, None, basis)), basis.shape
    is_small = samples * h.shape[2] <= _MOST_STORED_TAPS
    return Taps(h.dense) if is_small and terms > MOST_TERMS_IN_CACHE else h


def propagate(s: tf.Tensor, h: Taps) -> tf.Tensor:
    """``r[n] = Σ_l h[n, l] s[n - l]`` for ``s [B, T]`` and ``h [B, T, Q+1]``.

    With antennas, ``s`` is ``[B, tx, T]``, ``h`` is ``[B, rx, tx, T, Q+1]`` and r is
    ``[B, rx, T]``.
    """
    is_long = _takes_fft(h) or h.shape[-2] >= LONG_FRAME
    handler = "long_propagate" if is_long else "propagate"
    r = _convolve(antennas.propagate, convolution.propagate_by_fft, handler, s, h, end=0)
    return attach(_of_propagate, r, s, h)


def _takes_fft(h: Taps) -> bool:
    return bool(h.suits_fft and h.shape[-2] >= SHORTEST_FFT)


def _convolve(
    kernel: Portable, by_fft: Portable, handler: str, x: tf.Tensor, h: Taps, end: int
) -> tf.Tensor:
    """Apply the channel, with ``end=0`` for the rx antennas, or its adjoint, with ``end=1``."""
    *ends, samples, _ = h.shape[1:]
    rx, tx = counts = ends or (1, 1)
    operands = [reshape(x, [-1, counts[1 - end] * samples]), h.merge_pairs() if ends else h]
    results = [([counts[end] * samples], x.dtype)]
    on_compact = by_fft if _takes_fft(h) else None
    (y,) = evaluate(kernel, operands, results, on_compact, handler, rx=rx, tx=tx)
    return reshape(y, [-1, *ends[end : end + 1], samples])


def backpropagate(r: tf.Tensor, h: Taps) -> tf.Tensor:
    """The adjoint of ``propagate``, ``s[m] = Σ_l conj(h[m + l, l]) r[m + l]``, with no gradient."""
    kernel = convolution.backpropagate
    return _convolve(kernel, kernel, "backpropagate", r, h, end=1)


def _of_propagate(upstream: tf.Tensor, r: tf.Tensor, s: tf.Tensor, h: Taps) -> Pairs:
    """The gradient of ``h[n, l]`` is that of ``r[n]`` times ``conj(s[n - l])``."""
    yield s, tf.reshape(backpropagate(upstream, h), tf.shape(s))
    if not is_wanted(h):
        return
    *ends, samples, taps = h.shape[1:]
    (rx, tx), form = ends or (1, 1), h.compact if h.tensor is None else None
    s, upstream = tf.reshape(s, [-1, tx, samples]), tf.reshape(upstream, [-1, rx, samples])
    if isinstance(form, BasisCoefficients) and samples >= SHORTEST_FFT:
        yield from _of_expansion(upstream, tf.reshape(r, [-1, rx, samples]), s, form)
        return
    delays: Sequence[int] = range(taps)
    if isinstance(form, PathParameters):  # Each path gets a column, and no other tap is formed.
        delays, h = form.delays, Taps(None, form._replace(delays=tuple(range(len(form.delays)))))
    places = tf.range(samples)[:, None] + [taps - 1 - delay for delay in delays]
    delayed = tf.gather(pad_last_axis(tf.math.conj(s), before=taps - 1), places, axis=2)
    yield h.dense, tf.reshape(upstream[:, :, None, :, None] * delayed[:, None], [-1, *h.shape[1:]])


def _of_expansion(upstream: tf.Tensor, r: tf.Tensor, s: tf.Tensor, h: BasisCoefficients) -> Pairs:
    """``_of_propagate`` for taps in a basis, without forming them. Signals have an antenna axis."""
    (rx, samples), tx = r.shape[1:], s.shape[1]
    if h.row_scales is not None:
        scales = tf.reshape(h.row_scales, [-1, rx, tx, samples])[:, :, 0]
        yield scales, tf.math.divide_no_nan(tf.math.real(tf.math.conj(r) * upstream), scales)
        upstream = scale(upstream, scales)
    sums = correlate(*fixed((s, upstream, h.basis)), h.item_shape[1])
    yield h.coefficients, tf.reshape(sums, [-1, *h.coefficients.shape[1:]])


def correlate(s: tf.Tensor, r: tf.Tensor, basis: tf.Tensor, taps: int) -> tf.Tensor:
    """The adjoint of ``propagate`` with respect to the coefficients of ``expand_taps``.

    For ``s [B, tx, T]`` and ``r [B, rx, T]``, it returns ``[B, rx tx, K, taps]``.
    """
    (tx, samples), rx = s.shape[1:], r.shape[1]
    operands = [reshape(s, [-1, tx * samples]), reshape(r, [-1, rx * samples]), basis]
    results = [([rx * tx, basis.shape[1], taps], s.dtype)]
    (sums,) = evaluate(convolution.correlate, operands, results, rx=rx, tx=tx, taps=taps)
    return attach(_of_correlate, sums, s, r, basis)


def _of_correlate(
    upstream: tf.Tensor, _: tf.Tensor, s: tf.Tensor, r: tf.Tensor, basis: tf.Tensor
) -> Pairs:
    """The gradient rule of ``correlate``.

    Let H be the channel whose coefficients are ``upstream``. The loss then changes as
    ``Re(rᴴ H s)``.
    """
    h = expand_taps(tf.reshape(upstream, [-1, *upstream.shape[2:]]), fixed(basis))
    h = h.split_pairs((r.shape[1], s.shape[1]))
    yield r, propagate(s, h)
    yield s, backpropagate(r, h)


def add_noise(x: tf.Tensor, no: tf.Tensor, key: tf.Tensor) -> tf.Tensor:
    """Add noise of variance ``no [B]`` to ``x [B, T]``.

    ``key``, two uint32, is the noise's seed.
    """
    (y,) = evaluate(channel.add_noise, [x, no, key], [([x.shape[1]], x.dtype)])
    return attach(_of_noise, y, x, no, key)


def _of_noise(
    upstream: tf.Tensor, _: tf.Tensor, x: tf.Tensor, no: tf.Tensor, key: tf.Tensor
) -> Pairs:
    """The gradient rule of ``add_noise``.

    The noise grows as ``√no``, so the derivative with respect to ``no`` is infinite at zero, and is
    set to zero there.
    """
    yield x, upstream
    if is_wanted(no):
        noise = add_noise(tf.zeros_like(upstream), fixed(no), key)
        slope = tf.reduce_sum(tf.math.real(tf.math.conj(noise) * upstream), 1)
        yield no, tf.math.divide_no_nan(slope, 2 * no)
