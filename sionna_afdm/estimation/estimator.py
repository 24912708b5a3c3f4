"""Channel estimation from embedded pilots, and from the detected data."""

import warnings
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.channel import DoublySelectiveChannel
from sionna_afdm.channel.diagnosis import SeparabilityWarning
from sionna_afdm.core import checks, limits
from sionna_afdm.core.batch import Batch
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.saving import register
from sionna_afdm.equalization import EPEqualizer
from sionna_afdm.estimation.basis import doppler_basis
from sionna_afdm.estimation.data_model import DataModel
from sionna_afdm.estimation.pilot_model import PilotModel
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layer import FrameLayer
from sionna_afdm.modulation.constellation import default_constellation, soft_symbols

#: Solves for each estimate. Between two of them, the power of each tap is learnt anew.
_PILOT_SOLVES, _DATA_SOLVES = 3, 2
#: A channel of unknown Doppler range fits if the basis misses no more of its energy than this.
_MOST_MISSED = 1e-3


@register
class ChannelEstimator(FrameLayer):
    """Estimates the taps from the frame's ``EmbeddedPilots``.

    It knows the pilots' bounds on delay and Doppler, and the noise variance. Each tap is a sum of
    a few smooth functions, which covers fractional Doppler shifts and paths that share a delay.
    Their coefficients are a linear MMSE estimate. The power of each tap is learnt from the frame
    (sparse Bayesian learning), so taps below the noise fade out with no threshold.

    Inputs: ``r``, complex ``[..., T]``, and ``no``. Outputs: ``h_hat``, complex ``[..., T, Q+1]``,
    and ``err_var``, ``[..., T]``: the error variance at each sample, summed over the taps. Every
    receiver takes ``(r, h_hat, no, err_var)``.

    Args:
        frame: A frame with pilots.
        num_refinements: How often to detect the data, by three iterations of expectation
            propagation, and to estimate again with the soft symbols as pilots.
        num_bits_per_symbol: For refinement. One bit is BPSK, and more are square QAM.
        constellation: For refinement, in place of ``num_bits_per_symbol``. PAM or QAM.
        precision: ``"single"`` or ``"double"``.
    """

    def __init__(
        self,
        frame: Frame,
        num_refinements: int = 0,
        num_bits_per_symbol: int | None = None,
        *,
        constellation: Constellation | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, precision, **kwargs)
        if frame.pilots is None:
            raise ValueError(
                "the frame has no pilots to estimate from. "
                "Use Frame(..., pilots=EmbeddedPilots(max_delay, max_doppler))."
            )
        self.num_refinements = checks.bounded("num_refinements", num_refinements, limits.ROUNDS, 0)
        self.num_bits_per_symbol, self.constellation = num_bits_per_symbol, constellation
        self._taps = frame.pilots.max_delay + 1
        tail = self._taps - 1 if frame.guard == "zp" else 0
        self._rows = slice(frame.prefix_length, frame.prefix_length + frame.num_subcarriers + tail)
        unknowns = "the number of unknowns, taps times their Doppler terms,"
        limits.PILOT_UNKNOWNS.check(unknowns, self._taps * (1 + 2 * int(frame.pilots.max_doppler)))
        self._basis, self._missed = doppler_basis(frame, self._rows, frame.pilots.max_doppler)
        limits.PILOT_UNKNOWNS.check(unknowns, self._taps * self._basis.shape[1])
        num_reserved = frame.num_subcarriers - frame.num_data_symbols
        limits.PILOT_ROWS.check(
            "N times the reserved symbols", frame.num_subcarriers * num_reserved
        )
        with tf.init_scope():
            self._pilots = PilotModel(frame, self._basis[self._rows], self._taps)
        if self.num_refinements:
            if num_bits_per_symbol is None and constellation is None:
                raise ValueError("refinement detects the data, so give num_bits_per_symbol.")
            self.constellation = default_constellation(
                num_bits_per_symbol, constellation, self.precision
            )
            if self.constellation.constellation_type == "custom":
                raise ValueError("refinement needs PAM or QAM. Use num_refinements=0.")
            self._data = DataModel(self._basis, self._rows, self._taps)
            self.equalizer = EPEqualizer(
                frame, self.constellation.num_bits_per_symbol, 3, precision=self.precision
            )
        elif self._taps > 1 and (problem := frame.waveform.pilot_overlap(frame.pilots.max_doppler)):
            warnings.warn(problem, SeparabilityWarning, stacklevel=2)

    def check_channel(self, channel: DoublySelectiveChannel) -> None:
        """Refuse a channel beyond the pilots' bounds, which would cause an error floor."""
        pilots, known = self.frame.pilots, channel.doppler_range
        assert pilots is not None
        if known is None:
            is_too_fast, doppler = (
                self._missed_share(channel) > _MOST_MISSED,
                "a larger max_doppler",
            )
        else:
            largest = max(-known[0], known[1])
            is_too_fast, doppler = (
                largest > pilots.max_doppler + 1e-6,
                f"max_doppler >= {largest:.4g}",
            )
        if is_too_fast or channel.num_taps > self._taps:
            raise ValueError(
                f"the channel exceeds the bounds of {pilots}, which would cause an error floor. "
                f"Use max_delay >= {channel.num_taps - 1}{f' and {doppler}' * is_too_fast}."
            )

    def _missed_share(self, channel: DoublySelectiveChannel) -> float:
        """The share of the taps' energy outside the basis, as the mean over trial draws."""
        h, (axes, _) = channel.trial_taps()[:, self._rows], np.linalg.qr(self._basis[self._rows])
        total, kept = (np.sum(abs(x) ** 2, (1, 2)) for x in (h, axes.T @ h))
        return float(np.mean(1 - kept[total > 0] / total[total > 0]))

    def _solve(
        self, gram: tf.Tensor, matched: tf.Tensor, powers: tf.Tensor, count: int
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The taps, their error variance, and the taps' ``powers [B, Q+1]`` as last used."""
        size = self._basis.shape[1]
        for solve in range(count):
            deviations = tf.repeat(tf.sqrt(powers), size, 1)
            scaled = kernels.scale(gram, deviations[:, :, None] * deviations[:, None, :])
            covariance = kernels.invert_loaded(scaled)
            unit = tf.reduce_sum(covariance * kernels.scale(matched, deviations)[:, None], -1)
            if solve < count - 1:  # MacKay's update: energy over well-determined coefficients.
                settled = 1 - tf.math.real(tf.linalg.diag_part(covariance))
                energy, settled = (
                    tf.reduce_sum(tf.reshape(x, [-1, self._taps, size]), -1)
                    for x in (kernels.abs2(unit), settled)
                )
                epsilon = size * np.finfo(self.rdtype.as_numpy_dtype).eps
                powers *= (energy + epsilon) / (tf.nn.relu(settled) + epsilon)
        basis = as_tensor(self._basis, self.rdtype)
        c = tf.reshape(kernels.scale(unit, deviations), [-1, self._taps, size])
        parts = (tf.einsum("nd,bld->bnl", basis, part(c)) for part in (tf.math.real, tf.math.imag))
        blocks = tf.reshape(tf.math.real(covariance), [-1, self._taps, size, self._taps, size])
        errors = tf.add_n(
            [blocks[:, i, :, i] * powers[:, i, None, None] for i in range(self._taps)]
        )
        err_var = tf.einsum("bde,nde->bn", errors, basis[:, :, None] * basis[:, None, :])
        missed = tf.reduce_sum(powers, 1, keepdims=True) * self._missed
        return tf.complex(*parts), tf.nn.relu(err_var) + missed, powers

    def _soft_frame(self, *received: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The expected samples of the frame, and their mean variance."""
        frame = self.frame
        mean, variance = soft_symbols(self.constellation, *self.equalizer(*received))
        mean, variance = mean * frame.data_mask, variance * frame.data_mask
        return frame.samples_of(mean + frame.pilot_symbols), tf.reduce_mean(variance, 1)

    def call(self, r: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Estimate."""
        frame = self.frame
        r = self._received(r, self._taps - 1)
        batch = Batch(r)
        r, no = batch.flatten(r), batch.variance(no)
        # From here on the received power is 1, whatever the path loss.
        sent = frame.num_data_symbols + float(np.sum(abs(frame.pilot_symbols) ** 2))
        scale = tf.reduce_sum(kernels.abs2(r[:, self._rows]), 1) / sent + no
        scale += kernels.tiny(self.rdtype)
        r, one = kernels.scale(r, tf.math.rsqrt(scale)[:, None]), tf.ones_like(no)
        no = kernels.least_loading(no / scale, one * sent**0.5)
        power = tf.maximum(1 - 2 * no, no)
        powers = tf.repeat(power[:, None] / self._taps, self._taps, 1)

        equations = self._pilots.normal_equations(r[:, self._rows], no, power)
        h, err_var, learnt = self._solve(*equations, powers, _PILOT_SOLVES)
        for _ in range(self.num_refinements):
            s, variance = self._soft_frame(r, h, no, err_var)
            equations = self._data.normal_equations(r[:, self._rows], s, no + power * variance)
            # A tap that the pilots missed gets another chance, from the level of the noise.
            h, err_var, learnt = self._solve(*equations, learnt + no[:, None] / sent, _DATA_SOLVES)
        h = kernels.scale(h, tf.sqrt(scale)[:, None, None])
        return batch.restore(h), batch.restore(err_var * scale[:, None])
