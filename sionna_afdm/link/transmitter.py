"""The transmitter of a link: from bits to samples."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.front_end.chain import FrontEndChain, as_front_end
from sionna_afdm.coding.fec.adapter import LinkCode
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.coding.modulation.adapter import as_modulation
from sionna_afdm.core.batch import Batch, check_size
from sionna_afdm.core.inspection.parts import as_stage
from sionna_afdm.core.layer import Layer
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.saving import register
from sionna_afdm.frame.layers import PhaseSelector
from sionna_afdm.link.layout import Layout, random_bits
from sionna_afdm.link.probes import probe


@dataclasses.dataclass(frozen=True)
class _Adapted:
    """The parts inside their adapters. Keras tracks and saves the original parts instead."""

    modulation: Modulation
    stages: list[Callable[[tf.Tensor], tf.Tensor]]
    front_end: FrontEndChain | None
    selector: PhaseSelector | None


@register
class Transmitter(Layer):
    """``link.transmitter``: turns information bits into the samples that enter the channel.

    It runs the encoder, the mapper, the pilot inserter, the modulator, the guard and the front end.

    Input: information bits ``[..., k]``. Output: complex ``[..., T]``, where T is the number of
    samples in a frame. If a block has several frames, or the channel is continuous, the output also
    has an axis for the frames, before any antenna axis.

    With ``return_phases=True`` it also returns the phases that the frame's ``ChirpPhases`` chose.
    The receiver needs these phases.
    """

    later_arguments: ClassVar = {"modulation": None, "num_devices": 1}

    def __init__(
        self,
        layout: Layout,
        code: LinkCode,
        constellation: Any,
        mapper: Any,
        stages: list[Any],
        front_end: Any,
        precision: str | None = None,
        modulation: Modulation | None = None,
        num_devices: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, takes_complex=False, **kwargs)
        self.layout, self.code, self.constellation = layout, code, constellation
        self.mapper, self.stages, self.front_end = mapper, stages, front_end
        self.modulation, self.num_devices = modulation, num_devices
        self._track_weights([modulation, code.code])
        self._adapted = _Adapted(
            as_modulation(modulation, constellation, mapper, None, self.cdtype),
            [as_stage(stage, self.cdtype) for stage in stages],
            as_front_end(
                front_end, self.precision, layout.active_length, num_devices, layout.num_blocks
            ),
            None if layout.frame.phases is None else PhaseSelector(layout.frame, self.precision),
        )
        self._make_read_only(Transmitter._parameters(), "Assign to the link, as in link.mapper.")

    def chain(self) -> FrontEndChain | None:
        """The front end's parts as one layer. This is a method, as Keras would save a property."""
        return self._adapted.front_end

    def _symbols(self, codewords: tf.Tensor) -> tf.Tensor:
        """The data symbols of each frame. Random symbols fill what the codewords leave free."""
        layout, modulation, filler = self.layout, self._adapted.modulation, None
        if layout.num_spare:
            filler = random_bits(Batch(codewords).shape[0], layout.num_spare, self.rdtype)
        x = modulation.map(layout.to_frames(codewords, filler))
        if not layout.num_spare_symbols:
            return x
        streams = Batch(x)
        bits = random_bits(math.prod(streams.shape), modulation.bits_per_group, self.rdtype)
        spare = streams.restore(modulation.map(bits)[:, : layout.num_spare_symbols])
        return tf.concat([x, spare], -1)

    def modulate(self, codewords: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor | None]:
        """The samples of ``codewords [words, n]``, and any phases, with one axis for the blocks."""
        x, phases = probe("mapper", self._symbols(codewords)), None
        if self._adapted.selector is not None:
            x, phases = self._adapted.selector(x)
        for stage in self._adapted.stages:  # The pilots, the waveform and the guard.
            x = stage(x)
        return probe("modulator", x), phases

    def emit(self, codewords: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor | None]:
        """Run ``modulate``, and then the front end if there is one."""
        (s, phases), front_end = self.modulate(codewords), self.chain()
        return s if front_end is None else probe("tx_front_end", front_end(s)), phases

    def call(self, bits: tf.Tensor, return_phases: bool = False) -> Any:
        """Encode and modulate ``bits``. With ``return_phases``, return ``(samples, phases)``."""
        check_size("bits", bits, self.code.k, "the information bits", "See link.num_info_bits.")
        word_shape = self.layout.word_shape
        if tuple(bits.shape[-1 - len(word_shape) : -1]) != word_shape:
            raise ValueError(
                f"bits has the shape {list(bits.shape)}. Give [..., {word_shape[0]}, k]: one word "
                "per stream."
            )
        words = kernels.reshape(as_tensor(bits, self.rdtype), [-1, self.code.k])
        batch, (s, phases) = Batch(bits, 1 + len(word_shape)), self.emit(self.code.encode(words))
        if not return_phases:
            return batch.restore(s)
        return batch.restore(s), None if phases is None else batch.restore(phases)
