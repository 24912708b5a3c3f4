"""Channel estimation from pilots, and from the detected data."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.coding.modulation.constellation import SYMBOL_ARGUMENTS, default_constellation
from sionna_afdm.core import as_tensor, checks, limits, register, weights_of
from sionna_afdm.core.checks import SeparabilityWarning
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.receiver.equalization import EPEqualizer, alphabet
from sionna_afdm.receiver.estimation.base import Estimator
from sionna_afdm.receiver.estimation.dense_fit import DenseFit
from sionna_afdm.receiver.estimation.fit import Estimate, Rows, doppler_basis
from sionna_afdm.receiver.estimation.iterative_fit import IterativeFit
from sionna_afdm.receiver.estimation.soft_frames import SoftFrames

#: A channel of unknown Doppler range is accepted if the basis misses at most this share of its
#: energy.
_MOST_MISSED = 1e-3
#: With superimposed pilots, each round moves the taps only a little. Steps that are longer by this
#: factor halve the number of rounds.
_RELAXATION = 1.8
#: When the taps are rescaled, at least this share of the channel's power and of the frame counts as
#: known.
_LEAST_KNOWN = 0.2
#: Data that were detected with wrong taps seem to confirm those taps, so the fit underestimates the
#: error that the data cause. The hidden error is about this many times the error that the fit
#: finds.
_HIDDEN_ERROR = 2.0
#: Why this estimator does not suit a waveform with weights.
FIXED_WAVEFORM = (
    "ChannelEstimator computes the pilots' echoes only once, so it would not follow a waveform "
    "that is trained. Train with csi='perfect', and then build a new frame from the learnt "
    "values."
)


class _Scaled(NamedTuple):
    """The inputs, scaled to a received power of 1. Each receive antenna is estimated separately.

    Attributes:
        y: The samples that the estimator reads.
        noise: Their noise variance.
        power: The channel's power.
        scale: The received power before the scaling.
    """

    y: tf.Tensor
    noise: tf.Tensor
    power: tf.Tensor
    scale: tf.Tensor


@register
class ChannelEstimator(Estimator):
    """Estimate the channel's taps from the frame's pilots.

    The estimator knows the noise variance, and the bounds on delay and Doppler shift that the
    pilots were designed for. It models each tap as a sum of a few smooth functions of time, which
    covers fractional Doppler shifts and paths that share a delay. The coefficients of these
    functions are a linear MMSE estimate. The power of each tap is learnt from the frame (sparse
    Bayesian learning), so taps below the noise shrink towards zero without a threshold.

    Inputs: ``r``, complex ``[..., T]``, and ``no``. Outputs: ``h_hat``, complex ``[..., T, Q+1]``,
    and ``err_var``, ``[..., T]``: the error variance at each sample, summed over the taps. Every
    receiver takes ``(r, h_hat, no, err_var)``. With antennas, ``r`` and ``err_var`` have an axis
    rx, and ``h_hat`` has the axes rx and tx.

    Args:
        frame: A frame with pilots.
        num_refinements: How often to detect the data, by three iterations of expectation
            propagation, and to estimate again from the whole frame.
        num_bits_per_symbol: The bits per data symbol, which refinement needs. One bit is BPSK, and
            more are square QAM.
        constellation: For refinement, in place of ``num_bits_per_symbol``. It needs unit energy.
        modulation: For refinement, a ``Modulation`` in place of the constellation.
        num_decoder_rounds: In a coded link, how often to estimate again from the decoder's LLRs. A
            call that gets these LLRs as the keyword ``prior`` uses them in place of the
            refinements.
    """

    alternative_arguments = (SYMBOL_ARGUMENTS,)

    def __init__(
        self,
        frame: Frame,
        num_refinements: int = 0,
        num_bits_per_symbol: int | None = None,
        *,
        constellation: Constellation | None = None,
        precision: str | None = None,
        modulation: Modulation | None = None,
        num_decoder_rounds: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, precision, **kwargs)
        if frame.pilots is None:
            raise ValueError(
                "the frame has no pilots to estimate from. "
                "Use Frame(..., pilots=EmbeddedPilots(max_delay, max_doppler))."
            )
        if weights_of(frame.waveform):
            checks.warn(FIXED_WAVEFORM)
        self.num_refinements = checks.bounded("num_refinements", num_refinements, limits.ROUNDS, 0)
        bits, points = num_bits_per_symbol, constellation
        self.num_bits_per_symbol = None if bits is None else checks.bits_per_symbol(bits)
        self.constellation = checks.instance(
            "constellation", points, Constellation | None, "a Sionna Constellation"
        )
        self.modulation = alphabet.checked_modulation(modulation, frame, bits, points)
        rounds = checks.bounded("num_decoder_rounds", num_decoder_rounds, limits.ROUNDS, 0)
        self.num_decoder_rounds = rounds
        self.takes_phases = uses_data = self.num_refinements + rounds > 0
        self.relaxation = _RELAXATION if frame.has_superimposed_pilots else 1.0
        of_pilots = np.sum(abs(frame.pilot_symbols) ** 2) / frame.num_streams
        self._sent = frame.data_power * frame.num_data_symbols + of_pilots
        self._num_taps, max_doppler = frame.pilots.max_delay + 1, frame.pilots.max_doppler
        self._rows = Rows(frame, self._num_taps)
        terms = 1 + 2 * math.ceil(max_doppler)
        limits.BASIS.check("the samples times the Doppler terms", frame.num_samples * terms)
        limits.DOPPLER_TERMS.check("the number of Doppler terms", terms)
        self._basis, self._missed = doppler_basis(frame, self._rows.indices, max_doppler)
        sizes = frame, self._basis, self._rows, self._num_taps
        self.is_iterative = not DenseFit.suits(*sizes)
        with tf.init_scope():
            self._fit = IterativeFit(*sizes) if self.is_iterative else DenseFit(*sizes, uses_data)
        if uses_data:
            if bits is None and points is None and modulation is None:
                raise ValueError("refinement detects the data, so give num_bits_per_symbol.")
            if modulation is None:
                self.constellation = default_constellation(bits, points, self.precision)
            if frame.num_streams > frame.antennas.rx:
                checks.warn(
                    "with more transmit than receive antennas, refinement trusts wrong decisions. "
                    "It can make the estimate worse, and understate its error. Use "
                    "csi='estimated', or more receive antennas."
                )
            self.equalizer = EPEqualizer(
                frame,
                num_iter=3,
                precision=self.precision,
                constellation=self.constellation,
                modulation=modulation,
            )
        elif (frame.pilots.max_delay or frame.has_superimposed_pilots) and (
            problem := frame.pilots.error_floor(frame.waveform)
        ):
            warnings.warn(problem, SeparabilityWarning, stacklevel=2)
        self._soft_frames = SoftFrames(frame, modulation or self.constellation, self.cdtype)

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
        if is_too_fast or channel.num_taps > self._num_taps:
            raise ValueError(
                f"the channel exceeds the bounds of {pilots}, which would cause an error floor. "
                f"Use max_delay >= {channel.num_taps - 1}{f' and {doppler}' * is_too_fast}."
            )

    def _missed_share(self, channel: DoublySelectiveChannel) -> float:
        """The share of the taps' energy outside the basis, as the mean over trial draws."""
        h, axes = channel.trial_taps(), np.zeros_like(self._basis)
        rows, is_row = self._rows.indices, np.zeros(len(axes))
        axes[rows], is_row[rows] = np.linalg.qr(self._basis[rows])[0], 1
        with tf.init_scope():
            total = np.sum(h.tap_energies(is_row), 1)
            kept = np.sum(np.abs(h.weighted_sums(axes.T)) ** 2, (1, 2))
        return float(np.mean(1 - kept[total > 0] / total[total > 0]))

    def _with_missed(self, estimate: Estimate) -> Estimate:
        """Count the power that the basis misses as an error."""
        missed = tf.reduce_sum(estimate.powers, 1, keepdims=True) * self._missed
        return estimate._replace(err_var=estimate.err_var + missed)

    def _outputs(self, estimate: Estimate, scale: tf.Tensor) -> tuple[Taps, tf.Tensor]:
        """The taps and their error variance, at the received power ``scale``."""
        frame, size = self.frame, self._basis.shape[1]
        c = kernels.scale(estimate.coefficients, tf.sqrt(scale)[:, None])
        c = tf.transpose(tf.reshape(c, [-1, self._num_taps, frame.num_streams, size]), [0, 2, 3, 1])
        basis = as_tensor(self._basis, self.rdtype)
        h = kernels.expand_taps(tf.reshape(c, [-1, size, self._num_taps]), basis)
        shape = [-1, *frame.rx_shape, frame.num_samples]
        err_var = kernels.reshape(estimate.err_var * scale[:, None], shape)
        return h.split_pairs(frame.antenna_shape), err_var

    def _refine(
        self, start: Estimate, y: tf.Tensor, noise: tf.Tensor, s: tf.Tensor, variance: tf.Tensor
    ) -> Estimate:
        """One step of expectation-maximisation, for samples ``s`` that have this ``variance``."""
        num_rx = self.frame.num_rx_ant or 1
        found = self._with_missed(self._fit.to_data(y, noise, start, s, variance))
        # The fit's error variance assumes that the data are known. The less certain the data are,
        # the closer the error variance is moved to that of the estimate from the pilots alone.
        deviation = tf.sqrt(tf.reduce_mean(variance, 1, keepdims=True) + kernels.tiny(self.rdtype))
        excess = tf.repeat(deviation, num_rx, 0) * tf.nn.relu(start.err_var - found.err_var)
        return found._replace(err_var=found.err_var + excess)

    def _under_data(
        self,
        scaled: _Scaled,
        start: Estimate,
        s: tf.Tensor,
        variance: tf.Tensor,
        is_posterior: bool,
    ) -> Estimate:
        """The linear MMSE estimate from ``s``, with the unknown part of the data counted as noise.

        Posterior means depend on the received noise, which would inflate the taps. Counting their
        variance in the normal equations, as expectation-maximisation does, undoes that.
        """
        unknown = tf.repeat(tf.reduce_mean(variance, 1), self.frame.num_rx_ant or 1)
        noise = scaled.noise + unknown * scaled.power
        counted = variance if is_posterior else 0 * variance
        found = self._with_missed(self._fit.to_data(scaled.y, noise, start, s, counted))
        if not is_posterior:
            return found
        found = self._at_received_power(found, scaled.power, unknown)
        share_of_data = 1 - scaled.noise / noise
        return found._replace(err_var=found.err_var * (1 + _HIDDEN_ERROR * share_of_data[:, None]))

    def _at_received_power(self, found: Estimate, power: tf.Tensor, unknown: tf.Tensor) -> Estimate:
        """Scale the taps so that their power plus their error variance equals ``power``.

        LLRs that are too small shrink the taps, which makes the next LLRs smaller still. The
        scaling stops this feedback. The data's ``unknown`` share bounds the factor, so the factor
        goes to 1 as the data become known.
        """
        rows, terms = self._rows.indices, self._basis.shape[1]
        weights = np.mean(self._basis[rows] ** 2, 0)
        weights = as_tensor(np.tile(weights, found.coefficients.shape[1] // terms), self.rdtype)
        own = tf.reduce_sum(kernels.abs2(found.coefficients) * weights, 1)
        error = tf.reduce_mean(self._rows.of(found.err_var), 1)
        wanted = tf.maximum(power - error, _LEAST_KNOWN * power)
        known = tf.maximum(1 - unknown, _LEAST_KNOWN)
        factor = tf.clip_by_value(tf.sqrt(wanted / (own + 1e-12)), known, 1 / known)
        return found._replace(coefficients=kernels.scale(found.coefficients, factor[:, None]))

    def estimate(
        self, r: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None, **known: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Solve for the coefficients on the pilots, and then on the detected data too."""
        h_hat, err_var = ChannelEstimator.estimate_compact(self, r, no, None, **known)
        return h_hat.to_tensor(), err_var

    def _scaled(self, r: tf.Tensor, no: tf.Tensor) -> _Scaled:
        frame = self.frame
        y = self._rows.of(kernels.reshape(r, [-1, frame.num_samples]))
        noise = tf.repeat(no, frame.num_rx_ant or 1)
        scale = tf.reduce_sum(kernels.abs2(y), 1) / self._sent + noise + kernels.tiny(self.rdtype)
        scale = kernels.as_divisor(scale)
        y = kernels.scale(y, tf.math.rsqrt(scale)[:, None])
        noise = kernels.least_loading(noise / scale, tf.ones_like(noise) * self._sent**0.5)
        return _Scaled(y, noise, tf.maximum(1 - 2 * noise, noise), scale)

    def _blank(self, power: tf.Tensor) -> Estimate:
        """The initial estimate: the coefficients are 0, and all taps have the same power."""
        groups = self._num_taps * self.frame.num_streams
        powers = tf.repeat(power[:, None] / groups, groups, 1)
        zeros = tf.repeat(0 * powers, self._basis.shape[1], 1)
        return Estimate(kernels.as_complex(zeros), zeros[:, :1], powers)

    def _from_pilots(self, scaled: _Scaled, no: tf.Tensor) -> Estimate:
        blank = self._blank(scaled.power)
        if not self.frame.has_superimposed_pilots:
            return self._with_missed(self._fit.to_pilots(*scaled[:3], blank.powers))
        s, variance = self._soft_frames.of_pilots(no)
        return self._under_data(scaled, blank, s, variance, is_posterior=False)

    def _improved(
        self, scaled: _Scaled, start: Estimate, s: tf.Tensor, variance: tf.Tensor
    ) -> Estimate:
        """The estimate from the whole frame, whose expected samples are ``s``."""
        if self.frame.has_superimposed_pilots:
            return self._under_data(scaled, start, s, variance, is_posterior=True)
        return self._refine(start, scaled.y, scaled.noise, s, variance)

    def estimate_compact(
        self,
        r: tf.Tensor,
        no: tf.Tensor,
        h: None,
        prior: tf.Tensor | None = None,
        phases: tf.Tensor | None = None,
    ) -> tuple[Taps, tf.Tensor]:
        """Like ``estimate``, but without forming the tensor of the taps."""
        scaled = self._scaled(r, no)
        if prior is not None:
            is_superimposed = self.frame.has_superimposed_pilots
            start = self._blank(scaled.power) if is_superimposed else self._from_pilots(scaled, no)
            decoded = self._soft_frames.of_llrs(prior, phases)
            return self._outputs(self._improved(scaled, start, *decoded), scaled.scale)

        first = estimate = self._from_pilots(scaled, no)
        for remaining in reversed(range(self.num_refinements)):
            h_hat, err_var = self._outputs(estimate, scaled.scale)
            x_hat, no_eff = self.equalizer(r, h_hat, no, err_var, phases=phases)
            detected = self._soft_frames.of_estimates(x_hat, no_eff, phases)
            # Add the noise level to each tap's power, so that the data can reveal a tap that the
            # pilots missed.
            start = first._replace(powers=estimate.powers + scaled.noise[:, None] / self._sent)
            last, estimate = estimate.coefficients, self._improved(scaled, start, *detected)
            if self.relaxation != 1 and remaining:
                step = self.relaxation * (estimate.coefficients - last)
                estimate = estimate._replace(coefficients=last + step)
        return self._outputs(estimate, scaled.scale)


def refining_estimator(
    frame: Frame, assumed: alphabet.Alphabet, has_decoder: bool, precision: str
) -> ChannelEstimator:
    """The estimator for ``csi="refined"``, in a link with or without a decoder to iterate with."""
    options: dict[str, Any] = {"precision": precision}
    options["modulation" if isinstance(assumed, Modulation) else "constellation"] = assumed
    if not frame.has_superimposed_pilots:
        return ChannelEstimator(frame, 2, **options)
    if has_decoder:
        return ChannelEstimator(frame, num_decoder_rounds=24, **options)
    return ChannelEstimator(frame, 4, **options)
