"""MRC-TD, run until it has reached the MMSE estimate.

Let ρ be the noise's share of the received power. The MMSE's error variance is at least ρ. The
slowest component of the distance to the MMSE estimate shrinks by about 2ρ of itself in a sweep. So
after a sweep that changes the N samples by Δ, the squared distance is at most about ``‖Δ‖² / 4ρ²``.
It is small against the error once ``‖Δ‖²`` is small against ``N ρ³``.
"""

import functools

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.receiver.equalization import blockwise, solvers
from sionna_afdm.receiver.equalization.reception import Reception

#: The squared distance to the MMSE estimate, over that estimate's error. It costs at most 0.1 dB.
_MOST_EXCESS = 0.025
#: A frame that needs more sweeps is cheaper to factor. The result is the same either way.
_MOST_SWEEPS = 64
#: A null of the frequency response is about √ρ / Q wide. The response gives the error variance only
#: if the frame's own resolution, 1 / N, is finer by this factor.
_LEAST_RESOLUTION = 2


def converged_mrc(
    rx: Reception, exact: bool, signs_only: bool = False
) -> tuple[tf.Tensor, tf.Tensor]:
    """What ``rx.data_mmse`` returns. With ``signs_only``, the error variance may be rough."""
    band, frame = rx.band, rx.frame
    if band.blocks > 1:
        of_blocks = functools.partial(converged_mrc, signs_only=signs_only)
        return blockwise.mmse(rx, of_blocks, exact, frame.has_reserved_symbols)
    if frame.has_reserved_symbols:  # Sweeps over the samples cannot use the known symbols.
        return rx.data_mmse(exact)
    num_taps, power = rx.taps.shape[-1], rx.taps.sampled_power()
    total = power + rx.no + kernels.tiny(rx.no.dtype)
    rho, sent_energy = tf.stop_gradient(rx.no / total), tf.stop_gradient(rx.energy / total)
    tolerance = tf.sqrt(4 * _MOST_EXCESS * sent_energy * rho**3)
    s, sweeps = kernels.mrc_td(rx.system, _MOST_SWEEPS, tolerance)
    x, is_unsolved = frame.transform.demodulate(s), sweeps == _MOST_SWEEPS
    # The frequency response shows neither a symbol's own error, nor the loss of the last echoes.
    has_all_echoes = band.cyclic or band.rows == band.n + num_taps - 1
    if not band.antennas and (signs_only or (has_all_echoes and not exact)):
        _, error = kernels.mrc_error(rx.system, _MOST_SWEEPS, sweeps, per_frequency=False)
        if not signs_only:
            is_unsolved |= band.n * tf.sqrt(rho) < _LEAST_RESOLUTION * (num_taps - 1)
        return solvers.solve_again(Reception.mmse, rx, is_unsolved, (x, error))
    limit, error = rx.mmse(exact)
    return tf.where(tf.repeat(is_unsolved, band.streams)[:, None], limit, x), error
