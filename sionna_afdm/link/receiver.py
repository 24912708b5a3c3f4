"""Samples to LLRs or bits."""

import math
from typing import Any

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.adapters import receiver as detection
from sionna_afdm.adapters.code import Code
from sionna_afdm.adapters.front_end import apply_chain
from sionna_afdm.adapters.receiver import Received
from sionna_afdm.compat.packages import package_of
from sionna_afdm.core.batch import Batch, update_selected
from sionna_afdm.core.contracts import checked_output
from sionna_afdm.core.layer import Layer
from sionna_afdm.core.runtime import require, require_numbers
from sionna_afdm.equalization.reception import take
from sionna_afdm.inspection.graphs import call_part
from sionna_afdm.inspection.members import is_foreign
from sionna_afdm.link.layout import Layout
from sionna_afdm.modulation import Demapper
from sionna_afdm.modulation.constellation import excess_amplitude
from sionna_afdm.saving import register

#: Blocks that did not decode go round again in groups of about this many frames.
_FRAMES_AT_ONCE = 32


@register
class Receiver(Layer):
    """``link.receiver``: the front end, the estimator, the equalizer, the demapper and the decoder.

    Called ``(r, h, no) -> bits [..., k]``, with ``r`` shaped like the channel's output. ``h`` may
    be ``None`` where the link estimates it. With ``soft=True`` it returns the LLRs ``[..., n]`` of
    the sent bits, as they enter the decoder.
    """

    def __init__(
        self,
        layout: Layout,
        code: Code,
        constellation: Any,
        front_end: Any,
        estimator: Any,
        equalizer: Any,
        extractor: Any,
        demapper: Any,
        num_turbo_iter: int,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.layout, self.code, self.constellation = layout, code, constellation
        self.front_end, self.estimator, self.equalizer = front_end, estimator, equalizer
        self.extractor, self.demapper, self.num_turbo_iter = extractor, demapper, num_turbo_iter

    def _demap(self, x_hat: tf.Tensor, no_eff: tf.Tensor, prior: Any, soft: bool) -> tf.Tensor:
        layout, demapper = self.layout, self.demapper
        if is_foreign(self.equalizer):
            message = "the receiver's no_eff is negative or NaN. It must be a variance."
            no_eff = require(no_eff, tf.reduce_all(no_eff > -1e-6), message)
        if x_hat.shape[-1] != layout.frame.num_data_symbols:
            x_hat, no_eff = (call_part(self.extractor, x) for x in (x_hat, no_eff))
        if soft and getattr(demapper, "hard_out", False):
            method = getattr(demapper, "demapping_method", "app")
            demapper = Demapper(method, constellation=self.constellation, precision=self.precision)
        inputs = [x_hat, no_eff]
        if prior is not None:
            inputs.append(kernels.reshape(prior, [*Batch(x_hat, 0).shape, layout.bits_per_symbol]))
        shape, contract = [*x_hat.shape[:-1], layout.bits_per_stream], "a demapper asks for LLRs"
        llr = checked_output(call_part(demapper, *inputs), demapper, contract, shape, self.rdtype)
        if not isinstance(demapper, Demapper) or is_foreign(demapper):  # Ours checks for itself.
            llr = require_numbers(llr, "the demapper's outputs")
        if not soft and not getattr(demapper, "hard_out", False):
            return kernels.decide(llr)
        return llr if prior is None else llr - prior

    def _decides_by_signs(self) -> bool:
        """Whether our own demapper decides on BPSK or QPSK, for an equalizer with a shortcut."""
        axes = {"pam": 1, "qam": 2}.get(self.constellation.constellation_type)
        is_ours = all(package_of(x) == "sionna_afdm" for x in (self.equalizer, self.demapper))
        has_shortcut = is_ours and hasattr(self.equalizer, "signs")
        return has_shortcut and axes == self.layout.bits_per_symbol

    def _detect(self, received: Received, prior: tf.Tensor | None, soft: bool) -> tf.Tensor:
        """For each bit of each codeword, its extrinsic LLR if ``soft``, and else its value."""
        layout, amplitude = self.layout, excess_amplitude(self.constellation, self.cdtype)
        if amplitude is not None and hasattr(self.equalizer, "constellation"):
            # It searches the points as they were given, not at the unit energy that was sent.
            r, h, no, err_var = received
            err_var = None if err_var is None else err_var * amplitude**2
            received, amplitude = (
                Received(kernels.scale(r, amplitude), h, no * amplitude**2, err_var),
                None,
            )
        takes_signs = not soft and received.err_var is None and self._decides_by_signs()
        receiver = self.equalizer.signs if takes_signs else self.equalizer
        result = detection.detect(receiver, layout.frame, layout.bits_per_symbol, received, prior)
        if not isinstance(result, tuple):
            llr = require_numbers(result, "the receiver's LLRs")
            return layout.to_words(llr if soft else kernels.decide(llr))
        x_hat, no_eff = result
        if amplitude is not None:
            x_hat, no_eff = kernels.scale(x_hat, amplitude), no_eff * amplitude**2
        return layout.to_words(self._demap(x_hat, no_eff, prior, soft))

    def _detect_again(self, received: Received, extrinsic: tf.Tensor) -> tf.Tensor:
        spare = self.layout.num_spare
        filler = tf.zeros([tf.shape(extrinsic)[0], spare], self.rdtype) if spare else None
        return self._detect(received, self.layout.to_frames(extrinsic, filler), soft=True)

    def _iterate(self, received: Received, llr: tf.Tensor) -> tf.Tensor:
        """The information bits, after rounds between the equalizer and the decoder."""
        code, words = self.code, math.prod(self.layout.word_shape)
        feedback = code.feedback(llr)
        if feedback.has_decoded is None:
            for _ in range(self.num_turbo_iter - 2):
                feedback = code.feedback(self._detect_again(received, feedback.extrinsic))
            return code.decode(self._detect_again(received, feedback.extrinsic))

        def by_block(values: Any) -> list[tf.Tensor]:
            return [tf.reshape(x, [-1, words, *x.shape[1:]]) for x in values]

        def another_round(rows: tf.Tensor) -> list[tf.Tensor]:
            extrinsic = tf.reshape(tf.gather(state[0], rows), [-1, code.n])
            return by_block(code.feedback(self._detect_again(take(received, rows), extrinsic)))

        state, size = by_block(feedback), math.ceil(_FRAMES_AT_ONCE / self.layout.num_frames)
        for _ in range(self.num_turbo_iter - 1):
            state = update_selected(another_round, ~tf.reduce_all(state[2], 1), state, size)
        return tf.reshape(state[1], [-1, code.k])

    def receive(self, r: tf.Tensor, h: tf.Tensor | None, no: tf.Tensor, soft: bool) -> tf.Tensor:
        """``call`` for inputs with one axis for the blocks. It returns a row a codeword."""
        if soft and getattr(self.equalizer, "hard_out", False):
            raise ValueError("soft=True needs LLRs. Build the detector with hard_out=False.")
        received = Received(
            apply_chain(self.front_end, r), None if h is None else kernels.Taps.of(h), no
        )
        if self.estimator is not None:
            received = detection.estimate(self.estimator, self.layout.frame, received)
        llr = self._detect(received, None, soft or self.code.decoder is not None)
        if soft:
            return llr
        return self.code.decode(llr) if self.num_turbo_iter == 1 else self._iterate(received, llr)

    def call(
        self, r: tf.Tensor, h: tf.Tensor | None, no: tf.Tensor, soft: bool = False
    ) -> tf.Tensor:
        """Receive."""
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
        if h is not None:
            if h.shape.rank < own + 2:  # The frames of a block share these taps.
                h = tf.broadcast_to(h, [*layout.frame_shape, *h.shape])
            taps = kernels.Taps.of(self._complex(h))
            h = taps.rebatch(lambda x, rank: batch.flatten(x, rank + own, "h")).to_tensor()
        no = batch.variance(no) if no.shape.rank else no
        words = self.receive(batch.flatten(self._complex(r), len(item)), h, no, soft)
        return kernels.reshape(words, [*batch.shape, *layout.word_shape, words.shape[-1]])
