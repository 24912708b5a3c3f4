"""Rounds that detect the data, and estimate the taps again from the whole frame."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.kernels import Taps
from sionna_afdm.kernels.gradients import fixed
from sionna_afdm.receiver.equalization import EPEqualizer
from sionna_afdm.receiver.estimation.fit import Estimate
from sionna_afdm.receiver.estimation.settling import of_frames, settle
from sionna_afdm.receiver.estimation.soft_frames import SoftFrames
from sionna_afdm.receiver.estimation.tap_model import HIDDEN_ERROR, Scaled, TapModel

#: A frame has settled when a round moves its taps by less than this share of their error variance.
#: Expectation-maximisation converges slowly, so its steps must become much smaller.
_SETTLED, _SETTLED_EM = 0.05, 3e-4
#: A few frames go round in a cycle. They end after this many rounds.
_MOST_ROUNDS, _MOST_ROUNDS_EM = 30, 100
#: Below this mean variance of the data, the decisions count as safe.
_SAFE = 1e-3
#: The data cause at most this many times the residual that their variance predicts.
_MOST_OF_DATA = 10.0
#: Noise counts as strong from this share of the channel's power on.
_STRONG = 0.4
#: A frame has settled on wrong taps if its residual is this many times the noise.
_STUCK = 10.0


class Received(NamedTuple):
    """The inputs of an estimate, with one row for each frame."""

    r: tf.Tensor
    no: tf.Tensor
    phases: tf.Tensor | None

    def of_frames(self, frames: tf.Tensor) -> "Received":
        """The rows with these indices."""
        return Received(*(None if x is None else tf.gather(x, frames) for x in self))


class _Detected(NamedTuple):
    scaled: Scaled
    h_hat: Taps
    x_hat: tf.Tensor
    no_eff: tf.Tensor


#: ``(received, the estimate from the pilots, the last estimate) -> the next estimate``.
_Round = Callable[[Received, Estimate, Estimate], Estimate]


@dataclasses.dataclass(frozen=True)
class Refinement:
    """Improves the ``first`` estimate, which is from the pilots alone.

    Attributes:
        relaxation: The factor by which the steps of expectation-maximisation are lengthened.
    """

    model: TapModel
    equalizer: EPEqualizer
    soft_frames: SoftFrames
    relaxation: float

    def _detect(self, received: Received, last: Estimate) -> _Detected:
        r, no, phases = received
        scaled = self.model.scaled(r, no)
        h_hat, err_var = self.model.outputs(last, scaled.scale)
        return _Detected(scaled, h_hat, *self.equalizer(r, h_hat, no, err_var, phases=phases))

    def _em_round(
        self, received: Received, first: Estimate, last: Estimate, is_last: bool = False
    ) -> Estimate:
        """Fit the taps to the data's posterior, which is expectation-maximisation."""
        scaled, _, x_hat, no_eff = self._detect(received, last)
        sent = self.soft_frames.of_estimates(x_hat, no_eff, received.phases)
        # Add the noise level to each tap's power, so that the data can reveal a tap that the pilots
        # missed.
        start = first._replace(powers=last.powers + scaled.noise[:, None] / self.model.sent)
        new = self.model.to_posterior(scaled, start, sent)
        if is_last or self.relaxation == 1:
            return new
        step = (self.relaxation - 1) * (new.coefficients - last.coefficients)
        if self.model.calibrated:  # Once the decisions are safe, a longer step only overshoots.
            unknown = self.model.unknown(sent[1])[:, None]
            step = kernels.scale(step, unknown / (unknown + _SAFE))
        return new._replace(coefficients=new.coefficients + step)

    def _ep_round(
        self,
        received: Received,
        first: Estimate,
        last: Estimate,
        is_last: bool = False,
        has_settled: bool = False,
    ) -> Estimate:
        """Fit the taps to the data's extrinsic means, which is expectation propagation."""
        model = self.model
        scaled, h_hat, x_hat, no_eff = detected = self._detect(received, last)
        s, variance = self.soft_frames.extrinsic(x_hat, no_eff, received.phases)
        residual = model.residual(received.r, scaled, s, h_hat)
        unknown, is_superimposed = model.unknown(variance), model.frame.has_superimposed_pilots
        if not has_settled:  # With safe decisions, the residual is only the last taps' error.
            residual = tf.minimum(residual, _MOST_OF_DATA * unknown * scaled.power)
        # Only the result allows for the hidden error. In earlier rounds that would slow the search.
        factor = 1 + HIDDEN_ERROR if is_last and not is_superimposed else 1
        new = model.to_means(scaled, last, (s, variance), factor * residual)
        if not is_last:
            return new
        if not is_superimposed:
            new = self._in_strong_noise(detected, received.phases, first, new)
        # Taps that do not explain the frame may be wrong by as much as they have left the pilots.
        is_stuck = (residual > _STUCK * scaled.noise) & (unknown > _SAFE)
        distance = model.power_of(new.coefficients - first.coefficients)
        least = distance * tf.cast(is_stuck, distance.dtype)
        return new._replace(err_var=tf.maximum(new.err_var, least[:, None]))

    def _in_strong_noise(
        self, detected: _Detected, phases: tf.Tensor | None, first: Estimate, found: Estimate
    ) -> Estimate:
        """Move from ``found`` to a step of expectation-maximisation, as the noise grows.

        In strong noise the extrinsic means are nearly 0. The posterior still shows the received
        spectrum, and its errors, which make it unsafe in weak noise, are lost in the noise.
        """
        scaled = detected.scaled
        sent = self.soft_frames.of_estimates(detected.x_hat, detected.no_eff, phases)
        other = self.model.to_posterior(scaled, first, sent)
        weight = tf.sigmoid(4 * tf.math.log(scaled.noise / (_STRONG * scaled.power)))[:, None]
        step = kernels.scale(other.coefficients - found.coefficients, weight)
        err_var = found.err_var + weight * (other.err_var - found.err_var)
        return Estimate(found.coefficients + step, err_var, found.powers)

    def repeat(self, received: Received, first: Estimate, count: int) -> Estimate:
        """The estimate after ``count`` rounds."""
        estimate, is_superimposed = first, self.model.frame.has_superimposed_pilots
        for remaining in reversed(range(count)):
            is_em = not self.model.calibrated or (is_superimposed and remaining > 0)
            one_round = self._em_round if is_em else self._ep_round
            estimate = one_round(received, first, estimate, is_last=not remaining)
        return estimate

    def _settle(self, received: Received, first: Estimate) -> Estimate:
        model = self.model

        def run(one_round: _Round, start: Estimate, share: float, most: int) -> Estimate:
            def step(frames: tf.Tensor, last: Estimate) -> tuple[Estimate, tf.Tensor]:
                of_pilots = of_frames(first, frames, model.num_rx)
                new = one_round(received.of_frames(frames), of_pilots, last)
                change = model.power_of(new.coefficients - last.coefficients)
                return new, change > share * model.mean_error(new)

            return settle(step, start, model.num_rx, most)

        estimate = first
        if model.frame.has_superimposed_pilots:
            # The extrinsic means are 0 until the taps are good enough to show the constellation.
            # Expectation-maximisation gets there, as it also learns from the received spectrum.
            estimate = run(self._em_round, estimate, _SETTLED_EM, _MOST_ROUNDS_EM)
        return run(self._ep_round, estimate, _SETTLED, _MOST_ROUNDS)

    def until_settled(self, received: Received, first: Estimate) -> Estimate:
        """The estimate after as many rounds as each frame needs."""
        if tf.executing_eagerly():
            settled = self._settle(received, first)
        else:
            # For a gradient, a graph would reserve the memory of all possible rounds. A settled
            # round hardly depends on its start, so the gradient passes through the last one only.
            settled = fixed(self._settle(*fixed((received, first))))
        return self._ep_round(received, first, settled, is_last=True, has_settled=True)
