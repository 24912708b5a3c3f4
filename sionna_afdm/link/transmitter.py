"""Bits to samples."""

from typing import Any

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.adapters.code import Code
from sionna_afdm.adapters.front_end import apply_chain
from sionna_afdm.core.batch import Batch, check_size
from sionna_afdm.core.contracts import checked_output
from sionna_afdm.core.layer import Layer
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.inspection.graphs import call_part
from sionna_afdm.link.layout import Layout, random_bits
from sionna_afdm.modulation.constellation import excess_amplitude
from sionna_afdm.saving import register


@register
class Transmitter(Layer):
    """``link.transmitter``: the code, the mapper, the pilots, the waveform and the front end.

    Input: information bits ``[..., k]``. Output: complex ``[..., T]``. If a block has several
    frames, or the channel is continuous, their axis comes before T and any antenna axis.
    """

    def __init__(
        self,
        layout: Layout,
        code: Code,
        constellation: Any,
        mapper: Any,
        stages: list[Any],
        front_end: Any,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, takes_complex=False, **kwargs)
        self.layout, self.code, self.constellation = layout, code, constellation
        self.mapper, self.stages, self.front_end = mapper, stages, front_end

    def send(self, codewords: tf.Tensor) -> tf.Tensor:
        """The samples of ``codewords [words, n]``, with one axis for the blocks."""
        layout, filler = self.layout, None
        if layout.num_spare:
            filler = random_bits(Batch(codewords).shape[0], layout.num_spare, self.rdtype)
        bits = layout.to_frames(codewords, filler)
        shape = [*bits.shape[:-1], None]

        def run(stage: Any, x: tf.Tensor) -> tf.Tensor:
            contract = "a stage asks for the shapes of the layer that it replaces"
            return checked_output(call_part(stage, x), stage, contract, shape, self.cdtype)

        x = run(self.mapper, bits)
        if (amplitude := excess_amplitude(self.constellation, self.cdtype)) is not None:
            x = kernels.scale(x, 1 / amplitude)
        for stage in self.stages:
            x = run(stage, x)
        return apply_chain(self.front_end, x)

    def call(self, bits: tf.Tensor) -> tf.Tensor:
        """Transmit."""
        check_size("bits", bits, self.code.k, "the information bits", "See link.num_info_bits.")
        word_shape = self.layout.word_shape
        if tuple(bits.shape[-1 - len(word_shape) : -1]) != word_shape:
            raise ValueError(
                f"bits has the shape {list(bits.shape)}. Give [..., {word_shape[0]}, k]: a word a "
                "stream."
            )
        words = kernels.reshape(as_tensor(bits, self.rdtype), [-1, self.code.k])
        return Batch(bits, 1 + len(word_shape)).restore(self.send(self.code.encode(words)))
