"""An encoder, its decoder and an interleaver as one code."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.compat import sionna_codes
from sionna_afdm.core import checks
from sionna_afdm.core.contracts import check_callable, checked_output, name_of
from sionna_afdm.core.randomness import trial_run
from sionna_afdm.core.runtime import require_numbers
from sionna_afdm.inspection import members
from sionna_afdm.inspection.graphs import call_part
from sionna_afdm.saving import Configurable, register, weights_of

_CONTRACT = (
    "a code asks for an encoder from bits [B, k] to [B, n], a decoder from LLRs [B, n] to the "
    "information bits or their LLRs, and an interleaver (x, inverse) that keeps the shape"
)
_FIX = "Build the decoder from this encoder, and check num_info_bits."
#: A decoder with one iteration misses some of the bits that an LDPC code does not send.
_MOST_WRONG = 0.3


class Feedback(NamedTuple):
    """What a decoder hands back to the receiver. The last two are optional."""

    extrinsic: tf.Tensor
    bits: tf.Tensor | None = None
    has_decoded: tf.Tensor | None = None


@register
class Code(Configurable):
    """Encodes ``[B, k]`` to ``[B, n]``, and decodes LLRs. Without an encoder it does nothing."""

    def __init__(
        self, encoder: Any, decoder: Any, interleaver: Any, num_info_bits: int | None, capacity: int
    ) -> None:
        if (encoder is None) != (decoder is None):
            raise ValueError("give both an encoder and its decoder, or neither.")
        self.encoder, self.decoder, self.interleaver = encoder, decoder, interleaver
        self.capacity, self._extrinsic = capacity, sionna_codes.extrinsic_of(decoder)
        if num_info_bits is None:
            num_info_bits = (
                capacity if encoder is None else sionna_codes.num_info_bits(encoder, capacity)
            )
        if num_info_bits is None:
            raise ValueError(f"{name_of(encoder)} does not tell its k. Give num_info_bits.")
        self.num_info_bits = self.k = self.n = checks.integer("num_info_bits", num_info_bits, 1)
        if encoder is not None or interleaver is not None:
            with trial_run():
                self._try_out()

    def _try_out(self) -> None:
        """Find n, with any termination, and make sure that the parts belong together."""
        bits = np.random.default_rng(0).integers(0, 2, (1 + 256 // self.k, self.k))
        sent = words = tf.constant(bits, tf.float32)
        if self.encoder is not None:
            check_callable("encoder", self.encoder, "LDPC5GEncoder(k, n)")
            check_callable("decoder", self.decoder, "LDPC5GDecoder(encoder)")
            try:
                words = self._run(self.encoder, sent, None)
                self.n = words.shape[1]
                decided = self._decode(8 * words - 4)
            except (ValueError, TypeError, tf.errors.InvalidArgumentError) as error:
                raise ValueError(
                    f"the encoder and the decoder do not work together on {self.k} information "
                    f"bits: {error} {_FIX}"
                ) from error
            self._check_match(float(np.mean(decided != sent)))
        if self.interleaver is not None:
            if members.package_of(self.interleaver) == "sionna":
                self.interleaver(words)  # Not all of them can build in a call with keywords.
            if np.any(self._permute(self._permute(words, False), True) != words):
                raise ValueError(
                    f"{name_of(self.interleaver)} with inverse=True does not undo itself. Use one "
                    "fixed permutation."
                )

    def _check_match(self, wrong: float) -> None:
        codes = [sionna_codes.code_of(part, self.k) for part in (self.encoder, self.decoder)]
        is_other_code = None not in codes and codes[0] != codes[1]
        may_be_untrained = any(weight.trainable for weight in weights_of(self.decoder))
        if is_other_code or (wrong > _MOST_WRONG and not may_be_untrained):
            raise ValueError(
                f"the decoder {name_of(self.decoder)} belongs to another code than the encoder. "
                f"Without any noise it gets {wrong:.0%} of the bits wrong. {_FIX}"
            )

    @staticmethod
    def _run(part: Any, x: tf.Tensor, size: int | None, **options: Any) -> tf.Tensor:
        y = call_part(part, x, **options)
        y = y[0] if isinstance(y, tuple) else y  # Sionna's decoders may add their state.
        return checked_output(y, part, _CONTRACT, [x.shape[0], size], x.dtype)

    def _permute(self, x: tf.Tensor, inverse: bool) -> tf.Tensor:
        if self.interleaver is None:
            return x
        return self._run(self.interleaver, x, self.n, inverse=inverse)

    def _decode(self, llr: tf.Tensor) -> tf.Tensor:
        if members.package_of(self.decoder) == "sionna_afdm":  # It hides no NaN.
            result = self._run(self.decoder, llr, self.k)
            return result if self.decoder.hard_out else tf.cast(result > 0, llr.dtype)
        llr = sionna_codes.decoder_input(self.decoder, llr)
        result = self._run(self.decoder, llr, self.k)
        return tf.cast(require_numbers(result, "the decoder's outputs") > 0, llr.dtype)

    def encode(self, b: tf.Tensor) -> tf.Tensor:
        """The interleaved codewords."""
        c = b if self.encoder is None else self._run(self.encoder, b, self.n)
        return self._permute(c, inverse=False)

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        """The information bits. Without a code, ``llr`` holds decisions already."""
        llr = self._permute(llr, inverse=True)
        return llr if self.decoder is None else self._decode(llr)

    def check_feedback(self) -> None:
        """Refuse a decoder that cannot iterate with a receiver."""
        if self._extrinsic is None:
            raise ValueError(
                "iterating with the decoder needs an LDPC5GDecoder, or one with a method "
                "extrinsic(llr). Use one of those."
            )

    def feedback(self, llr: tf.Tensor) -> Feedback:
        """What the code alone says of each bit of the codeword."""
        assert self._extrinsic is not None
        result = call_part(self._extrinsic, self._permute(llr, inverse=True))
        extrinsic, bits, has_decoded = (
            Feedback(*result) if isinstance(result, tuple) else Feedback(result)
        )
        extrinsic = checked_output(extrinsic, self.decoder, _CONTRACT, llr.shape, llr.dtype)
        bits = None if bits is None else tf.cast(bits, llr.dtype)
        return Feedback(self._permute(extrinsic, inverse=False), bits, has_decoded)
