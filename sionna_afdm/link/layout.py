"""How the bits of a block are arranged in its frames."""

import math

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Size, checks, sizes
from sionna_afdm.core.randomness import random_words
from sionna_afdm.frame import Frame


def random_bits(count: Size, length: int, dtype: tf.DType) -> tf.Tensor:
    """Random bits ``[count, length]``. All 32 bits of each random word are used."""
    words = random_words([count, math.ceil(length / 32)], tf.int32)
    return kernels.unpack_bits(words, length, dtype)


def capacity(frame: Frame, bits_per_symbol: float, per_stream: bool, group_size: int) -> int:
    """How many bits of one codeword a frame carries."""
    num_symbols = frame.num_data_symbols
    if group_size > num_symbols:
        raise checks.ArgumentError(
            f"a group has {group_size} symbols, but the frame has only {num_symbols} for data. "
            "Use a smaller group_size or a larger frame.",
            "group_size",
        )
    bits_per_stream = num_symbols // group_size * round(bits_per_symbol * group_size)
    return bits_per_stream * (1 if per_stream else frame.num_streams)


class Layout:
    """Rearranges codewords of ``n`` bits, ``[words, n]``, into the bits of frames, and back.

    Attributes:
        word_shape: The axes of a block's codewords: ``(streams,)`` with one codeword per stream, or
            ``()``.
        frame_shape: The axis of a block's frames. It is ``()`` for a single frame, unless the
            channel has ``continuous=True``.
        num_spare: The bits that a codeword leaves free in its last frame.
        num_data_symbols: The data symbols per stream.
        num_spare_symbols: The last data symbols, which are too few to form a group of the
            modulation.
        is_continuous: Whether the frames of a block form one signal for the front ends.
    """

    def __init__(
        self,
        frame: Frame,
        bits_per_symbol: float,
        n: int,
        per_stream: bool,
        continuous: bool | None,
        group_size: int,
    ) -> None:
        self.frame, self.bits_per_symbol, self.n = frame, bits_per_symbol, n
        self.num_data_symbols, self.is_continuous = frame.num_data_symbols, continuous is not False
        self.num_spare_symbols = self.num_data_symbols % group_size
        bits = capacity(frame, bits_per_symbol, per_stream, group_size)
        self.num_frames = math.ceil(n / bits)
        self.num_spare = self.num_frames * bits - n
        self.bits_per_stream = bits // (1 if per_stream else frame.num_streams)
        self.word_shape: tuple[int, ...] = frame.stream_shape if per_stream else ()
        self.words_per_block = math.prod(self.word_shape)
        self.frame_shape = (self.num_frames,) if self.num_frames > 1 or continuous else ()

    def frames_of(self, words: tf.Tensor) -> list[Size]:
        """The batch axes ``[blocks, *frame_shape]`` of the frames that carry these ``words``."""
        return [sizes(words)[0] // self.words_per_block, *self.frame_shape]

    def words_for(self, num_symbols: int) -> int:
        """The number of codewords in the fewest blocks with ``num_symbols`` symbols per stream."""
        blocks = math.ceil(num_symbols / (self.num_frames * self.num_data_symbols))
        return blocks * self.words_per_block

    def active(self, s: tf.Tensor) -> tf.Tensor:
        """The samples of ``s [..., T]`` that are not silent."""
        return self.frame.on_blocks(lambda x: x[..., : self.frame.num_active], s)

    def _swapped(self, bits: tf.Tensor, first: int, second: int) -> tf.Tensor:
        """Swap the axes of streams and frames, as each stream's codeword spans several frames."""
        if not self.word_shape or self.num_frames == 1:
            return bits
        apart = tf.reshape(bits, [-1, first, second, self.bits_per_stream])
        return tf.transpose(apart, [0, 2, 1, 3])

    def to_frames(self, words: tf.Tensor, filler: tf.Tensor | None) -> tf.Tensor:
        """``[blocks, *frame_shape, *streams, bits]``. The ``filler`` takes the spare bits."""
        bits = words if filler is None else tf.concat([words, filler], 1)
        bits = self._swapped(bits, self.frame.num_streams, self.num_frames)
        return kernels.reshape(
            bits, [-1, *self.frame_shape, *self.frame.stream_shape, self.bits_per_stream]
        )

    def to_words(self, bits: tf.Tensor) -> tf.Tensor:
        """The inverse of ``to_frames``."""
        bits = self._swapped(bits, self.num_frames, self.frame.num_streams)
        words = kernels.reshape(bits, [-1, self.n + self.num_spare])
        return words[:, : self.n] if self.num_spare else words
