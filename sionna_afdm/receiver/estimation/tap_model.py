"""The taps as sums of basis functions, and their fits to the pilots and to the data."""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import as_tensor, limits
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.receiver.estimation.dense_fit import DenseFit
from sionna_afdm.receiver.estimation.fit import Estimate, PilotNoise, Rows, doppler_basis
from sionna_afdm.receiver.estimation.iterative_fit import IterativeFit
from sionna_afdm.receiver.estimation.soft_frames import Moments
from sionna_afdm.receiver.overlap import times_of_rows

#: When the taps are rescaled, at least this share of the channel's power and of the frame counts as
#: known.
_LEAST_KNOWN = 0.2
#: Data that were detected with wrong taps seem to confirm those taps, so the fit underestimates the
#: error that the data cause. The hidden error is about this many times the error that the fit
#: finds.
HIDDEN_ERROR = 2.0
#: How much of the relative error of the learnt powers is added to the error variance.
_OF_LEARNING = 0.5


class Scaled(NamedTuple):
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


class TapModel:
    """The steps of a ``ChannelEstimator``. Each has one row per receive antenna of each frame.

    Attributes:
        frame: The given frame, with a guard that covers the pilots' ``max_delay``.
        basis: The functions ``[T, D]`` of which each tap is a sum.
        energies: The share of a tap's power in each of these functions.
        sent: The energy that one antenna sends in the N symbols.
    """

    def __init__(self, frame: Frame, spectrum: str, uses_data: bool, calibrated: bool) -> None:
        assert frame.pilots is not None
        given, frame = frame, frame.covering(frame.pilots.max_delay)
        assert frame.pilots is not None
        self.frame, self.calibrated, self.num_rx = frame, calibrated, frame.antennas.rx
        of_pilots = np.sum(abs(frame.pilot_symbols) ** 2) / frame.num_streams
        self.sent = frame.data_power * frame.num_data_symbols + of_pilots
        self.num_taps, max_doppler = frame.pilots.max_delay + 1, frame.pilots.max_doppler
        self.rows = Rows(frame, self.num_taps)
        terms = 1 + 2 * math.ceil(max_doppler)
        limits.BASIS.check("the samples times the Doppler terms", frame.num_samples * terms)
        limits.DOPPLER_TERMS.check("the number of Doppler terms", terms)
        times, rows = times_of_rows(given, frame), self.rows.indices
        self.basis, self._missed = doppler_basis(frame, times, rows, max_doppler, spectrum)
        self.energies = np.mean(self.basis[self.rows.indices] ** 2, 0)
        sizes = frame, self.basis, self.rows, self.num_taps
        self.is_iterative = not DenseFit.suits(*sizes)
        self._fit = IterativeFit(*sizes) if self.is_iterative else DenseFit(*sizes, uses_data)

    def scaled(self, r: tf.Tensor, no: tf.Tensor) -> Scaled:
        """The samples ``r`` and the noise variance ``no [B]``, at a received power of 1."""
        y = self.rows.of(kernels.reshape(r, [-1, self.frame.num_samples]))
        noise = tf.repeat(no, self.num_rx)
        scale = tf.reduce_sum(kernels.abs2(y), 1) / self.sent + noise + kernels.tiny(no.dtype)
        scale = kernels.as_divisor(scale)
        y = kernels.scale(y, tf.math.rsqrt(scale)[:, None])
        # What the basis misses disturbs the fit like noise.
        noise = tf.maximum(noise / scale, float(np.mean(self._missed[self.rows.indices])))
        noise = tf.maximum(noise, 16 * np.finfo(no.dtype.as_numpy_dtype).eps)
        return Scaled(y, noise, tf.maximum(1 - 2 * noise, noise), scale)

    def power_of(self, coefficients: tf.Tensor) -> tf.Tensor:
        """The mean power of the taps that have these coefficients."""
        energies = np.tile(self.energies, coefficients.shape[1] // len(self.energies))
        weights = as_tensor(energies, coefficients.dtype.real_dtype)
        return tf.reduce_sum(kernels.abs2(coefficients) * weights, 1)

    def weighted_power(self, estimate: Estimate, weights: np.ndarray) -> tf.Tensor:
        """The sum of the taps' powers, each times the weight ``[Q+1]`` of its delay."""
        by_group = as_tensor(np.repeat(weights, self.frame.num_streams), estimate.powers.dtype)
        return tf.reduce_sum(estimate.powers * by_group, 1)

    @property
    def change_in_segment(self) -> float:
        """The mean power of a unit tap's change from the start of a segment to its end."""
        first = self.frame.prefix_length
        change = self.basis[first + self.frame.block_size - 1] - self.basis[first]
        return float(change @ change)

    def mean_error(self, estimate: Estimate) -> tf.Tensor:
        """The mean of the error variance over the samples."""
        return tf.reduce_mean(self.rows.of(estimate.err_var), 1)

    def unknown(self, variance: tf.Tensor) -> tf.Tensor:
        """The share of the sent power that is unknown, for samples with ``variance [B, tx]``."""
        return tf.repeat(tf.reduce_mean(variance, 1), self.num_rx)

    def _with_missed(self, estimate: Estimate) -> Estimate:
        """Count the power that the basis misses as an error."""
        missed = tf.reduce_sum(estimate.powers, 1, keepdims=True) * self._missed
        return estimate._replace(err_var=estimate.err_var + missed)

    def _with_learning_error(self, estimate: Estimate) -> tf.Tensor:
        """The error variance, raised because the fit takes the learnt powers for the true ones.

        Powers are learnt poorly if the taps are uncertain, and if each has few degrees of freedom.
        """
        error = self.mean_error(estimate) + kernels.tiny(estimate.err_var.dtype)
        total = kernels.as_divisor(error + self.power_of(estimate.coefficients))
        uncertainty = tf.sqrt(kernels.as_divisor(error / total))
        freedom = self.energies.sum() ** 2 / np.sum(self.energies**2)
        return estimate.err_var * (1 + float(_OF_LEARNING / freedom) * uncertainty[:, None])

    def outputs(self, estimate: Estimate, scale: tf.Tensor) -> tuple[Taps, tf.Tensor]:
        """The taps and their error variance, at the received power ``scale``."""
        frame, size = self.frame, self.basis.shape[1]
        c = kernels.scale(estimate.coefficients, tf.sqrt(scale)[:, None])
        c = tf.transpose(tf.reshape(c, [-1, self.num_taps, frame.num_streams, size]), [0, 2, 3, 1])
        basis = as_tensor(self.basis, scale.dtype)
        h = kernels.expand_taps(tf.reshape(c, [-1, size, self.num_taps]), basis)
        err_var = self._with_learning_error(estimate) if self.calibrated else estimate.err_var
        shape = [-1, *frame.rx_shape, frame.num_samples]
        return h.split_pairs(frame.antenna_shape), kernels.reshape(err_var * scale[:, None], shape)

    def residual(self, r: tf.Tensor, scaled: Scaled, s: tf.Tensor, h_hat: Taps) -> tf.Tensor:
        """The energy per data symbol that neither the echoes of ``s`` nor the noise explain."""
        frame = self.frame
        echoes = kernels.propagate(tf.reshape(s, [-1, *frame.tx_shape, frame.num_samples]), h_hat)
        rest = self.rows.of(kernels.reshape(r - echoes, [-1, frame.num_samples]))
        energy = tf.reduce_sum(kernels.abs2(rest), 1) / scaled.scale
        return tf.nn.relu(energy - scaled.noise * rest.shape[1]) / frame.num_data_symbols

    def blank(self, power: tf.Tensor) -> Estimate:
        """The initial estimate: the coefficients are 0, and all taps have the same power."""
        groups = self.num_taps * self.frame.num_streams
        powers = tf.repeat(power[:, None] / groups, groups, 1)
        zeros = tf.repeat(0 * powers, self.basis.shape[1], 1)
        return Estimate(kernels.as_complex(zeros), zeros[:, :1], powers)

    def to_reserved(self, scaled: Scaled) -> Estimate:
        """The estimate from pilots that have symbols of their own."""
        powers = self.blank(scaled.power).powers
        return self._with_missed(self._fit.to_pilots(scaled.y, scaled.noise, scaled.power, powers))

    def to_known(self, scaled: Scaled, start: Estimate, s: tf.Tensor, rest: tf.Tensor) -> Estimate:
        """The linear MMSE estimate from ``s``, with the power ``rest`` counted as noise."""
        no_variance = tf.zeros_like(s[..., 0], rest.dtype)
        found = self._fit.to_data(scaled.y, scaled.noise + rest, start, s, no_variance)
        return self._with_missed(found)

    def to_means(
        self, scaled: Scaled, last: Estimate, sent: Moments, residual: tf.Tensor
    ) -> Estimate:
        """Fit to the means of the ``sent`` samples, and count the ``residual`` power as noise.

        The pilots keep their weight, and the powers are learnt anew. So data of which nothing is
        known give the estimate from the pilots. An iterative fit starts from the ``last`` estimate.
        """
        frame, (s, variance) = self.frame, sent
        unknown = self.unknown(variance)
        start = last._replace(powers=self.blank(scaled.power).powers)
        known = 1 - unknown * (frame.num_subcarriers / frame.num_data_symbols / frame.data_power)
        if frame.has_superimposed_pilots:  # These pilots lie in the residual too.
            rest = tf.maximum((1 + known) * residual, unknown * scaled.power)
            return self.to_known(scaled, start, s, rest)
        # In a short frame, the means of barely known data are mostly chance. They get less weight.
        noise = (scaled.noise + residual) / tf.maximum(known, 0.01) ** 2
        pilots = PilotNoise(scaled.noise, scaled.power)
        return self._with_missed(self._fit.to_frame(scaled.y, noise, start, s, pilots))

    def to_posterior(self, scaled: Scaled, start: Estimate, sent: Moments) -> Estimate:
        """One step of expectation-maximisation, for this posterior of the ``sent`` samples."""
        if self.frame.has_superimposed_pilots:
            return self._under_data(scaled, start, sent)
        found = self._with_missed(self._fit.to_data(scaled.y, scaled.noise, start, *sent))
        # The fit's error variance assumes that the data are known. The less certain the data are,
        # the closer the error variance is moved to that of the estimate from the pilots alone.
        deviation = tf.sqrt(self.unknown(sent[1]) + kernels.tiny(scaled.noise.dtype))
        excess = deviation[:, None] * tf.nn.relu(start.err_var - found.err_var)
        return found._replace(err_var=found.err_var + excess)

    def _under_data(self, scaled: Scaled, start: Estimate, sent: Moments) -> Estimate:
        """``to_posterior``, with the unknown part of the data counted as noise.

        Posterior means depend on the received noise, which would inflate the taps. Counting their
        variance in the normal equations, as expectation-maximisation does, undoes that.
        """
        unknown = self.unknown(sent[1])
        noise = scaled.noise + unknown * scaled.power
        found = self._with_missed(self._fit.to_data(scaled.y, noise, start, *sent))
        found = self._at_received_power(found, scaled.power, unknown)
        share_of_data = 1 - scaled.noise / noise
        return found._replace(err_var=found.err_var * (1 + HIDDEN_ERROR * share_of_data[:, None]))

    def _at_received_power(self, found: Estimate, power: tf.Tensor, unknown: tf.Tensor) -> Estimate:
        """Scale the taps so that their power plus their error variance equals ``power``.

        LLRs that are too small shrink the taps, which makes the next LLRs smaller still. The
        scaling stops this feedback. The data's ``unknown`` share bounds the factor, so the factor
        goes to 1 as the data become known.
        """
        own = self.power_of(found.coefficients)
        wanted = tf.maximum(power - self.mean_error(found), _LEAST_KNOWN * power)
        known = tf.maximum(1 - unknown, _LEAST_KNOWN)
        factor = tf.clip_by_value(tf.sqrt(wanted / (own + 1e-12)), known, 1 / known)
        return found._replace(coefficients=kernels.scale(found.coefficients, factor[:, None]))
