"""Expectation propagation between the banded MMSE and the constellation."""

from typing import Any

import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.coding.modulation.constellation import default_constellation, excess_amplitude
from sionna_afdm.core import checks, limits, register
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.equalization import alphabet, solvers
from sionna_afdm.receiver.equalization.banded_mmse import resolve_sinr
from sionna_afdm.receiver.equalization.base import Equalizer
from sionna_afdm.receiver.equalization.linear import mmse_quality
from sionna_afdm.receiver.equalization.reception import Reception

#: A belief has converged once its variance is this share of the cavity's variance. With a
#: smaller share, 1 - G(i,i) rounds to 1.
_LEAST_RELATIVE_VARIANCE = 1e-2
#: A noise variance at which the posterior mean is the nearest point.
_HARD = 1e-9
#: Wrong decisions lie where the channel is weak. The residual shows half of their energy.
_UNSEEN_ERROR = 2.0


@register
class EPEqualizer(Equalizer):
    """Equalize by expectation propagation (EP), which iterates the MMSE with soft decisions.

    The equalizer holds a Gaussian belief about the symbols: a mean for each symbol, and one
    variance for each stream of a frame. An iteration subtracts the echoes of the means from ``r``
    and runs the banded MMSE on the remainder. It then matches the belief to the posterior mean and
    variance of the symbols, given the constellation. Each iteration costs one MMSE solve and two
    transforms. The first iteration is the plain MMSE.

    At the end, the equalizer checks the residual energy ``‖r - H Aᴴ x‖²`` of its decisions x. If
    that energy is clearly larger than after the first iteration, the frame keeps the result of the
    first iteration. If the energy is larger than the noise would make it, ``no_eff`` is raised,
    and unless ``sinr`` is ``"mean"``, at least to that of the first iteration.

    Called ``(r, h, no) -> x_hat, no_eff``, like the linear equalizers. The keyword ``prior`` takes
    LLRs of the data bits, ``[..., N m]`` for N symbols of m bits. The outputs are extrinsic: they
    leave out each symbol's own prior, which goes to the demapper.

    Args:
        num_bits_per_symbol: The number m of bits per symbol, by default 2. One bit is BPSK, and
            more are square QAM.
        num_iter: The number of iterations, each with one MMSE solve. EP need not converge, and more
            iterations neither remove its error floor nor keep its LLRs as well calibrated.
        damping: The share of the old belief that an update keeps.
        use_tail: Also use the Q samples that fall in the zero padding.
        sinr: As in ``BandedMMSEEqualizer``. ``"exact"`` costs O(N² Q) per iteration.
        solver: As in ``BandedMMSEEqualizer``.
        constellation: Any other Sionna ``Constellation`` of unit energy, in place of
            ``num_bits_per_symbol``. It may be a ``TrainableConstellation``.
        modulation: A ``Modulation``, in place of ``num_bits_per_symbol`` and ``constellation``. The
            belief is then matched to the modulation's groups.
    """

    takes_prior = takes_phases = takes_distortion = True

    def __init__(
        self,
        frame: Frame,
        num_bits_per_symbol: int | None = None,
        num_iter: int = 4,
        *,
        damping: float = 0.3,
        use_tail: bool = True,
        sinr: str | None = None,
        precision: str | None = None,
        solver: str = "auto",
        constellation: Constellation | None = None,
        modulation: Modulation | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, use_tail, precision, **kwargs)
        is_given = constellation is not None or modulation is not None
        bits = 2 if num_bits_per_symbol is None and not is_given else num_bits_per_symbol
        self.modulation = alphabet.checked_modulation(modulation, frame, bits, constellation)
        points = None if modulation else default_constellation(bits, constellation, self.precision)
        self.constellation = points
        if points is not None and excess_amplitude(points, self.cdtype) is not None:
            raise ValueError(
                "expectation propagation needs a constellation of unit energy. Build the "
                "constellation with normalize=True."
            )
        self._track_weights([frame, points, modulation])
        self.num_bits_per_symbol = None if points is None else points.num_bits_per_symbol
        self.num_iter = checks.bounded("num_iter", num_iter, limits.ROUNDS)
        self.damping = checks.damping(damping)
        self.sinr = resolve_sinr(sinr, frame)
        self._mmse_options = solvers.MMSEOptions.of(self.sinr, frame)
        self.solver = solvers.checked_solver(solver, frame, self._mmse_options)

    def _posterior(
        self, rx: Reception, x: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Each symbol's mean and variance, given ``x``. Pilots and their zeros are known."""
        assumed = self.modulation or self.constellation
        mapped = rx.turn(x, back=True)
        mean, variance = alphabet.posterior(assumed, rx.frame, mapped, no_eff, prior)
        return rx.turn(mean), variance

    def _posterior_of_sent(
        self, rx: Reception, x: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Like ``_posterior``, for the symbols together with the transmitter's distortion."""
        if rx.sent_distortion is None:
            return self._posterior(rx, x, no_eff, prior)
        distortion = tf.reshape(rx.sent_distortion, [-1, 1])
        mean, variance = self._posterior(rx, x, no_eff + distortion, prior)
        share = distortion / kernels.as_divisor(no_eff + distortion + kernels.tiny(self.rdtype))
        return mean + kernels.scale(x - mean, share), (1 - share) ** 2 * variance + share * no_eff

    def _cavity(
        self,
        rx: Reception,
        mean: tf.Tensor | None,
        variance: tf.Tensor,
        options: solvers.MMSEOptions,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The cavity distribution: an unbiased estimate from the channel, and its variance."""
        rest = rx if mean is None else rx.cancel(mean)
        if rx.band.streams == 1:
            rest = rest.replace(no=rx.no / variance[:, 0])
            deviation = 1.0
        else:  # Scale each stream's taps by its deviation, so its symbols have unit variance.
            deviation = tf.sqrt(variance)
            num_rx, num_tx = rx.band.antennas
            of_pairs = tf.reshape(tf.tile(tf.reshape(deviation, [-1, num_tx]), [1, num_rx]), [-1])
            taps = rx.taps.merge_pairs().scale(kernels.as_complex(of_pairs))
            rest = rest._replace(taps=taps.split_pairs(rx.band.antennas))
        step, error = solvers.mmse(rest, self.solver, options)
        gain, relative = mmse_quality(error)
        step = kernels.scale(step, deviation / gain)
        return step if mean is None else mean + step, relative * variance

    def _match_moments(
        self, rx: Reception, x: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The Gaussian whose product with the cavity distribution has the posterior's moments."""
        mean, spread = self._posterior_of_sent(rx, x, no_eff, prior)
        no_eff = kernels.as_divisor(no_eff + kernels.tiny(self.rdtype))
        target = tf.reduce_mean(spread, 1, keepdims=True)
        # Newton's method on mean(v no_eff / (v + no_eff)) = target, as a function of 1 / v. Where
        # no_eff is uniform it takes one step. The variance v is capped at the constellation's
        # variance. The steps work on v / target, so that their gradients stay accurate as the
        # target goes to 0.
        variance, ratio = target, tf.ones_like(target)
        for _ in range(1 if no_eff.shape[1] == 1 else 3):
            share = no_eff / (variance + no_eff)
            level, slope = (tf.reduce_mean(y, 1, keepdims=True) for y in (share, share**2))
            divisor = tf.maximum(slope - level + ratio * level**2, variance * slope)
            ratio *= slope / kernels.as_divisor(divisor + kernels.tiny(self.rdtype))
            variance = ratio * target
        least = -_LEAST_RELATIVE_VARIANCE * kernels.largest(-no_eff, 1)[:, None]
        floored = tf.clip_by_value(tf.maximum(variance, least), 1e-10, 1)
        pull = variance / no_eff
        if no_eff.shape[1] > 1:  # One variance per frame is too large for the strong symbols.
            pull = tf.minimum(pull, 1)
        return mean + kernels.scale(mean - x, pull), floored

    def _residual_of_decisions(self, rx: Reception, x: tf.Tensor) -> tf.Tensor:
        # A decision does not follow x, but it does follow the point that it has chosen.
        hard = tf.constant(_HARD, self.rdtype)
        nearest, _ = self._posterior(rx, tf.stop_gradient(x), hard, None)
        return rx.residual_energy(nearest)

    def _measured(
        self, rx: Reception, x: tf.Tensor, no_eff: tf.Tensor, residual: tf.Tensor
    ) -> tf.Tensor:
        """``no_eff``, raised where the frame shows more error than the belief predicts.

        A belief that has converged to wrong points still has a small variance. There are two signs
        of this: ``x`` scatters too widely around the points, or the decisions leave more
        ``residual`` energy than the noise would.
        """
        tiny, frame = kernels.tiny(self.rdtype), rx.frame
        mean, variance = self._posterior(rx, x, no_eff, None)
        ratios = (kernels.abs2(x - mean) + variance) / kernels.as_divisor(no_eff + tiny)
        ratios = ratios * frame.data_mask if frame.has_reserved_symbols else ratios
        scatter = tf.reduce_sum(ratios, 1, keepdims=True) / frame.num_data_symbols
        chance = 3 / frame.num_data_symbols**0.5
        hidden = tf.nn.relu(residual - rx.noise_energy(3)) / kernels.as_divisor(rx.energy + tiny)
        hidden = tf.repeat(_UNSEEN_ERROR * hidden, rx.band.streams)[:, None]
        return no_eff * tf.maximum(scatter - chance, 1) + hidden

    def equalize(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        """Iterate between the MMSE and the constellation."""
        return alphabet.in_units(rx, self.modulation, self._with_one_form)

    def _with_one_form(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        with rx.frame.transform.one_form(self.cdtype):
            return self._iterate(rx)

    def _iterate(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        rx = rx._replace(no=kernels.resolved_noise(rx.taps, rx.no))
        streams, prior = rx.band.streams, rx.prior
        mean = None
        variance = tf.repeat(tf.ones_like(rx.no), streams)[:, None]
        if prior is not None:
            blind = kernels.as_complex(tf.tile(0 * variance, [1, rx.frame.num_subcarriers]))
            mean, spread = self._posterior_of_sent(
                rx, blind, variance / kernels.tiny(self.rdtype), prior
            )
            variance = tf.maximum(
                tf.reduce_mean(spread, 1, keepdims=True), _LEAST_RELATIVE_VARIANCE
            )
        options = self._mmse_options._replace(adapts=self.sinr == "auto" and rx.band.blocks == 1)
        first_x_hat, first_no_eff = x_hat, no_eff = self._cavity(rx, mean, variance, options)
        if options.adapts and self.num_iter > 1:
            no_eff = tf.reduce_mean(no_eff, 1, keepdims=True)
        # From now on, the belief holds the symbols that are reserved for pilots as known points.
        options = options._replace(knows_zeros=False, adapts=False)
        for _ in range(self.num_iter - 1):
            new_mean, new_variance = self._match_moments(rx, x_hat, no_eff, prior)
            keep = self.damping
            if mean is None:
                mean, variance = new_mean, new_variance
            else:
                mean = keep * mean + (1 - keep) * new_mean
                variance = keep * variance + (1 - keep) * new_variance
            x_hat, no_eff = self._cavity(rx, mean, variance, options)
        if rx.sent_distortion is not None:
            distortion = tf.reshape(rx.sent_distortion, [-1, 1])
            no_eff, first_no_eff = no_eff + distortion, first_no_eff + distortion
            # No decision explains the distortion's echoes, so they add to every residual.
            echoes = tf.reduce_mean(rx.sent_distortion, 1) * rx.energy / rx.num_observations
            rx = rx._replace(no=rx.no + echoes)
        if self.num_iter == 1:
            return x_hat, no_eff
        return self._checked(rx, (first_x_hat, first_no_eff), (x_hat, no_eff))

    def _checked(
        self, rx: Reception, first: tuple[tf.Tensor, tf.Tensor], last: tuple[tf.Tensor, tf.Tensor]
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The ``last`` result, unless the ``first`` explains the frame clearly better."""
        slack = rx.no * rx.num_observations**0.5  # The standard deviation of the noise energy.
        residual = self._residual_of_decisions(rx, last[0])
        before = self._residual_of_decisions(rx, first[0])
        is_worse = residual > before + slack
        by_stream = tf.repeat(is_worse, rx.band.streams)[:, None]
        x_hat, no_eff = (tf.where(by_stream, *pair) for pair in zip(first, last, strict=True))
        residual = tf.where(is_worse, before, residual)
        no_eff = self._measured(rx, x_hat, no_eff, residual)
        if self.sinr == "mean":
            return x_hat, no_eff
        # The wrong decisions of a frame that is not explained lie where the MMSE is weak.
        is_stuck = tf.repeat(residual > rx.noise_energy(3), rx.band.streams)[:, None]
        return x_hat, tf.where(is_stuck, tf.maximum(no_eff, first[1]), no_eff)
