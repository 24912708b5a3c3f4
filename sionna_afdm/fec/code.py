"""A Sionna encoder, decoder and interleaver as one code."""

import functools
from typing import Any

import tensorflow as tf
from sionna.phy.fec.conv import BCJRDecoder, ConvEncoder, ViterbiDecoder
from sionna.phy.fec.ldpc import LDPC5GDecoder
from sionna.phy.fec.turbo import TurboDecoder, TurboEncoder

from sionna_afdm import kernels
from sionna_afdm.core import checks
from sionna_afdm.core.blocks import call_block
from sionna_afdm.core.saving import rebuild

#: Sionna's BCJR exponentiates LLRs. Larger ones overflow, and would fail blocks at high SNR.
_BCJR_LLR_MAX = 20.0


def _num_info_bits(encoder: Any, capacity: int) -> int:
    """The encoder's own k, or for a code of any length the most that fit ``capacity`` bits."""
    if isinstance(encoder, ConvEncoder | TurboEncoder):
        if encoder._k is not None:
            return int(encoder._k)
        tail = 0
        if encoder.terminate:
            turbo = isinstance(encoder, TurboEncoder)
            tail = encoder.turbo_term.get_num_term_syms() if turbo else encoder._mu
        return max(capacity // round(1 / encoder._coderate_desired) - int(tail), 1)
    k = getattr(encoder, "k_target", None) or getattr(encoder, "k", None)
    if k is None:
        raise ValueError(f"{type(encoder).__name__} does not tell its k. Give num_info_bits.")
    return int(k)


class Code:
    """Encodes ``[B, k]`` to ``[B, n]``, and decodes LLRs. Without an encoder it does nothing."""

    def __init__(
        self,
        encoder: Any,
        decoder: Any,
        interleaver: Any,
        num_info_bits: int | None,
        capacity: int,
    ) -> None:
        if (encoder is None) != (decoder is None):
            raise ValueError("give both an encoder and its decoder, or neither.")
        self._encoder, self._decoder, self._interleaver = encoder, decoder, interleaver
        if num_info_bits is not None:
            self.k = checks.integer("num_info_bits", num_info_bits, 1)
        else:
            self.k = capacity if encoder is None else _num_info_bits(encoder, capacity)
        self.n = self.k
        with tf.init_scope():
            if encoder is not None:
                self.n = self._measure()
            if interleaver is not None:  # Not all of them can build in a call with keywords.
                interleaver(tf.zeros([1, self.n]))

    def _measure(self) -> int:
        """The codeword's true length, termination included, by a trial that the decoder joins."""
        try:
            codeword = self._encoder(tf.zeros([1, self.k]))
            spec = tf.TensorSpec(codeword.shape, codeword.dtype)
            traced = tf.function(self._run_decoder, autograph=False).get_concrete_function(spec)
        except (ValueError, TypeError, tf.errors.InvalidArgumentError) as error:
            raise ValueError(
                f"the encoder and the decoder do not work together on {self.k} information bits: "
                f"{error}. Build the decoder from this encoder, and check num_info_bits."
            ) from error
        decoded = traced.structured_outputs.shape[-1]
        if decoded not in (None, self.k):
            raise ValueError(
                f"the decoder returns {decoded} bits, but the encoder takes {self.k}. Build the "
                "decoder from this encoder, and let it return the information bits."
            )
        return int(codeword.shape[-1])

    def _run_decoder(self, llr: tf.Tensor) -> tf.Tensor:
        if isinstance(self._decoder, ViterbiDecoder) and self._decoder._method == "hard":
            llr = tf.cast(llr > 0, llr.dtype)
        if isinstance(self._decoder, BCJRDecoder | TurboDecoder):
            llr = tf.clip_by_value(llr, -_BCJR_LLR_MAX, _BCJR_LLR_MAX)
        return tf.nest.flatten(call_block(self._decoder, llr))[0]

    def _permute(self, x: tf.Tensor, inverse: bool) -> tf.Tensor:
        if self._interleaver is None:
            return x
        return tf.cast(
            kernels.reshape(call_block(self._interleaver, x, inverse=inverse), [-1, self.n]),
            x.dtype,
        )

    def encode(self, b: tf.Tensor) -> tf.Tensor:
        """The interleaved codewords."""
        c = b if self._encoder is None else tf.cast(call_block(self._encoder, b), b.dtype)
        return self._permute(kernels.reshape(c, [-1, self.n]), inverse=False)

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        """The information bits, also from a decoder that returns LLRs."""
        llr = self._permute(llr, inverse=True)
        if self._decoder is None:
            return llr
        return tf.cast(kernels.reshape(self._run_decoder(llr), [-1, self.k]) > 0, llr.dtype)

    @functools.cached_property
    def soft_decoder(self) -> LDPC5GDecoder:
        """A twin of the decoder that returns the LLRs of the whole codeword."""
        if not isinstance(self._decoder, LDPC5GDecoder):
            raise ValueError("iterating with the decoder needs an LDPC5GDecoder. Use one of those.")
        with tf.init_scope():
            return rebuild(self._decoder, hard_out=False, return_infobits=False, return_state=False)

    def extrinsic(self, llr: tf.Tensor) -> tf.Tensor:
        """What the code alone says of each bit of the codeword."""
        limit = tf.cast(self.soft_decoder.llr_max, llr.dtype)
        llr = tf.clip_by_value(self._permute(llr, inverse=True), -limit, limit)
        posterior = tf.cast(
            kernels.reshape(call_block(self.soft_decoder, llr), [-1, self.n]), llr.dtype
        )
        # The decoder clips its output, where the difference would understate what it knows.
        extrinsic = tf.where(tf.abs(posterior) < limit, posterior - llr, posterior)
        return self._permute(extrinsic, inverse=False)
