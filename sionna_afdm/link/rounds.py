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
#: Rounds that estimate the taps again end for a block after this many in a row in which its
#: expected share of wrong bits has not fallen to this share of its lowest value.
_PATIENCE, _PROGRESS = 10, 0.97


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


class _Progress(NamedTuple):
    """For each block, its lowest expected share of wrong bits, and the rounds since that fell."""

    lowest: tf.Tensor
    stalled: tf.Tensor

    @staticmethod
    def before(llr: tf.Tensor) -> "_Progress":
        """The progress before the first round, of the blocks that have these LLRs."""
        ones = tf.ones(tf.shape(llr)[:1], llr.dtype)
        ones = tf.ensure_shape(ones, llr.shape[:1])
        return _Progress(ones, tf.zeros_like(ones, tf.int32))

    def after(self, llr: tf.Tensor) -> "_Progress":
        """The progress after a round that detected these LLRs."""
        wrong = tf.reduce_mean(tf.sigmoid(-abs(llr)), list(range(1, llr.shape.rank)))
        has_fallen = wrong < _PROGRESS * self.lowest
        lowest = tf.where(has_fallen, tf.stop_gradient(wrong), self.lowest)
        return _Progress(lowest, tf.where(has_fallen, 0, self.stalled + 1))


class _State(NamedTuple):
    """What passes from round to round, with one row per block."""

    #: The decoder's outputs, with an axis for the codewords of a block.
    feedback: Feedback
    llr: tf.Tensor
    #: The tensors of the estimated taps, if the rounds change them.
    taps: list[tf.Tensor]
    progress: _Progress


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
            start = self._state(inputs, llr, feedback, _Progress.before(llr))
            return self._until_decoded(inputs, start, count)
        inputs, llr = self.detect_again(inputs, llr, feedback.extrinsic)

        def another_round(
            llr: tf.Tensor, taps: list[tf.Tensor], progress: _Progress
        ) -> tuple[tf.Tensor, list[tf.Tensor], _Progress]:
            extrinsic = self._feedback(llr).extrinsic
            new, new_llr = self.detect_again(self._with_taps(inputs, taps), llr, extrinsic)
            # A block that has ended keeps its LLRs, whatever else is in the batch.
            is_open = self._advances(progress)
            llr = tf.where(tf.reshape(is_open, [-1] + [1] * (llr.shape.rank - 1)), new_llr, llr)
            return llr, self._taps_of(new), progress.after(llr)

        if count > 2:
            first = llr, self._taps_of(inputs), _Progress.before(llr).after(llr)
            llr, *_ = loop(
                another_round, first, count - 2, lambda *x: tf.reduce_any(self._advances(x[-1]))
            )
        return self.code.decode(self.layout.to_words(llr))

    def _advances(self, progress: _Progress) -> tf.Tensor:
        """For each block, whether it may gain from another round. Turbo rounds alone always may."""
        return (progress.stalled < _PATIENCE) | (not self.keeps_taps)

    def _feedback(self, llr: tf.Tensor) -> Feedback:
        return self.code.extrinsic(self.layout.to_words(llr))

    def _taps_of(self, inputs: Inputs) -> list[tf.Tensor]:
        return list(inputs.taps.tensors()) if self.keeps_taps and inputs.taps else []

    def _with_taps(self, inputs: Inputs, taps: list[tf.Tensor]) -> Inputs:
        if inputs.taps is None or not taps:
            return inputs
        return inputs._replace(taps=inputs.taps.with_tensors(taps))

    def _state(
        self, inputs: Inputs, llr: tf.Tensor, feedback: Feedback, progress: _Progress
    ) -> _State:
        def by_block(x: tf.Tensor) -> tf.Tensor:
            return tf.reshape(x, [-1, self.layout.words_per_block, *x.shape[1:]])

        return _State(
            Feedback(*map(by_block, feedback)), llr, self._taps_of(inputs), progress.after(llr)
        )

    def _until_decoded(self, inputs: Inputs, start: _State, count: int) -> tf.Tensor:
        """Run further rounds, but only on the blocks that have not yet decoded."""
        code, layout = self.code, self.layout
        size = None if code.differs_by_word else math.ceil(_FRAMES_AT_ONCE / layout.num_frames)

        def is_open(state: _State) -> tf.Tensor:
            return ~tf.reduce_all(state.feedback.has_decoded, 1) & self._advances(state.progress)

        def another_round(state: _State) -> tuple[_State]:
            def of_rows(rows: tf.Tensor) -> list[tf.Tensor]:
                some = tf.nest.map_structure(lambda x: tf.gather(x, rows), state)
                extrinsic = tf.reshape(some.feedback.extrinsic, [-1, code.n])
                old = self._with_taps(take(inputs, rows), some.taps)
                new, llr = self.detect_again(old, some.llr, extrinsic)
                return tf.nest.flatten(self._state(new, llr, self._feedback(llr), some.progress))

            updated = update_selected(of_rows, is_open(state), tf.nest.flatten(state), size)
            return (tf.nest.pack_sequence_as(state, updated),)

        (end,) = loop(another_round, (start,), count - 1, lambda x: tf.reduce_any(is_open(x)))
        return tf.reshape(end.feedback.bits, [-1, code.k])
