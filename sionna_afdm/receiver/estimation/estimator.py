"""Channel estimation from pilots, and from the detected data."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.coding.modulation.constellation import SYMBOL_ARGUMENTS, default_constellation
from sionna_afdm.core import checks, limits, register, require, weights_of
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.receiver.equalization import EPEqualizer, alphabet
from sionna_afdm.receiver.estimation import suitability
from sionna_afdm.receiver.estimation.base import Estimator
from sionna_afdm.receiver.estimation.fit import SPECTRA, Estimate
from sionna_afdm.receiver.estimation.refinement import Received, Refinement
from sionna_afdm.receiver.estimation.soft_frames import Moments, SoftFrames
from sionna_afdm.receiver.estimation.tap_model import HIDDEN_ERROR, Scaled, TapModel
from sionna_afdm.receiver.overlap import Window

#: With superimposed pilots, each round moves the taps only a little. Steps that are longer by this
#: factor halve the number of rounds.
_RELAXATION = 1.8
#: With a guard that is too short, so many estimates come before the one that counts.
_OVERLAP_ROUNDS = 2
#: Why this estimator does not suit a waveform whose weights change.
FIXED_WAVEFORM = (
    "ChannelEstimator computes the pilots' echoes only once, so it does not follow a waveform "
    "that is trained. Train with csi='perfect', and then build a new frame from the learnt "
    "values."
)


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
            propagation, and to estimate again from the whole frame. By default, an estimator that
            is told the constellation refines each frame until its estimate settles. Any other uses
            the pilots alone, and is refused if they have a high error floor. 0 accepts that floor.
        num_bits_per_symbol: The bits per data symbol, which refinement needs. One bit is BPSK, and
            more are square QAM.
        constellation: For refinement, in place of ``num_bits_per_symbol``. It needs unit energy.
        modulation: For refinement, a ``Modulation`` in place of the constellation.
        num_decoder_rounds: In a coded link, the most times to estimate again from the decoder's
            LLRs. A call that gets these LLRs as the keyword ``prior`` uses them in place of the
            refinements.
        coderate: The link's code rate. A link uses it to refuse superimposed pilots that are too
            weak for its data.
        doppler_spectrum: The spectrum that the estimator assumes, ``"jakes"`` or ``"flat"``.
        calibrated: Whether to allow for the errors of the learnt powers and of the detected data.
            ``False`` gives plain expectation-maximisation, which understates its error, and needs a
            given ``num_refinements``.
    """

    alternative_arguments = (SYMBOL_ARGUMENTS,)

    def __init__(
        self,
        frame: Frame,
        num_refinements: int | None = None,
        num_bits_per_symbol: int | None = None,
        *,
        constellation: Constellation | None = None,
        precision: str | None = None,
        modulation: Modulation | None = None,
        num_decoder_rounds: int = 0,
        coderate: float | None = None,
        doppler_spectrum: str = "jakes",
        calibrated: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, precision, **kwargs)
        if frame.pilots is None:
            raise ValueError(
                "the frame has no pilots to estimate from. "
                "Use Frame(..., pilots=EmbeddedPilots(max_delay, max_doppler))."
            )
        if num_refinements is not None:
            num_refinements = checks.bounded("num_refinements", num_refinements, limits.ROUNDS, 0)
        self.num_refinements = num_refinements
        self.coderate = coderate if coderate is None else checks.real("coderate", coderate, 0)
        self.doppler_spectrum = checks.choice("doppler_spectrum", doppler_spectrum, tuple(SPECTRA))
        self.calibrated = checks.flag("calibrated", calibrated)
        bits, points = num_bits_per_symbol, constellation
        self.num_bits_per_symbol = None if bits is None else checks.bits_per_symbol(bits)
        self.constellation = checks.instance(
            "constellation", points, Constellation | None, "a Sionna Constellation"
        )
        self.modulation = alphabet.checked_modulation(modulation, frame, bits, points)
        rounds = checks.bounded("num_decoder_rounds", num_decoder_rounds, limits.ROUNDS, 0)
        self.num_decoder_rounds = rounds
        knows_alphabet = any(x is not None for x in (bits, points, modulation))
        self._settles = num_refinements is None and knows_alphabet
        self.takes_phases = uses_data = bool(self._settles or num_refinements or rounds)
        if uses_data and not knows_alphabet:
            raise ValueError("refinement detects the data, so give num_bits_per_symbol.")
        if self._settles and not calibrated:
            raise checks.ArgumentError(
                "without calibration, the estimator cannot tell when a frame has settled. Give "
                "num_refinements, or leave out calibrated=False.",
                "calibrated",
            )
        if num_refinements is None and not uses_data:
            suitability.check_pilots_alone(frame)
        self.relaxation = _RELAXATION if frame.has_superimposed_pilots else 1.0
        with tf.init_scope():
            self._model = TapModel(frame, self.doppler_spectrum, uses_data, self.calibrated)
            self._built_with = tuple(np.array(x) for x in self._weights_of_echoes())
        self.is_iterative = self._model.is_iterative
        if uses_data and modulation is None:
            self.constellation = default_constellation(bits, points, self.precision)
        frame = self._model.frame
        self._soft_frames = SoftFrames(frame, modulation or self.constellation, self.cdtype)
        if uses_data:
            self.equalizer = EPEqualizer(
                frame,
                num_iter=3,
                sinr="mean" if frame.unit.transform.spreads else "exact",
                precision=self.precision,
                constellation=self.constellation,
                modulation=modulation,
            )

    def _weights_of_echoes(self) -> list[keras.Variable]:
        """The weights on which the stored echoes of the pilots depend."""
        return [] if self.frame.has_superimposed_pilots else weights_of(self.frame.waveform)

    def _with_same_waveform(self, r: tf.Tensor) -> tf.Tensor:
        """``r``, or an error if the waveform's weights have changed since the layer was made."""
        for weight, value in zip(self._weights_of_echoes(), self._built_with, strict=True):
            r = require(r, tf.reduce_all(tf.convert_to_tensor(weight) == value), FIXED_WAVEFORM)
        return r

    def check_channel(self, channel: DoublySelectiveChannel) -> None:
        """Refuse a channel that would cause an error floor with these pilots."""
        suitability.check_bounds(self._model, channel)
        frame, assumed = self.frame, self.modulation or self.constellation
        is_checked = self._settles or self.coderate is not None
        if frame.has_superimposed_pilots and is_checked and assumed is not None:
            bits = alphabet.bits_per_stream(assumed, frame) / frame.num_data_symbols
            suitability.check_superimposed(self._model, channel, bits * (self.coderate or 1))

    def estimate(
        self, r: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None, **known: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Solve for the coefficients on the pilots, and then on the detected data too."""
        h_hat, err_var = ChannelEstimator.estimate_compact(self, r, no, None, **known)
        return h_hat.to_tensor(), err_var

    def _from_pilots(self, scaled: Scaled, no: tf.Tensor) -> Estimate:
        model = self._model
        if not self.frame.has_superimposed_pilots:
            return model.to_reserved(scaled)
        s, variance = self._soft_frames.of_pilots(no)
        of_data = model.unknown(variance) * scaled.power
        return model.to_known(scaled, model.blank(scaled.power), s, of_data)

    def _from_decoder(self, scaled: Scaled, sent: Moments) -> Estimate:
        model = self._model
        if self.frame.has_superimposed_pilots:
            return model.to_posterior(scaled, model.blank(scaled.power), sent)
        first = model.to_reserved(scaled)
        if not self.calibrated:
            return model.to_posterior(scaled, first, sent)
        residual = (1 + HIDDEN_ERROR) * model.unknown(sent[1]) * scaled.power
        return model.to_means(scaled, first, sent, residual)

    def _refined(self, received: Received, first: Estimate) -> Estimate:
        if not self._settles and not self.num_refinements:
            return first
        rounds = Refinement(self._model, self.equalizer, self._soft_frames, self.relaxation)
        if self.num_refinements is None:
            return rounds.until_settled(received, first)
        return rounds.repeat(received, first, self.num_refinements)

    def estimate_compact(
        self,
        r: tf.Tensor,
        no: tf.Tensor,
        h: None,
        prior: tf.Tensor | None = None,
        phases: tf.Tensor | None = None,
    ) -> tuple[Taps, tf.Tensor]:
        """Like ``estimate``, but without forming the tensor of the taps."""
        r = self._with_same_waveform(r)
        if self._model.frame is self.frame:
            return self._of_covered(r, no, prior, phases)
        window = Window(self.frame, self._model.num_taps - 1)
        h_hat, err_var = self._of_covered(*self._as_if_covered(window, r, no), prior, phases)
        return h_hat.take_rows(window.back()), tf.gather(err_var, window.back(), axis=-1)

    @property
    def follows_timing(self) -> bool:
        """A subclass with an ``estimate`` of its own would not know the timing."""
        return self.estimate_compact is not None

    @property
    def cost_of_lateness(self) -> float:
        """With a prefix, each late sample stands in for one of a segment earlier."""
        return 0.0 if self.frame.guard == "zp" else self._model.change_in_segment / 2

    def _as_if_covered(
        self, window: Window, r: tf.Tensor, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The rows of the covering frame, and their noise with what the short guard has changed.

        An earlier estimate tells the change. Its part from the pilots is undone, as it would add up
        in the fit, and its part from the data counts as noise.
        """
        model, received = self._model, window.rows(r)
        of_taps = window.mismatch(model.change_in_segment)
        powers = tf.reduce_mean(kernels.abs2(r), list(range(1, r.shape.rank)))
        r, noise = received, no + float(np.median(of_taps)) * powers
        for _ in range(_OVERLAP_ROUNDS):
            scaled = model.scaled(r, noise)
            estimate = self._from_pilots(scaled, no)
            r = received - window.change_of_pilots(model.outputs(estimate, scaled.scale)[0])
            mismatch = model.weighted_power(estimate, of_taps) * scaled.scale
            noise = no + tf.reduce_mean(tf.reshape(mismatch, [-1, model.num_rx]), 1)
        return r, noise

    def _of_covered(
        self, r: tf.Tensor, no: tf.Tensor, prior: tf.Tensor | None, phases: tf.Tensor | None
    ) -> tuple[Taps, tf.Tensor]:
        """The estimate for frames whose guard covers the channel."""
        scaled = self._model.scaled(r, no)
        if prior is None:
            estimate = self._refined(Received(r, no, phases), self._from_pilots(scaled, no))
        else:
            estimate = self._from_decoder(scaled, self._soft_frames.of_llrs(prior, phases))
        return self._model.outputs(estimate, scaled.scale)


def refining_estimator(
    frame: Frame,
    assumed: alphabet.Alphabet,
    has_decoder: bool,
    precision: str,
    coderate: float | None = None,
) -> ChannelEstimator:
    """The estimator for ``csi="refined"``, in a link with or without a decoder to iterate with."""
    options: dict[str, Any] = {"precision": precision, "coderate": coderate}
    options["modulation" if isinstance(assumed, Modulation) else "constellation"] = assumed
    if frame.has_superimposed_pilots and has_decoder:
        return ChannelEstimator(frame, 0, num_decoder_rounds=limits.ROUNDS.most, **options)
    return ChannelEstimator(frame, **options)
