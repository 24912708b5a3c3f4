"""The receiver: from samples to LLRs or bits."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.antennas import checked_devices
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.front_end.chain import FrontEndChain, front_end_list
from sionna_afdm.coding.fec.adapter import BOTH_CODERS
from sionna_afdm.coding.modulation import Demapper, Modulation
from sionna_afdm.coding.modulation.adapter import as_modulation
from sionna_afdm.coding.modulation.constellation import excess_amplitude
from sionna_afdm.core import Batch, as_tensor, checks, guarded, limits, register
from sionna_afdm.core.contracts import check_callable
from sionna_afdm.core.inspection.parts import as_stage
from sionna_afdm.core.runtime import carry_nan
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layer import checked_phasors
from sionna_afdm.frame.stages import DataExtractor
from sionna_afdm.kernels import Taps
from sionna_afdm.link import agreement
from sionna_afdm.link.distortion import FrontEnds, Timeline
from sionna_afdm.link.end import LinkEnd
from sionna_afdm.link.neighbours import best_timing
from sionna_afdm.link.options import takes_options_of
from sionna_afdm.link.rounds import Inputs, Rounds
from sionna_afdm.link.scheme import Scheme, Stage
from sionna_afdm.link.stage_distortion import with_stages_as_front_end
from sionna_afdm.link.transmitter import Transmitter
from sionna_afdm.receiver.equalization import BandedMMSEEqualizer
from sionna_afdm.receiver.equalization.adapter import as_receiver
from sionna_afdm.receiver.equalization.base import ReceiverLayer
from sionna_afdm.receiver.estimation import ChannelEstimator, Estimator
from sionna_afdm.receiver.estimation.adapter import as_estimator
from sionna_afdm.receiver.estimation.estimator import refining_estimator
from sionna_afdm.receiver.estimation.suitability import check_dense_symbols


@dataclasses.dataclass(frozen=True)
class _Steps:
    """The parts inside their adapters. Keras tracks and saves the original parts instead."""

    front_end: FrontEndChain | None
    estimator: Estimator | None
    equalizer: ReceiverLayer
    equalize: Callable[..., Any]
    extractor: Callable[[tf.Tensor], tf.Tensor] | None
    modulation: Modulation


_AT_THE_START = Timeline()


def _estimator(csi: str | Stage, scheme: Scheme, can_iterate: bool) -> Stage | None:
    """The estimator that ``csi`` asks for. ``can_iterate`` tells if it may use the decoder."""
    frame, precision = scheme.frame, scheme.precision
    if not isinstance(csi, str):
        example = "ChannelEstimator(frame), or 'perfect', 'estimated' or 'refined'"
        return check_callable("csi", csi, example)
    csi = checks.choice("csi", csi, ("perfect", "estimated", "refined"))
    if csi != "perfect" and frame.pilots is not None and scheme.bits_per_symbol > 2:
        check_dense_symbols(frame, csi == "refined")
    if csi == "refined":
        assumed = scheme.constellation or scheme.modulation
        return refining_estimator(frame, assumed, can_iterate, precision, scheme.coderate)
    return None if csi == "perfect" else ChannelEstimator(frame, precision=precision)


@register
@takes_options_of(Scheme)
class Receiver(LinkEnd):
    """Turns received samples into information bits or LLRs.

    It runs the front end, the estimator, the equalizer, the demapper and the decoder.

    Called ``(r, h, no) -> bits [..., k]``. ``r`` holds the received samples, shaped like the
    channel's output. ``h`` holds the channel's taps, and may be ``None`` if the receiver estimates
    them. ``no`` is the noise variance. With ``soft=True`` the receiver returns the LLRs
    ``[..., n]`` of the sent bits, as they enter the decoder. On a frame with ``ChirpPhases``, pass
    the transmitter's ``phases`` as a keyword.

    Args:
        equalizer: As in ``Link``, and so are ``csi``, ``num_turbo_iter``, ``rx_front_end`` and
            ``distortion``.
        transmitter: The ``Transmitter`` whose front end the receiver allows for. Without one, the
            receiver allows only for its own front end.
        num_devices: The number of devices among which the receive antennas are divided.
        **options: The keywords that both ends share, as in ``Transmitter``. An LDPC decoder
            needs no ``encoder`` beside it.

    >>> frame = afdm.Frame(afdm.AFDM(64, max_doppler=1), guard_length=4)
    >>> s = afdm.Transmitter(frame)(tf.ones([10, 128]))
    >>> float(tf.reduce_mean(afdm.Receiver(frame)(s, tf.ones([68, 1]), 0.01)))
    1.0
    """

    def __init__(
        self,
        frame: Frame | Scheme,
        equalizer: Stage | None = None,
        *,
        csi: str | Stage = "perfect",
        num_turbo_iter: int = 1,
        rx_front_end: Stage | Sequence[Stage] | None = None,
        distortion: str = "known",
        transmitter: Transmitter | None = None,
        num_devices: int = 1,
        precision: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(frame, precision, True, equalizer, options)
        scheme, frame, layout = self.scheme, self.frame, self.layout
        if not scheme.code.can_decode:
            raise checks.ArgumentError(BOTH_CODERS, "decoder")
        if equalizer is None:
            equalizer = BandedMMSEEqualizer(frame, precision=self.precision)
        self.front_end = front_end_list("rx_front_end", rx_front_end)
        self.estimator = _estimator(csi, scheme, scheme.can_iterate)
        self.equalizer = check_callable("equalizer", equalizer, "BandedMMSEEqualizer(frame)")
        self.extractor, self.demapper = self._extractor(), self._demapper()
        stages = {"extractor": self.extractor, "demapper": self.demapper}
        self.stages = {name: stage for name, stage in stages.items() if stage is not None}
        distortion = checks.choice("distortion", distortion, ("ignored", "known"))
        self.transmitter = self._checked_sender(transmitter, distortion)
        self.num_turbo_iter = checks.bounded("num_turbo_iter", num_turbo_iter, limits.ROUNDS)
        num_devices = checked_devices(num_devices, frame.antennas.rx)
        sizes = layout.num_data_symbols, layout.bits_per_stream
        adapted = as_receiver(equalizer, frame, *sizes, self.precision)
        self._steps = _Steps(
            self._chain_of(self.front_end, num_devices, frame.rx_shape),
            as_estimator(self.estimator, frame, self.precision),
            adapted,
            guarded(adapted),
            self.extractor and as_stage(self.extractor, size=layout.num_data_symbols),
            as_modulation(
                scheme.modulation, scheme.constellation, None, self.demapper, self.cdtype
            ),
        )
        #: Whether ``soft=True`` works.
        self.gives_llrs = not (adapted.hard_out or self._steps.modulation.hard_out)
        estimator = self._steps.estimator
        self._estimator_rounds = 0 if estimator is None else estimator.num_decoder_rounds
        extra_rounds = self._estimator_rounds if scheme.can_iterate else 0
        self._num_rounds = max(self.num_turbo_iter, 1 + extra_rounds)
        own = {
            "equalizer": equalizer,
            "csi": csi,
            "num_turbo_iter": self.num_turbo_iter,
            "rx_front_end": self.front_end,
            "distortion": distortion,
            "num_devices": num_devices,
        }
        self._front_ends = self._known_front_ends() if distortion == "known" else None
        self._adopt([self.estimator, equalizer], own)
        self._check_parts()

    def _extractor(self) -> Stage | None:
        if "extractor" in self.scheme.stages:
            return self.scheme.stages["extractor"]
        return None if self.frame.pilots is None else DataExtractor(self.frame, self.precision)

    def _demapper(self) -> Stage | None:
        scheme = self.scheme
        if "demapper" in scheme.stages or scheme.modulation is not None:
            return scheme.stages.get("demapper")
        hard_out = not scheme.code.is_coded
        return Demapper("app", None, None, scheme.constellation, hard_out, self.precision)

    def _checked_sender(self, given: Transmitter | None, distortion: str) -> Transmitter | None:
        if given is None:
            return None
        checks.instance("transmitter", given, Transmitter, "a Transmitter")
        if distortion != "known":
            raise checks.ArgumentError(
                "a receiver uses its transmitter only to allow for distortion. Leave out "
                "either distortion='ignored' or the transmitter.",
                "transmitter",
            )
        is_alike = given.frame == self.frame and given.precision == self.precision
        if not is_alike or given.layout.frame_shape != self.layout.frame_shape:
            raise checks.ArgumentError(
                "the transmitter sends other frames than the receiver expects. Build both with "
                "the same frame, code and precision.",
                "transmitter",
            )
        return given

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to build an equal receiver."""
        values = super().arguments()
        return values | {"csi": self.estimator or "perfect"} if "csi" in values else values

    def _check_parts(self) -> None:
        """Refuse parts that cannot give each other what they need."""
        equalizer, modulation = self._steps.equalizer, self._steps.modulation
        for part in (self.estimator, self.equalizer):
            agreement.check_groups(part, self.scheme.modulation)
        equalizer.check_phases()
        if self.scheme.code.is_coded:
            self._check_gives_llrs("the decoder")
        if self.num_turbo_iter > 1 and (problem := self._obstacle_to_turbo()):
            raise checks.ArgumentError(problem, "num_turbo_iter")
        searches_points = self.frame.pilots and equalizer.constellation is not None
        if searches_points and excess_amplitude(modulation.constellation, self.cdtype) is not None:
            raise ValueError(
                "on a frame with pilots, the detector's constellation needs unit energy. Give the "
                "constellation normalize=True."
            )
        if self._estimator_rounds and not self.scheme.can_iterate:
            checks.refuse(
                "the estimator's num_decoder_rounds need a decoder that gives extrinsic LLRs, such "
                "as LDPC5GDecoder, and a link without rv. Use csi='refined', or give the estimator "
                "num_refinements in their place.",
                "csi",
            )

    def _obstacle_to_turbo(self) -> str | None:
        modulation = self._steps.modulation
        if not self._steps.equalizer.takes_prior:
            fix = "EPEqualizer"
            if modulation.constellation is None:
                fix += "(frame, modulation=...)"
            return f"num_turbo_iter needs an equalizer that takes prior. Use {fix}."
        if not modulation.takes_prior:
            return "num_turbo_iter needs a demapper (x_hat, no_eff, prior). Add prior."
        if not self.scheme.code.has_extrinsic:
            return (
                "iterating with the decoder needs an LDPC5GDecoder, or a decoder with a method "
                "extrinsic(llr). Use one of those."
            )
        return None

    def _check_gives_llrs(self, consumer: str) -> None:
        if not self.gives_llrs:
            name = "detector" if self._steps.equalizer.hard_out else "demapper"
            raise ValueError(f"{consumer} needs LLRs. Build the {name} with hard_out=False.")

    def check_channel(self, channel: DoublySelectiveChannel) -> None:
        """Refuse a channel that the equalizer or the estimator cannot follow."""
        self._steps.equalizer.check_delay(channel.num_taps - 1)
        if self._steps.estimator is not None:
            self._steps.estimator.check_channel(channel)

    def sample_estimator(self) -> Estimator | None:
        """The estimator, if it works from the samples and not from the true taps."""
        estimator = self._steps.estimator
        return None if estimator is None or estimator.needs_true_taps else estimator

    def chain(self) -> FrontEndChain | None:
        """The front end's parts as one layer. This is a method, as Keras would save a property."""
        return self._steps.front_end

    def timing_on(self, channel: DoublySelectiveChannel) -> int:
        """By how many samples to cut the frames late. It is 0 unless all parts allow for that."""
        equalizer, estimator = self._steps.equalizer, self._steps.estimator
        follows = equalizer.follows_timing and (estimator is None or estimator.follows_timing)
        if not (channel.overlaps and follows):
            return 0
        return best_timing(channel, 0.0 if estimator is None else estimator.cost_of_lateness)

    def common_phases(self, s: tf.Tensor, sent: tf.Tensor) -> tf.Tensor | None:
        """``Timeline.common_phases``, from the samples before and after the transmitter's parts."""
        ends = self._front_ends
        return ends.common_phases(s, sent) if ends and ends.needs_common_phases else None

    def _known_front_ends(self) -> FrontEnds | None:
        """The front ends that the receiver allows for, if there are any."""
        sender = self.transmitter
        has_own_parts = self.scheme.stages.keys() & {"extractor", "demapper"}
        if sender is not None and not has_own_parts and isinstance(self.equalizer, ReceiverLayer):
            sender = with_stages_as_front_end(sender)  # No later part undoes them.
        if sender is not None and not sender.front_end:
            sender = None
        if sender is None and self.front_end is None:
            return None
        is_estimated = self.sample_estimator() is not None or not self._steps.equalizer.needs_taps
        return FrontEnds(self.layout, sender, self._steps.front_end, is_estimated)

    def _inputs(
        self,
        r: tf.Tensor,
        h: Taps | None,
        no: tf.Tensor,
        phases: tf.Tensor | None,
        timeline: Timeline,
    ) -> Inputs:
        """What the equalizer is given, after the front end and the estimator."""
        if self._front_ends is None:
            if (front_end := self._steps.front_end) is not None:
                r = front_end.apply(r, timeline.receiving)
            return self._with_taps(r, h, no, phases)
        known = self._front_ends.receive(r, h, no, timeline)
        inputs = self._with_taps(known.r, known.h, known.no + known.echoes, phases)
        equalizer = self._steps.equalizer
        if known.guard_residual is None or not (equalizer.is_linear or equalizer.takes_distortion):
            return inputs
        # Such an equalizer recovers the distortion with the symbols, and does not amplify it.
        frame, frames = self.frame, Batch(r, 1 + len(self.frame.rx_shape))
        by_stream = tf.reshape(known.sent_distortion, [*frame.stream_shape, 1])
        by_frame = frames.broadcast(by_stream, [*frame.stream_shape, 1])
        # But where the distortion breaks the guard's structure, the received samples are not an
        # echo of any symbols. That part counts as noise.
        assert inputs.taps is not None
        reach = inputs.taps.shape[-1] - 1
        first, last = max(frame.prefix_length - reach, 0), frame.num_active + reach
        received = frame.on_blocks(lambda x: x[..., first:last], known.guard_residual)
        no = known.no + tf.minimum(tf.reduce_sum(received), 1) * known.echoes
        return inputs._replace(no=no, sent_distortion=by_frame)

    def _with_taps(
        self, r: tf.Tensor, h: Taps | None, no: tf.Tensor, phases: tf.Tensor | None
    ) -> Inputs:
        """The equalizer's inputs, with the true taps or with estimated ones."""
        if (estimator := self._steps.estimator) is None:
            return Inputs(r, h, no, phases=phases)
        h_hat, err_var = estimator.for_link(r, no, h, phases=phases)
        inputs = Inputs(r, h_hat, no, err_var, phases=phases)
        return inputs._replace(estimator_no=no, true_taps=h if estimator.needs_true_taps else None)

    def _estimate_again(self, inputs: Inputs, llr: tf.Tensor) -> Inputs:
        """The inputs with new taps, if the estimator learns from the ``llr`` after the decoder."""
        estimator, last = self._steps.estimator, inputs.taps
        if estimator is None or last is None or not estimator.num_decoder_rounds:
            return inputs
        h_hat, err_var = estimator.for_link(
            inputs.r, inputs.estimator_no, inputs.true_taps, llr, inputs.phases
        )
        if (factor := estimator.relaxation) != 1:
            pairs = zip(last.tensors(), h_hat.tensors(), strict=True)
            h_hat = h_hat.with_tensors([old + factor * (new - old) for old, new in pairs])
        return inputs._replace(taps=h_hat, err_var=err_var)

    def _equalize(
        self, inputs: Inputs, prior: tf.Tensor | None, soft: bool
    ) -> tf.Tensor | tuple[tf.Tensor, tf.Tensor]:
        """The equalizer's ``x_hat`` and ``no_eff``, or the detector's LLRs."""
        r, no, err_var = inputs.r, inputs.no, inputs.err_var
        points = self._steps.equalizer.constellation
        amplitude = None if points is None else excess_amplitude(points, self.cdtype)
        # The equalizer searches the points as given, but they were sent at unit energy.
        if amplitude is not None:
            r, no = kernels.scale(r, amplitude), no * amplitude**2
            err_var = None if err_var is None else err_var * amplitude**2
        takes_distortion = self._steps.equalizer.takes_distortion
        options = {
            "prior": prior,
            "phases": inputs.phases,
            "signs_only": self._steps.modulation.decides_by_sign and not soft,
            "decisions_only": not soft,
            "sent_distortion": inputs.sent_distortion if takes_distortion else None,
        }
        result = self._steps.equalize(r, inputs.taps, no, err_var, **options)
        if not isinstance(result, tuple):
            return as_tensor(result, self.rdtype)
        x_hat, no_eff = as_tensor(result[0], self.cdtype), as_tensor(result[1], self.rdtype)
        if amplitude is not None:
            x_hat, no_eff = kernels.scale(x_hat, 1 / amplitude), no_eff / amplitude**2
        if inputs.sent_distortion is not None and not takes_distortion:
            no_eff += inputs.sent_distortion
        return x_hat, no_eff

    def _demap(
        self,
        x_hat: tf.Tensor,
        no_eff: tf.Tensor,
        phases: tf.Tensor | None,
        prior: tf.Tensor | None,
        soft: bool,
    ) -> tf.Tensor:
        layout, modulation = self.layout, self._steps.modulation
        extract = self._steps.extractor
        if extract is not None and x_hat.shape[-1] == self.frame.num_subcarriers:
            x_hat, no_eff = extract(x_hat), extract(no_eff)
        if phases is not None:
            x_hat *= tf.math.conj(phases)
        if layout.num_spare_symbols:
            x_hat, no_eff = (x[..., : -layout.num_spare_symbols] for x in (x_hat, no_eff))
        if not soft:
            return modulation.decide(x_hat, no_eff)
        llr = modulation.demap(x_hat, no_eff, prior)
        return llr if prior is None else llr - prior

    def _detect(self, inputs: Inputs, prior: tf.Tensor | None, soft: bool) -> tf.Tensor:
        """For each bit of each frame, its extrinsic LLR if ``soft``, and else its value."""
        result = self._equalize(inputs, prior, soft)
        if isinstance(result, tuple):
            x_hat, no_eff = result
            return self._demap(x_hat, no_eff, inputs.phases, prior, soft)
        return result if soft else kernels.decide(result)

    def _detect_again(
        self, inputs: Inputs, llr: tf.Tensor, extrinsic: tf.Tensor
    ) -> tuple[Inputs, tf.Tensor]:
        """The new inputs and LLRs of the frames, after the decoder's ``extrinsic`` of each word."""
        spare = self.layout.num_spare
        filler = tf.zeros([tf.shape(extrinsic)[0], spare], self.rdtype) if spare else None
        prior = self.layout.to_frames(extrinsic, filler)
        inputs = self._estimate_again(inputs, llr + prior)
        return inputs, self._detect(inputs, prior if self.num_turbo_iter > 1 else None, soft=True)

    def _iterate(self, inputs: Inputs, llr: tf.Tensor) -> tf.Tensor:
        """The information bits, after rounds between the decoder and the rest of the receiver."""
        rounds = Rounds(
            self.scheme.code, self.layout, self._detect_again, self._estimator_rounds > 0
        )
        return carry_nan(rounds.decode(inputs, llr, self._num_rounds), llr)

    def receive(
        self,
        r: tf.Tensor,
        h: Taps | None,
        no: tf.Tensor,
        soft: bool,
        phases: tf.Tensor | None = None,
        timeline: Timeline = _AT_THE_START,
    ) -> tf.Tensor:
        """Like ``call``, for inputs with one axis for the blocks. Returns one row per codeword."""
        if soft:
            self._check_gives_llrs("soft=True")
        inputs = self._inputs(r, h, no, phases, timeline)
        llr = self._detect(inputs, None, soft or self.scheme.code.is_coded)
        if not soft and self._num_rounds > 1:
            return self._iterate(inputs, llr)
        words = self.layout.to_words(llr)
        return words if soft else self.scheme.code.decode(words)

    def _flat_phases(self, batch: Batch, phases: tf.Tensor | None) -> tf.Tensor | None:
        layout, frame = self.layout, self.frame
        if phases is None and frame.phases is None:
            return None
        item = [*layout.frame_shape, *frame.stream_shape, layout.num_data_symbols]
        if phases is None or list(phases.shape[-len(item) :]) != item:
            raise ValueError(
                f"the receiver needs the keyword phases, with the shape {item} for each block. Get "
                "it from s, phases = transmitter(bits, return_phases=True)."
            )
        return batch.flatten(checked_phasors(phases), len(item), "phases")

    def _flat_taps(self, batch: Batch, h: tf.Tensor) -> Taps:
        frame_shape = self.layout.frame_shape
        block_rank = len(frame_shape) + len(self.frame.antenna_shape)
        if h.shape.rank < block_rank + 2:  # The frames of a block share these taps.
            h = tf.broadcast_to(h, [*frame_shape, *h.shape])
        taps = Taps.of(self._complex(h))
        return taps.rebatch(lambda x, rank: batch.flatten(x, rank + block_rank, "h"))

    def call(
        self,
        r: tf.Tensor,
        h: tf.Tensor | None,
        no: tf.Tensor,
        soft: bool = False,
        *,
        phases: tf.Tensor | None = None,
    ) -> tf.Tensor:
        """Return the information bits in ``r``, or with ``soft=True`` the LLRs of the sent bits."""
        layout, frame = self.layout, self.frame
        item = [*layout.frame_shape, *frame.rx_shape, frame.num_samples]
        if list(r.shape[-len(item) :]) != item:
            raise ValueError(
                f"r has the shape {list(r.shape)}, but a block is {item}. Cut the samples into "
                "frames, each with its guard."
            )
        if h is None and self.estimator is None and self._steps.equalizer.needs_taps:
            raise ValueError(
                "the receiver has csi='perfect', so pass the taps. Or use csi='estimated'."
            )
        batch = Batch(r, len(item))
        taps = None if h is None else self._flat_taps(batch, h)
        no = batch.variance(no) if no.shape.rank else no
        r = batch.flatten(self._complex(r), len(item))
        words = self.receive(r, taps, no, soft, self._flat_phases(batch, phases))
        return kernels.reshape(words, [*batch.shape, *layout.word_shape, words.shape[-1]])
