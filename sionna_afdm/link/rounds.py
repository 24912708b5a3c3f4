"""Iterations between the decoder and the rest of the receiver."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from sionna_afdm.coding.fec.adapter import LinkCode
from sionna_afdm.coding.fec.base import Feedback
from sionna_afdm.core import loop
from sionna_afdm.core.batch import update_selected
from sionna_afdm.kernels import Taps
from sionna_afdm.link.layout import Layout
from sionna_afdm.receiver.equalization.reception import take

#: Blocks that did not decode are detected again in groups of about this many frames.
_FRAMES_AT_ONCE = 32


class Inputs(NamedTuple):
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


class _State(NamedTuple):
    """What passes from round to round, with one row per block."""

    #: The decoder's outputs, with an axis for the codewords of a block.
    feedback: Feedback
    llr: tf.Tensor
    #: The tensors of the estimated taps, if the rounds change them.
    taps: list[tf.Tensor]


@dataclasses.dataclass(frozen=True)
class Rounds:
    """The loop of a receiver that detects again after decoding.

    Attributes:
        detect_again: ``(inputs, llr, extrinsic) -> inputs, llr``. ``llr`` is arranged by frame.
            ``extrinsic`` holds the decoder's extrinsic LLRs, arranged by codeword.
        keeps_taps: Whether a round changes the taps, so that they must be passed to the next round.
    """

    code: LinkCode
    layout: Layout
    detect_again: Callable[[Inputs, tf.Tensor, tf.Tensor], tuple[Inputs, tf.Tensor]]
    keeps_taps: bool

    def decode(self, inputs: Inputs, llr: tf.Tensor, count: int) -> tf.Tensor:
        """The information bits of each word, which is decoded at most ``count`` times."""
        feedback = self._feedback(llr)
        if feedback.has_decoded is not None:
            return self._until_decoded(inputs, self._state(inputs, llr, feedback), count)
        inputs, llr = self.detect_again(inputs, llr, feedback.extrinsic)

        def another_round(
            llr: tf.Tensor, taps: list[tf.Tensor]
        ) -> tuple[tf.Tensor, list[tf.Tensor]]:
            extrinsic = self._feedback(llr).extrinsic
            new, llr = self.detect_again(self._with_taps(inputs, taps), llr, extrinsic)
            return llr, self._taps_of(new)

        if count > 2:
            llr, _ = loop(another_round, (llr, self._taps_of(inputs)), count - 2)
        return self.code.decode(self.layout.to_words(llr))

    def _feedback(self, llr: tf.Tensor) -> Feedback:
        return self.code.extrinsic(self.layout.to_words(llr))

    def _taps_of(self, inputs: Inputs) -> list[tf.Tensor]:
        return list(inputs.taps.tensors()) if self.keeps_taps and inputs.taps else []

    def _with_taps(self, inputs: Inputs, taps: list[tf.Tensor]) -> Inputs:
        if inputs.taps is None or not taps:
            return inputs
        return inputs._replace(taps=inputs.taps.with_tensors(taps))

    def _state(self, inputs: Inputs, llr: tf.Tensor, feedback: Feedback) -> _State:
        def by_block(x: tf.Tensor) -> tf.Tensor:
            return tf.reshape(x, [-1, self.layout.words_per_block, *x.shape[1:]])

        return _State(Feedback(*map(by_block, feedback)), llr, self._taps_of(inputs))

    def _until_decoded(self, inputs: Inputs, start: _State, count: int) -> tf.Tensor:
        """Run further rounds, but only on the blocks that have not yet decoded."""
        code, layout = self.code, self.layout
        size = None if code.differs_by_word else math.ceil(_FRAMES_AT_ONCE / layout.num_frames)

        def is_open(state: _State) -> tf.Tensor:
            return ~tf.reduce_all(state.feedback.has_decoded, 1)

        def another_round(state: _State) -> tuple[_State]:
            def of_rows(rows: tf.Tensor) -> list[tf.Tensor]:
                some = tf.nest.map_structure(lambda x: tf.gather(x, rows), state)
                extrinsic = tf.reshape(some.feedback.extrinsic, [-1, code.n])
                old = self._with_taps(take(inputs, rows), some.taps)
                new, llr = self.detect_again(old, some.llr, extrinsic)
                return tf.nest.flatten(self._state(new, llr, self._feedback(llr)))

            updated = update_selected(of_rows, is_open(state), tf.nest.flatten(state), size)
            return (tf.nest.pack_sequence_as(state, updated),)

        (end,) = loop(another_round, (start,), count - 1, lambda x: tf.reduce_any(is_open(x)))
        return tf.reshape(end.feedback.bits, [-1, code.k])
