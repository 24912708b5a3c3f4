"""The receiver of a link: from samples to LLRs or bits."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.front_end.chain import FrontEndChain, as_front_end
from sionna_afdm.coding.fec.adapter import LinkCode
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.coding.modulation.adapter import as_modulation
from sionna_afdm.coding.modulation.constellation import excess_amplitude
from sionna_afdm.core.batch import Batch
from sionna_afdm.core.inspection.parts import as_stage
from sionna_afdm.core.layer import Layer
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.runtime import carry_nan
from sionna_afdm.core.saving import register
from sionna_afdm.frame.layers.base import checked_phasors
from sionna_afdm.kernels import Taps
from sionna_afdm.link.front_ends import FrontEnds
from sionna_afdm.link.layout import Layout
from sionna_afdm.link.probes import probe, probe_taps
from sionna_afdm.link.rounds import Rounds
from sionna_afdm.link.transmitter import Transmitter
from sionna_afdm.receiver.equalization.adapter import as_receiver
from sionna_afdm.receiver.equalization.base import ReceiverLayer
from sionna_afdm.receiver.estimation import Estimator
from sionna_afdm.receiver.estimation.adapter import as_estimator


class _Inputs(NamedTuple):
    """The equalizer's inputs, with one leading axis for the blocks.

    ``sent_distortion`` is added to the equalizer's ``no_eff``. ``estimator_no`` and ``true_taps``
    are kept for an estimator that runs again after the decoder.
    """

    r: tf.Tensor
    taps: Taps | None
    no: tf.Tensor
    err_var: tf.Tensor | None = None
    sent_distortion: tf.Tensor | None = None
    phases: tf.Tensor | None = None
    estimator_no: tf.Tensor | None = None
    true_taps: Taps | None = None


@dataclasses.dataclass(frozen=True)
class _Adapted:
    """The parts inside their adapters. Keras tracks and saves the original parts instead."""

    front_end: FrontEndChain | None
    estimator: Estimator | None
    equalizer: ReceiverLayer
    extractor: Callable[[tf.Tensor], tf.Tensor]
    modulation: Modulation


@register
class Receiver(Layer):
    """``link.receiver``: turns received samples into information bits or LLRs.

    It runs the front end, the estimator, the equalizer, the demapper and the decoder.

    Called ``(r, h, no) -> bits [..., k]``. ``r`` holds the received samples, shaped like the
    channel's output. ``h`` holds the channel's taps, and may be ``None`` if the link estimates
    them. ``no`` is the noise variance. With ``soft=True`` the receiver returns the LLRs
    ``[..., n]`` of the sent bits, as they enter the decoder.

    On a frame with ``ChirpPhases``, pass the transmitter's ``phases`` as a keyword. In a link with
    ``distortion="known"``, the receiver is built with the ``transmitter``, and allows for the
    distortion of the front ends at both ends.
    """

    later_arguments: ClassVar = {"modulation": None, "num_devices": 1, "transmitter": None}

    def __init__(
        self,
        layout: Layout,
        code: LinkCode,
        constellation: Any,
        front_end: Any,
        estimator: Any,
        equalizer: Any,
        extractor: Any,
        demapper: Any,
        num_turbo_iter: int,
        precision: str | None = None,
        modulation: Modulation | None = None,
        num_devices: int = 1,
        transmitter: Transmitter | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.layout, self.code, self.constellation = layout, code, constellation
        self.front_end, self.estimator, self.equalizer = front_end, estimator, equalizer
        self.extractor, self.demapper, self.num_turbo_iter = extractor, demapper, num_turbo_iter
        self.modulation, self.num_devices, self.transmitter = modulation, num_devices, transmitter
        self._track_weights([modulation, code.code])
        sizes = layout.num_data_symbols, layout.bits_per_stream
        self._adapted = _Adapted(
            as_front_end(
                front_end, self.precision, layout.active_length, num_devices, layout.num_blocks
            ),
            as_estimator(estimator, layout.frame, self.precision),
            as_receiver(equalizer, layout.frame, *sizes, self.precision),
            as_stage(extractor, size=layout.num_data_symbols),
            as_modulation(modulation, constellation, None, demapper, self.cdtype),
        )
        self._check_parts()
        self._make_read_only(Receiver._parameters(), "Assign to the link, as in link.equalizer.")

    def _check_parts(self) -> None:
        """Refuse parts that cannot give each other what they need."""
        equalizer, modulation = self._adapted.equalizer, self._adapted.modulation
        equalizer.check_phases()
        if self.code.needs_llrs:
            self._check_gives_llrs("the decoder")
        if self.num_turbo_iter > 1 and not equalizer.takes_prior:
            fix = "EPEqualizer" + "(frame, modulation=...)" * (modulation.constellation is None)
            raise ValueError(f"num_turbo_iter needs an equalizer that takes prior. Use {fix}.")
        if self.num_turbo_iter > 1 and not modulation.takes_prior:
            raise ValueError("num_turbo_iter needs a demapper (x_hat, no_eff, prior). Add prior.")
        if self.num_turbo_iter > 1 and not self.code.has_extrinsic:
            raise ValueError(
                "iterating with the decoder needs an LDPC5GDecoder, or a decoder with a method "
                "extrinsic(llr). Use one of those."
            )
        searches_points = self.layout.frame.pilots and equalizer.constellation is not None
        if searches_points and excess_amplitude(modulation.constellation, self.cdtype) is not None:
            raise ValueError(
                "on a frame with pilots, the detector's constellation needs unit energy. Give the "
                "constellation normalize=True."
            )

    @property
    def gives_llrs(self) -> bool:
        """Whether ``soft=True`` works."""
        return not (self._adapted.equalizer.hard_out or self._adapted.modulation.hard_out)

    def _check_gives_llrs(self, consumer: str) -> None:
        if not self.gives_llrs:
            name = "detector" if self._adapted.equalizer.hard_out else "demapper"
            raise ValueError(f"{consumer} needs LLRs. Build the {name} with hard_out=False.")

    def check_channel(self, channel: Any) -> None:
        """Refuse a channel that the estimator cannot follow."""
        if self._adapted.estimator is not None:
            self._adapted.estimator.check_channel(channel)

    def sample_estimator(self) -> Estimator | None:
        """The estimator, if it works from the samples and not from the true taps."""
        estimator = self._adapted.estimator
        return None if estimator is None or estimator.needs_true_taps else estimator

    def front_ends(self, transmitter: Transmitter) -> FrontEnds:
        """The front ends of ``transmitter`` and of this receiver."""
        is_estimated = self.sample_estimator() is not None or not self._adapted.equalizer.needs_taps
        return FrontEnds(transmitter, self._adapted.front_end, is_estimated)

    @property
    def estimator_rounds(self) -> int:
        """How often the estimator asks to run again after the decoder."""
        estimator = self._adapted.estimator
        return 0 if estimator is None else estimator.num_decoder_rounds

    @property
    def num_rounds(self) -> int:
        """The most times that a block is decoded. The estimator can raise ``num_turbo_iter``."""
        return max(self.num_turbo_iter, 1 + self.estimator_rounds * self.code.has_extrinsic)

    def _inputs(self, r: tf.Tensor, h: Taps | None, no: tf.Tensor, phases: Any) -> _Inputs:
        """What the equalizer is given, after the front end and the estimator."""
        if self.transmitter is None:
            front_end = self._adapted.front_end
            r = r if front_end is None else probe("rx_front_end", front_end(r))
            return self._with_taps(r, h, no, phases)
        known = self.front_ends(self.transmitter).receive(r, h, no)
        inputs = self._with_taps(known.r, known.h, known.no + known.echoes, phases)
        if known.misfit is None or not self._adapted.equalizer.is_linear:
            return inputs
        # A linear equalizer recovers the distortion with the symbols, and does not amplify it.
        frame, frames = self.layout.frame, Batch(r, 1 + len(self.layout.frame.rx_shape))
        by_stream = tf.reshape(known.sent_distortion, [*frame.tx_shape, 1])
        by_frame = frames.broadcast(by_stream, [*frame.tx_shape, 1])
        # But where the distortion breaks the guard's structure, the received samples are not an
        # echo of any symbols. That part counts as noise.
        assert inputs.taps is not None
        reach = inputs.taps.shape[-1] - 1
        first, last = max(frame.prefix_length - reach, 0), frame.num_active + reach
        heard = frame.on_blocks(lambda x: x[..., first:last], known.misfit)
        no = known.no + tf.minimum(tf.reduce_sum(heard), 1) * known.echoes
        return inputs._replace(no=no, sent_distortion=by_frame)

    def _with_taps(self, r: tf.Tensor, h: Taps | None, no: tf.Tensor, phases: Any) -> _Inputs:
        """The equalizer's inputs, with the true taps or with estimated ones."""
        if (estimator := self._adapted.estimator) is None:
            return _Inputs(r, h, no, phases=phases)
        h_hat, err_var = estimator.for_link(r, no, h, phases=phases)
        inputs = _Inputs(r, probe_taps("estimator", h_hat), no, err_var, phases=phases)
        return inputs._replace(estimator_no=no, true_taps=h if estimator.needs_true_taps else None)

    def _estimate_again(self, inputs: _Inputs, llr: tf.Tensor) -> _Inputs:
        """The inputs with new taps, if the estimator learns from the ``llr`` after the decoder."""
        estimator, last = self._adapted.estimator, inputs.taps
        if estimator is None or last is None or not estimator.num_decoder_rounds:
            return inputs
        known = inputs.true_taps, llr, inputs.phases
        h_hat, err_var = estimator.for_link(inputs.r, inputs.estimator_no, *known)
        if (factor := estimator.relaxation) != 1:
            pairs = zip(last.tensors(), h_hat.tensors(), strict=True)
            h_hat = h_hat.with_tensors([old + factor * (new - old) for old, new in pairs])
        return inputs._replace(taps=h_hat, err_var=err_var)

    def _equalize(self, inputs: _Inputs, prior: tf.Tensor | None, soft: bool) -> Any:
        """The equalizer's ``x_hat`` and ``no_eff``, or the detector's LLRs."""
        equalizer, modulation = self._adapted.equalizer, self._adapted.modulation
        (r, taps, no, err_var, sent_distortion, phases), amplitude = inputs[:6], None
        if equalizer.constellation is not None:
            amplitude = excess_amplitude(equalizer.constellation, self.cdtype)
        # The equalizer searches the points as given, but they were sent at unit energy.
        if amplitude is not None:
            r, no = kernels.scale(r, amplitude), no * amplitude**2
            err_var = None if err_var is None else err_var * amplitude**2
        signs_only = modulation.decides_by_sign and not soft
        result = equalizer(r, taps, no, err_var, prior=prior, signs_only=signs_only, phases=phases)
        if not isinstance(result, tuple):
            return as_tensor(result, self.rdtype)
        x_hat, no_eff = as_tensor(result[0], self.cdtype), as_tensor(result[1], self.rdtype)
        if amplitude is not None:
            x_hat, no_eff = kernels.scale(x_hat, 1 / amplitude), no_eff / amplitude**2
        return x_hat, no_eff if sent_distortion is None else no_eff + sent_distortion

    def _demap(
        self, x_hat: tf.Tensor, no_eff: tf.Tensor, phases: Any, prior: Any, soft: bool
    ) -> tf.Tensor:
        layout, modulation = self.layout, self._adapted.modulation
        if self.extractor is not None and x_hat.shape[-1] == layout.frame.num_subcarriers:
            x_hat, no_eff = map(self._adapted.extractor, (x_hat, no_eff))
        if phases is not None:
            x_hat *= tf.math.conj(phases)
        if layout.num_spare_symbols:
            x_hat, no_eff = (x[..., : -layout.num_spare_symbols] for x in (x_hat, no_eff))
        if not soft:
            return modulation.decide(x_hat, no_eff)
        llr = modulation.demap(x_hat, no_eff, prior)
        return llr if prior is None else llr - prior

    def _detect(self, inputs: _Inputs, prior: tf.Tensor | None, soft: bool) -> tf.Tensor:
        """For each bit of each frame, its extrinsic LLR if ``soft``, and else its value."""
        result = self._equalize(inputs, prior, soft)
        if isinstance(result, tuple):
            x_hat, no_eff = result
            values = self._demap(probe("equalizer", x_hat), no_eff, inputs.phases, prior, soft)
            return probe("demapper", values)
        llr = probe("detector", result)
        return llr if soft else kernels.decide(llr)

    def _detect_again(
        self, inputs: _Inputs, llr: tf.Tensor, extrinsic: tf.Tensor
    ) -> tuple[_Inputs, tf.Tensor]:
        """The new inputs and LLRs of the frames, after the decoder's ``extrinsic`` of each word."""
        spare = self.layout.num_spare
        filler = tf.zeros([tf.shape(extrinsic)[0], spare], self.rdtype) if spare else None
        prior = self.layout.to_frames(extrinsic, filler)
        inputs = self._estimate_again(inputs, llr + prior)
        return inputs, self._detect(inputs, prior if self.num_turbo_iter > 1 else None, soft=True)

    def _iterate(self, inputs: _Inputs, llr: tf.Tensor) -> tf.Tensor:
        """The information bits, after rounds between the decoder and the rest of the receiver."""
        rounds = Rounds(self.code, self.layout, self._detect_again, self.estimator_rounds > 0)
        return carry_nan(rounds.decode(inputs, llr, self.num_rounds), llr)

    def receive(
        self, r: tf.Tensor, h: Taps | None, no: tf.Tensor, soft: bool, phases: Any = None
    ) -> tf.Tensor:
        """Like ``call``, for inputs with one axis for the blocks. Returns one row per codeword."""
        if soft:
            self._check_gives_llrs("soft=True")
        inputs = self._inputs(r, h, no, phases)
        llr = self._detect(inputs, None, soft or self.code.needs_llrs)
        if not soft and self.num_rounds > 1:
            return probe("decoder", self._iterate(inputs, llr))
        words = self.layout.to_words(llr)
        return words if soft else probe("decoder", self.code.decode(words))

    def _flat_phases(self, batch: Batch, phases: tf.Tensor | None) -> tf.Tensor | None:
        layout, frame = self.layout, self.layout.frame
        if phases is None and frame.phases is None:
            return None
        item = [*layout.frame_shape, *frame.tx_shape, layout.num_data_symbols]
        if phases is None or list(phases.shape[-len(item) :]) != item:
            raise ValueError(
                f"the receiver needs the keyword phases, with the shape {item} for each block. Get "
                "it from s, phases = link.transmitter(bits, return_phases=True)."
            )
        return batch.flatten(checked_phasors(phases), len(item), "phases")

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
        layout, frame = self.layout, self.layout.frame
        item = [*layout.frame_shape, *frame.rx_shape, frame.num_samples]
        if list(r.shape[-len(item) :]) != item:
            raise ValueError(
                f"r has the shape {list(r.shape)}, but a block is {item}. Cut the samples into "
                "frames, each with its guard."
            )
        if h is None and self.estimator is None:
            raise ValueError(
                "the link has csi='perfect', so pass the taps. Or use csi='estimated'."
            )
        batch, own = Batch(r, len(item)), len(item) - 1 + len(frame.tx_shape)
        taps = None
        if h is not None:
            if h.shape.rank < own + 2:  # The frames of a block share these taps.
                h = tf.broadcast_to(h, [*layout.frame_shape, *h.shape])
            taps = Taps.of(self._complex(h))
            taps = taps.rebatch(lambda x, rank: batch.flatten(x, rank + own, "h"))
        no = batch.variance(no) if no.shape.rank else no
        r, phases = batch.flatten(self._complex(r), len(item)), self._flat_phases(batch, phases)
        words = self.receive(r, taps, no, soft, phases)
        return kernels.reshape(words, [*batch.shape, *layout.word_shape, words.shape[-1]])
