"""The base of all channel codes."""

import abc
from typing import Any, ClassVar, NamedTuple

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Batch, Part, check_size, checked_output, require_numbers
from sionna_afdm.core.runtime import carry_nan
from sionna_afdm.core.tensors import as_real_tensor

CONTRACT = (
    "a code asks for an encoder from bits [B, k] to [B, n], a decoder from LLRs [B, n] to the "
    "information bits or their LLRs, and an interleaver (x, inverse) that keeps the shape"
)


class Feedback(NamedTuple):
    """What a decoder returns to the receiver. ``bits`` and ``has_decoded`` are optional."""

    extrinsic: tf.Tensor
    bits: tf.Tensor | None = None
    has_decoded: tf.Tensor | None = None


class Code(Part, abc.ABC):
    """The base of the channel codes. One object holds both the encoder and the decoder.

    A subclass sets ``k`` and ``n``, and implements ``encode_words`` and ``decode_words``. The base
    class checks the outputs of these methods, and handles any batch axes.

    Attributes:
        k: The number of information bits per codeword.
        n: The number of sent bits per codeword.
        hard_out: Whether ``decode_words`` always returns zeros and ones. ``decode`` then returns
            them as they are.
        qam_bits: The number of bits per symbol that the code is made for, if any. A link then sends
            symbols of that many bits.
        fills_frame: Whether a word is meant to take exactly one frame. A link warns if it does not.
    """

    k: int
    n: int
    hard_out = False
    qam_bits: int | None = None
    fills_frame = False
    shortcuts: ClassVar = dict.fromkeys(
        ("encode_versions", "decode_versions"), ("encode_words", "decode_words")
    )

    @abc.abstractmethod
    def encode_words(self, bits: tf.Tensor) -> Any:
        """The codewords ``[B, n]`` for the zeros and ones ``[B, k]``."""

    @abc.abstractmethod
    def decode_words(self, llr: tf.Tensor) -> Any:
        """The information bits ``[B, k]`` or their LLRs, from ``log P(1) / P(0)``, ``[B, n]``."""

    def extrinsic(self, llr: tf.Tensor) -> Any:
        """The extrinsic LLRs ``[B, n]``: what the decoder adds to each input LLR.

        This method is needed only to iterate between the decoder and the receiver. It may also
        return a tuple: the extrinsic LLRs, the information bits ``[B, k]``, and whether each word
        has been decoded, ``[B]``. A word that has been decoded then takes no further rounds.
        """
        raise NotImplementedError(f"{type(self).__name__} has no method extrinsic.")

    @property
    def has_extrinsic(self) -> bool:
        """Whether the code implements ``extrinsic``, so that it can iterate with the receiver."""
        return self.overrides_method(Code, "extrinsic")

    def encode_versions(self, bits: tf.Tensor, rv: tuple[int, ...]) -> Any:
        """For HARQ: the words ``[B, len(rv), n]`` of these redundancy versions.

        By default there is only version 0, which is the word of ``encode_words``.
        """
        return tf.repeat(self.encode(bits)[:, None], len(rv), 1)

    def decode_versions(self, llr: tf.Tensor, rv: tuple[int, ...]) -> Any:
        """For HARQ: the bits ``[B, k]`` from ``llr [B, len(rv), n]``, and whether a CRC holds.

        The second result is ``[B]``, or ``None`` without a CRC. By default it decodes the sum
        of the LLRs (Chase combining).
        """
        return self.decode(tf.reduce_sum(llr, 1)), None

    @property
    def has_versions(self) -> bool:
        """Whether the code has redundancy versions other than 0."""
        return self.overrides_method(Code, "encode_versions")

    def encode(self, bits: Any) -> tf.Tensor:
        """The codewords ``[..., n]`` for ``bits [..., k]``."""
        bits = as_real_tensor(bits)
        check_size("bits", bits, self.k, "the information bits", "Pass k bits per word.")
        batch = Batch(bits)
        return batch.restore(self._checked(self.encode_words, batch.flatten(bits), self.n))

    def decode(self, llr: Any) -> tf.Tensor:
        """The information bits ``[..., k]`` for ``llr [..., n]``."""
        llr = as_real_tensor(llr)
        check_size("llr", llr, self.n, "one per sent bit", "Pass n LLRs per word.")
        batch = Batch(llr)
        result = self._checked(self.decode_words, batch.flatten(llr), self.k)
        return batch.restore(carry_nan(result if self.hard_out else decided(result), llr))

    def _checked(self, method: Any, x: tf.Tensor, size: int) -> tf.Tensor:
        return checked_output(method(x), self, CONTRACT, [x.shape[0], size], x.dtype)


def decided(outputs: tf.Tensor) -> tf.Tensor:
    """Bits from a decoder's outputs, which are bits or LLRs."""
    return kernels.decide(require_numbers(outputs, "the decoder's outputs"))
