"""The MRC-TD equalizer, which is the letter's Algorithm 2."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Batch, as_tensor, checks, limits, register
from sionna_afdm.core.compat.fft import fft
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.equalization import blockwise, solvers
from sionna_afdm.receiver.equalization.banded_mmse import resolve_sinr
from sionna_afdm.receiver.equalization.converged_mrc import converged_mrc
from sionna_afdm.receiver.equalization.linear import LinearEqualizer, gain_from, mmse_quality
from sionna_afdm.receiver.equalization.reception import Reception


@register
class MRCTDEqualizer(LinearEqualizer):
    """Equalize by iterative maximum-ratio combining in the time domain (MRC-TD).

    An iteration costs O(N Q), for N symbols and a longest delay of Q samples. It updates one sent
    sample after another, and cancels the echoes of each sample at once. This is the Gauss-Seidel
    method for ``(Hᴴ H + no I) s = Hᴴ r``, so the estimate converges to the MMSE estimate.

    By default, each frame iterates until its distance from the MMSE estimate is small against the
    error that the noise causes. At a high SNR, that can take millions of iterations. So a frame
    that has not converged after 64 gets the MMSE estimate from ``BandedMMSEEqualizer``'s solver.
    So does a frame with symbols reserved for pilots, which the iterations cannot take as known.

    Called ``(r, h, no) -> x_hat, no_eff``. The gain and ``no_eff`` are estimated from the frequency
    response of the iterations at 16 instants. Where that is not accurate, as for OFDM or with
    antennas, the default takes them from the MMSE. With ``num_iter`` or ``tol``, they include the
    error of stopping early, and with antennas they are measured on a known frame.

    Args:
        num_iter: K, the number of iterations, as in the letter. The estimate is then that of the
            K-th iteration, whether or not it has converged.
        tol: A frame stops once an iteration changes its estimate by less than this, in Euclidean
            norm. Each frame, or each of its segments, stops on its own. Without ``num_iter``, it
            takes at most 10,000 iterations.
        use_tail: Also use the Q samples that fall in the zero padding. The letter does not.
        unbiased: Divide ``x_hat`` by its gain.
    """

    def __init__(
        self,
        frame: Frame,
        num_iter: int | None = None,
        tol: float = 0.0,
        *,
        use_tail: bool = True,
        unbiased: bool = True,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, use_tail=use_tail, unbiased=unbiased, precision=precision, **kwargs)
        if num_iter is not None:
            num_iter = checks.bounded("num_iter", num_iter, limits.ITERATIONS)
        self.num_iter = num_iter
        self.tol = checks.real("tol", tol, 0)
        self._converges = num_iter is None and self.tol == 0
        self._most_sweeps = num_iter or limits.ITERATIONS.most

    def equalize_signs(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        """Equalize without computing the gain of each symbol, which does not change the signs."""
        if not self._converges or rx.frame.has_reserved_symbols:
            return self.equalize(rx)
        x, error = converged_mrc(rx, exact=False, signs_only=True)
        return x, mmse_quality(error)[1]

    def _estimate(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        if self._converges:
            sinr = resolve_sinr(None, rx.frame)
            x, error = converged_mrc(rx, sinr == "exact")
            if sinr == "auto" and rx.band.blocks == 1 and not rx.frame.has_reserved_symbols:
                x, error = solvers.exact_where_uneven(rx, (x, error))
            return x, *mmse_quality(error)
        x, bias, mse = self._of_one_block(rx) if rx.band.blocks == 1 else self._of_blocks(rx)
        gain = gain_from(bias)
        # Where the gain vanishes, the first form is 0 / 0. The second is a bound that holds there.
        no_eff = tf.maximum((mse - bias**2) / gain**2, bias**2 / gain)
        return x, gain, no_eff

    def _sweep(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        return kernels.mrc_td(rx.system, self._most_sweeps, tf.zeros_like(rx.no) + self.tol)

    def _of_one_block(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        s, bias, mse = self._with_antennas(rx) if rx.band.antennas else self._alone(rx)
        return rx.frame.transform.demodulate(s), bias, mse

    def _of_blocks(self, rx: Reception) -> tuple[tf.Tensor, ...]:
        x, *errors = blockwise.over_samples(rx, self._of_one_block)
        if rx.frame.unit is not rx.frame:
            return x, *errors
        means = (tf.reduce_mean(y, 1, keepdims=True) for y in errors)
        return rx.frame.transform.demodulate(x), *means

    def _alone(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Without antennas: the samples, their bias (1 - gain) and their mean squared error.

        The bias and the error follow from the frequency response of the iterations.
        """
        transform = rx.frame.transform
        is_unknown = transform.chirp_form(self.cdtype) is None and not transform.spreads
        per_frequency = transform.keeps_frequencies or is_unknown
        s, sweeps = self._sweep(rx)
        bias, mse = kernels.mrc_error(rx.system, self._most_sweeps, sweeps, per_frequency)
        if is_unknown:  # Each symbol gets the mean over its own spectrum.
            spectra = kernels.abs2(fft(transform.subcarriers(self.cdtype))) / rx.band.n
            bias, mse = (tf.matmul(x, spectra, transpose_b=True) for x in (bias, mse))
        return s, bias, mse

    def _with_antennas(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Like ``_alone``, but the bias and the error are measured on a known frame and noise."""
        frame, generator = rx.frame, np.random.default_rng(0)
        known = np.exp(2j * np.pi * generator.random((frame.num_streams, rx.band.n)))
        noise = np.exp(2j * np.pi * generator.random(rx.r.shape[1:]))
        known, frames = as_tensor(known, self.cdtype), Batch(rx.no, 0)
        sent = frames.broadcast(frame.add_guard(known), [frame.num_streams, frame.num_samples])
        probe = kernels.propagate(sent, rx.taps)
        probe += kernels.scale(
            as_tensor(noise, self.cdtype), tf.sqrt(rx.no + kernels.tiny(self.rdtype))[:, None, None]
        )
        s, _ = self._sweep(rx)
        found, _ = self._sweep(rx._replace(r=probe))
        errors = known - tf.reshape(found, [-1, *known.shape])
        products = (tf.math.real(errors * tf.math.conj(known)), kernels.abs2(errors))
        bias, mse = (tf.reshape(tf.reduce_mean(x, -1), [-1, 1]) for x in products)
        if not frame.transform.spreads:  # Take the differences between symbols from the MMSE.
            _, error = rx.mmse(exact=True)
            mean = tf.reduce_mean(error, 1, keepdims=True)
            bias, mse = error + (bias - mean), error + tf.nn.relu(mse - mean)
        return s, bias, mse
