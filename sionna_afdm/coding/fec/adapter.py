"""Joins an encoder, its decoder and an interleaver into the one code of a link."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import Block
from sionna.phy.fec import ldpc

from sionna_afdm.coding.fec import LDPC5GDecoder, LDPC5GEncoder
from sionna_afdm.coding.fec.base import CONTRACT, Code, Feedback, decided
from sionna_afdm.coding.fec.stopping_sets import check_decodable
from sionna_afdm.core import checked_output, checks, guarded, name_of, trial_run, weights_of
from sionna_afdm.core.compat import sionna_codes
from sionna_afdm.core.compat.packages import is_known
from sionna_afdm.core.compat.sionna_blocks import rebuild
from sionna_afdm.core.contracts import check_callable
from sionna_afdm.core.runtime import carry_nan
from sionna_afdm.core.sionna_layer import unwrapped

BOTH_CODERS = "give both an encoder and its decoder, or neither. A Code goes in as code=."
_FIX = "Build the decoder from this encoder, and check num_info_bits."
#: The largest share of wrong bits that is accepted without noise. It is above 0 because a decoder
#: with one iteration misses some of the bits that an LDPC code does not send.
_MOST_WRONG = 0.3
#: The most words and bits in the batch that tests whether a word's position in a batch matters.
_TRIAL_WORDS, _TRIAL_BITS = 1024, 2**19


def _ldpc_extrinsic(decoder: ldpc.LDPC5GDecoder) -> Callable[[tf.Tensor], tf.Tensor]:
    """A function for the extrinsic LLRs, from a copy of the decoder that returns all LLRs."""

    @functools.lru_cache(maxsize=1)
    def twin_for(num_iter: int, llr_max: float) -> Callable[..., Any]:
        return guarded(rebuild(decoder, hard_out=False, return_infobits=False, return_state=False))

    def extrinsic(llr: tf.Tensor) -> tf.Tensor:
        with tf.init_scope():  # The user may have set ``llr_max`` or ``num_iter`` since.
            limit = float(decoder.llr_max)
            twin = twin_for(int(decoder.num_iter), limit)
        llr = tf.clip_by_value(llr, -limit, limit)
        posterior = tf.cast(tf.reshape(twin(llr), tf.shape(llr)), llr.dtype)
        # The decoder clips its output. Where it does, the difference would be too small.
        return tf.where(tf.abs(posterior) < limit, posterior - llr, posterior)

    return extrinsic


def _extrinsic_of(decoder: object) -> Callable[[tf.Tensor], Any] | None:
    """The ``extrinsic`` method of a decoder or a code, a substitute for it, or ``None``."""
    if isinstance(decoder, Code) and not decoder.has_extrinsic:
        return None
    if hasattr(decoder, "extrinsic"):
        return guarded(decoder.extrinsic)
    return _ldpc_extrinsic(decoder) if isinstance(decoder, ldpc.LDPC5GDecoder) else None


def _on_words(part: Any) -> Callable[..., tf.Tensor]:
    """``part`` as a checked callable ``(x [B, ...], size of the result or None, **options)``."""
    call = guarded(part)

    def run(x: tf.Tensor, size: int | None, **options: object) -> tf.Tensor:
        y = call(x, **options)
        y = y[0] if isinstance(y, tuple) else y  # Sionna's decoders may add their state.
        return checked_output(y, part, CONTRACT, [x.shape[0], size], x.dtype)

    return run


def _differs_by_word(send: Callable[[tf.Tensor], tf.Tensor], size: int) -> bool:
    """Whether ``send`` treats a word of ``size`` bits differently elsewhere in a smaller batch."""
    count = min(_TRIAL_WORDS, max(_TRIAL_BITS // size, 16))
    rng = np.random.default_rng(0)
    words = rng.integers(0, 2, (count, size)).astype(np.float32)
    rows = rng.permutation(count)[1:]
    try:
        together = np.asarray(send(tf.constant(words)))
        apart = np.asarray(send(tf.constant(words[rows])))
    except Exception:  # A part with a table of permutations fails on a batch beyond that table.
        return True
    return not np.allclose(together[rows], apart, atol=1e-4)


class LinkCode:
    """A link's encoder and decoder, or its ``code``, together with any interleaver.

    In an uncoded link, the bits and the receiver's decisions pass through without coding. A
    transmitter needs no decoder, and a decoder may bring its own ``encoder``.

    Attributes:
        is_coded: Whether there is an encoder.
        own_k: The default of ``num_info_bits``, or ``None`` if the encoder does not tell its k.
        differs_by_word: Whether a word's position in the batch changes how it is sent, as with an
            interleaver that has one permutation per word. If so, a subset of a batch cannot be
            decoded alone.
    """

    def __init__(
        self,
        encoder: Callable[..., Any] | None,
        decoder: Callable[..., Any] | None,
        interleaver: Callable[..., Any] | None,
        code: Code | None,
        num_info_bits: int | None,
        capacity: int,
    ) -> None:
        if encoder is None and decoder is not None:
            encoder = getattr(unwrapped(decoder), "encoder", None)
            if encoder is None:
                raise checks.ArgumentError(BOTH_CODERS, "encoder")
        self.encoder, self.decoder, self.interleaver = encoder, decoder, interleaver
        self.code = code
        if code is not None:
            num_info_bits = self._check_code(code, num_info_bits)
            encoder, decoder = code.encode, code.decode
        self.is_coded = encoder is not None
        self.can_decode = encoder is None or decoder is not None
        if encoder is not None:
            check_callable("encoder", encoder, "LDPC5GEncoder(k, n)")
        if decoder is not None:
            check_callable("decoder", decoder, "LDPC5GDecoder(encoder)")
        self.own_k: int | None = capacity if code is None else code.k
        if self.encoder is not None:
            self.own_k = sionna_codes.num_info_bits(unwrapped(encoder), capacity)
        num_info_bits = self.own_k if num_info_bits is None else num_info_bits
        if num_info_bits is None:
            message = f"{name_of(encoder)} does not tell its k. Give num_info_bits."
            raise checks.ArgumentError(message, "num_info_bits")
        self.k = self.n = checks.integer("num_info_bits", num_info_bits, 1)
        self._encode = _on_words(encoder)
        self._decode = _on_words(decoder)
        self._interleave = _on_words(interleaver)
        self._decoding_block: Any = unwrapped(decoder) if code is None else code
        self._extrinsic = _extrinsic_of(self._decoding_block)
        self.has_extrinsic = self._extrinsic is not None
        self._is_our_decoder = isinstance(decoder, LDPC5GDecoder)
        self.differs_by_word = False
        if self.is_coded or interleaver is not None:
            with trial_run():
                self._try_out()

    def _check_code(self, code: Code, num_info_bits: int | None) -> int:
        kind = "a Code, such as TransportBlock (for a pair of layers, use encoder= and decoder=)"
        checks.instance("code", code, Code, kind)
        k = checks.integer("the code's k", getattr(code, "k", None), 1)
        checks.integer("the code's n", getattr(code, "n", None), 1)
        if self.encoder is not None or num_info_bits not in (None, k):
            raise ValueError(
                "a code has its own encoder, decoder and k. Give code alone, without encoder, "
                "decoder and num_info_bits."
            )
        return k

    def _try_out(self) -> None:
        """Find the codeword length n, with any termination, and check that the parts match."""
        bits = np.random.default_rng(0).integers(0, 2, (1 + 256 // self.k, self.k))
        words = tf.constant(bits, tf.float32)
        if self.is_coded:
            words = self._try_code(words)
        if self.interleaver is not None:
            self._try_interleaver(self.interleaver, words)
        if self.has_extrinsic:
            self.differs_by_word = self.depends_on_place()

    def _try_code(self, bits: tf.Tensor) -> tf.Tensor:
        """Encode and decode ``bits`` without noise, and return their codewords."""
        if isinstance(self._decoding_block, LDPC5GDecoder | ldpc.LDPC5GDecoder):
            check_decodable(self._decoding_block.encoder)
        try:
            words = self._encode(bits, None)
            self.n = words.shape[1]
            found = self._decode_in_order(8 * words - 4) if self.can_decode else bits
        except (ValueError, TypeError, tf.errors.InvalidArgumentError) as error:
            raise ValueError(
                f"the encoder and the decoder do not work together on {self.k} information "
                f"bits: {error} {_FIX}"
            ) from error
        if not np.isin(words, (0, 1)).all() and not weights_of([self.encoder, self.code]):
            other = np.setdiff1d(words, (0, 1))[0]
            checks.refuse(
                f"the encoder returns other values than zeros and ones, such as {other:g}. Take "
                "its sums modulo 2, and leave the mapping to symbols to the link.",
                "encoder" if self.code is None else "code",
            )
        wrong = float(np.mean(np.not_equal(found, bits)))
        if wrong:
            check_decodable(unwrapped(self.encoder))
        self._check_match(wrong)
        return words

    def _try_interleaver(self, interleaver: Callable[..., Any], words: tf.Tensor) -> None:
        if isinstance(unwrapped(interleaver), Block) and is_known(interleaver):
            interleaver(words)  # Some of Sionna's interleavers cannot be built by a keyword call.
        restored = self._permute(self._permute(words, inverse=False), inverse=True)
        if np.any(restored != words):
            raise ValueError(
                f"{name_of(interleaver)} with inverse=True does not undo itself. Use one fixed "
                "permutation."
            )
        self.differs_by_word = _differs_by_word(lambda x: self._permute(x, inverse=False), self.n)

    def depends_on_place(self) -> bool:
        """Like ``differs_by_word``, but also tests a code that gives no extrinsic LLRs."""
        is_ldpc = sionna_codes.ldpc_settings(unwrapped(self.encoder)) is not None
        if self.differs_by_word or is_ldpc or not self.is_coded:
            return self.differs_by_word
        with trial_run():
            return _differs_by_word(lambda x: self._encode(x, self.n), self.k)

    def _check_match(self, wrong: float) -> None:
        decoder = self._decoding_block
        codes = [sionna_codes.code_of(x, self.k) for x in (unwrapped(self.encoder), decoder)]
        is_other_code = None not in codes and codes[0] != codes[1]
        may_be_untrained = any(weight.trainable for weight in weights_of(decoder))
        if wrong > 0.9 and not may_be_untrained:
            raise ValueError(
                f"the decoder {name_of(decoder)} inverts the bits. It gets LLRs log P(1) / P(0), "
                "and must return bits or LLRs of the same sign."
            )
        if self.code is not None and wrong > _MOST_WRONG and not may_be_untrained:
            raise ValueError(
                f"without any noise, {name_of(decoder)} gets {wrong:.0%} of the bits wrong. "
                "decode_words must undo encode_words, and return bits or LLRs, not probabilities."
            )
        if is_other_code or (wrong > _MOST_WRONG and not may_be_untrained):
            raise ValueError(
                f"the decoder {name_of(decoder)} belongs to another code than the encoder. "
                f"Without any noise it gets {wrong:.0%} of the bits wrong. {_FIX}"
            )

    def _permute(self, x: tf.Tensor, inverse: bool) -> tf.Tensor:
        return x if self.interleaver is None else self._interleave(x, self.n, inverse=inverse)

    def _decode_in_order(self, llr: tf.Tensor) -> tf.Tensor:
        result = self._decode(sionna_codes.decoder_input(self._decoding_block, llr), self.k)
        is_hard = self._is_our_decoder and self._decoding_block.hard_out
        is_decided = self.code is not None or is_hard
        return result if is_decided else decided(result)

    def encode(self, bits: tf.Tensor) -> tf.Tensor:
        """The interleaved codewords ``[B, n]`` of ``bits [B, k]``."""
        return self._permute(self._encode(bits, self.n) if self.is_coded else bits, inverse=False)

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        """The information bits. Without a decoder, ``llr`` already holds hard decisions."""
        llr = self._permute(llr, inverse=True)
        return carry_nan(self._decode_in_order(llr), llr) if self.is_coded else llr

    @property
    def has_versions(self) -> bool:
        """Whether the ``code``, or this package's LDPC pair, provides redundancy versions."""
        if self.code is not None:
            return self.code.has_versions
        return self._is_our_decoder and isinstance(self.encoder, LDPC5GEncoder)

    def _permute_versions(self, x: tf.Tensor, inverse: bool) -> tf.Tensor:
        if self.interleaver is None:
            return x
        return tf.stack([self._permute(word, inverse) for word in tf.unstack(x, axis=1)], 1)

    def encode_versions(self, bits: tf.Tensor, rv: tuple[int, ...]) -> tf.Tensor:
        """The interleaved words of these redundancy versions."""
        if not self.has_versions:
            return tf.repeat(self.encode(bits)[:, None], len(rv), 1)
        encode: Any = self.encoder if self.code is None else guarded(self.code.encode_versions)
        shape = [bits.shape[0], len(rv), self.n]
        words = checked_output(encode(bits, rv), self.code or encode, CONTRACT, shape, bits.dtype)
        return self._permute_versions(words, inverse=False)

    def decode_versions(
        self, llr: tf.Tensor, rv: tuple[int, ...]
    ) -> tuple[tf.Tensor, tf.Tensor | None]:
        """The information bits, and whether each word passes its CRC (``None`` without a CRC)."""
        llr = self._permute_versions(llr, inverse=True)
        part = self._decoding_block
        if self.code is not None:
            result, has_decoded = guarded(self.code.decode_versions)(llr, rv)
        elif self.has_versions:
            result, has_decoded = part(llr, rv), None
        else:
            return self._decode_in_order(tf.reduce_sum(llr, 1)), None
        result = checked_output(result, part, CONTRACT, [llr.shape[0], self.k], llr.dtype)
        bits = result if part.hard_out else decided(result)
        return bits, has_decoded

    def extrinsic(self, llr: tf.Tensor) -> Feedback:
        """The decoder's extrinsic LLR for each bit of the codeword, in the order of sending."""
        assert self._extrinsic is not None
        result = self._extrinsic(self._permute(llr, inverse=True))
        results = result if isinstance(result, tuple) else (result,)
        added, bits, has_decoded = Feedback(*results)
        added = checked_output(added, self._decoding_block, CONTRACT, llr.shape, llr.dtype)
        bits = None if bits is None else tf.cast(bits, llr.dtype)
        return Feedback(self._permute(added, inverse=False), bits, has_decoded)
