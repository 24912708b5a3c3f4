"""Iterations between the decoder and the rest of the receiver."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from sionna_afdm.coding.fec.adapter import LinkCode
from sionna_afdm.core.batch import update_selected
from sionna_afdm.core.tensors import loop
from sionna_afdm.link.layout import Layout
from sionna_afdm.receiver.equalization.reception import take

#: Blocks that did not decode are detected again in groups of about this many frames.
_FRAMES_AT_ONCE = 32
#: The equalizer's inputs. Their field ``taps`` may change from round to round.
Inputs = Any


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
        feedback = self.code.extrinsic(self.layout.to_words(llr))
        if feedback.has_decoded is not None:
            return self._until_decoded(inputs, self._state(inputs, llr, feedback), count)
        inputs, llr = self.detect_again(inputs, llr, feedback.extrinsic)

        def another_round(llr: tf.Tensor, *taps: tf.Tensor) -> tuple[tf.Tensor, ...]:
            extrinsic = self.code.extrinsic(self.layout.to_words(llr)).extrinsic
            new, llr = self.detect_again(self._with_taps(inputs, taps), llr, extrinsic)
            return llr, *self._taps_of(new)

        if count > 2:
            llr = loop(another_round, (llr, *self._taps_of(inputs)), count - 2)[0]
        return self.code.decode(self.layout.to_words(llr))

    def _taps_of(self, inputs: Inputs) -> list[tf.Tensor]:
        return inputs.taps.tensors() if self.keeps_taps else []

    def _with_taps(self, inputs: Inputs, taps: Any) -> Inputs:
        return inputs._replace(taps=inputs.taps.with_tensors(taps)) if taps else inputs

    def _state(self, inputs: Inputs, llr: tf.Tensor, feedback: Any) -> tuple[tf.Tensor, ...]:
        """The loop's state, one row per block: the decoder's ``Feedback``, LLRs and any taps."""
        words = math.prod(self.layout.word_shape)
        by_block = [tf.reshape(x, [-1, words, *x.shape[1:]]) for x in feedback]
        return *by_block, llr, *self._taps_of(inputs)

    def _until_decoded(self, inputs: Inputs, start: Any, count: int) -> tf.Tensor:
        """Run further rounds, but only on the blocks that have not yet decoded."""
        code, layout = self.code, self.layout
        size = None if code.differs_by_word else math.ceil(_FRAMES_AT_ONCE / layout.num_frames)

        def another_round(*state: tf.Tensor) -> tuple[tf.Tensor, ...]:
            def of_rows(rows: tf.Tensor) -> tuple[tf.Tensor, ...]:
                extrinsic, _, _, llr, *taps = (tf.gather(x, rows) for x in state)
                some = self._with_taps(take(inputs, rows), taps)
                some, llr = self.detect_again(some, llr, tf.reshape(extrinsic, [-1, code.n]))
                return self._state(some, llr, code.extrinsic(layout.to_words(llr)))

            return tuple(update_selected(of_rows, ~tf.reduce_all(state[2], 1), state, size))

        end = loop(another_round, start, count - 1, lambda *state: ~tf.reduce_all(state[2]))
        return tf.reshape(end[1], [-1, code.k])
