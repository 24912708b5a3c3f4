"""The transmitter: from bits to samples."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.antennas import checked_devices
from sionna_afdm.channel.front_end.chain import FrontEndChain, front_end_list
from sionna_afdm.channel.front_end.placement import Clock
from sionna_afdm.coding.modulation import Mapper, Modulation
from sionna_afdm.coding.modulation.adapter import as_modulation
from sionna_afdm.core import Batch, Size, as_tensor, check_size, register, sizes
from sionna_afdm.core.compat.keras_state import preserved_losses
from sionna_afdm.core.inspection.members import layers_of
from sionna_afdm.core.inspection.parts import as_stage
from sionna_afdm.frame import Frame
from sionna_afdm.frame.stages import (
    AFDMModulator,
    PhaseSelector,
    PilotInserter,
    Prefixer,
    ZeroPadder,
)
from sionna_afdm.link.end import LinkEnd
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.neighbours import Neighbours
from sionna_afdm.link.options import takes_options_of
from sionna_afdm.link.scheme import Scheme, Stage

#: The stages from a frame's symbols to its samples.
SHAPING = ("modulator", "guard")


@dataclasses.dataclass(frozen=True)
class _Steps:
    """The parts inside their adapters. Keras tracks and saves the original parts instead."""

    modulation: Modulation
    selector: PhaseSelector | None
    #: Any pilots, the waveform, and the guard.
    stages: dict[str, Callable[[tf.Tensor], tf.Tensor]]
    front_end: FrontEndChain | None


@register
@takes_options_of(Scheme)
class Transmitter(LinkEnd):
    """Turns information bits into the samples that enter the channel.

    It runs the encoder, the mapper, the pilot inserter, the modulator, the guard and the front end.

    Input: information bits ``[..., k]``. Output: complex ``[..., T]``, where T is the number of
    samples in a frame. If a block has several frames, the output also has an axis for the frames,
    before any antenna axis. With ``return_phases=True`` it also returns the phases that the frame's
    ``ChirpPhases`` chose. The receiver needs these phases.

    Args:
        tx_front_end: As in ``Link``.
        num_devices: The number of users among whom the transmit antennas are divided. Each has an
            oscillator of its own.
        **options: The keywords of ``Link`` that both ends share: ``num_bits_per_symbol``,
            ``constellation``, ``modulation``, ``encoder``, ``decoder``, ``interleaver``,
            ``num_info_bits``, ``code``, ``per_stream`` and ``stages``. The decoder may be left out.
            With ``continuous=True``, the output always has an axis for the frames, as a channel
            with that argument needs. With ``continuous=False``, the front end starts anew in each
            frame.

    Attributes:
        num_info_bits: k.

    >>> frame = afdm.Frame(afdm.AFDM(64, max_doppler=1), guard_length=4)
    >>> afdm.Transmitter(frame, num_bits_per_symbol=4)(tf.zeros([10, 256])).shape
    TensorShape([10, 68])
    """

    def __init__(
        self,
        frame: Frame | Scheme,
        *,
        tx_front_end: Stage | Sequence[Stage] | None = None,
        num_devices: int = 1,
        precision: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(frame, precision, False, None, options)
        scheme, frame, precision = self.scheme, self.frame, self.precision
        self.mapper = scheme.stages.get("mapper")
        if self.mapper is None and scheme.modulation is None:
            self.mapper = Mapper(constellation=scheme.constellation, precision=precision)
        shaping = self._shaping_stages()
        self.stages = shaping if self.mapper is None else shaping | {"mapper": self.mapper}
        self.front_end = front_end_list("tx_front_end", tx_front_end)
        num_devices = checked_devices(num_devices, frame.antennas.tx)
        self._steps = _Steps(
            as_modulation(scheme.modulation, scheme.constellation, self.mapper, None, self.cdtype),
            None if frame.phases is None else PhaseSelector(frame, precision),
            {name: as_stage(stage, self.cdtype) for name, stage in shaping.items()},
            self._chain_of(self.front_end, num_devices, frame.tx_shape),
        )
        own = {"tx_front_end": self.front_end, "num_devices": num_devices}
        self._adopt((), own)

    def _shaping_stages(self) -> dict[str, Stage]:
        """The stages from the data symbols to the samples, in their order."""
        frame, given = self.frame, self.scheme.stages
        defaults = {
            "inserter": None if frame.pilots is None else PilotInserter,
            "modulator": AFDMModulator,
            "guard": ZeroPadder if frame.guard == "zp" else Prefixer,
        }
        stages = {}
        for name, kind in defaults.items():
            if name in given:
                stages[name] = given[name]
            elif kind is not None:
                stages[name] = kind(frame, self.precision)
        return stages

    def chain(self) -> FrontEndChain | None:
        """The front end's parts as one layer. This is a method, as Keras would save a property."""
        return self._steps.front_end

    def _random_frames(self, count: Size) -> tf.Tensor:
        """The bits of ``count`` frames, with one row per stream."""
        return random_bits(count * self.frame.num_streams, self.layout.bits_per_stream, self.rdtype)

    def symbols(self, codewords: tf.Tensor, neighbours: Neighbours | None = None) -> tf.Tensor:
        """The data symbols of each frame. Random symbols fill what the codewords leave free."""
        layout, modulation, filler = self.layout, self._steps.modulation, None
        if layout.num_spare:
            filler = random_bits(sizes(codewords)[0], layout.num_spare, self.rdtype)
        bits = layout.to_frames(codewords, filler)
        x = modulation.map(neighbours.around(bits, self._random_frames) if neighbours else bits)
        if not layout.num_spare_symbols:
            return x
        streams = Batch(x)
        bits = random_bits(math.prod(streams.shape), modulation.bits_per_group, self.rdtype)
        spare = streams.restore(modulation.map(bits)[:, : layout.num_spare_symbols])
        return tf.concat([x, spare], -1)

    def modulate(
        self, codewords: tf.Tensor, neighbours: Neighbours | None = None
    ) -> tuple[tf.Tensor, tf.Tensor | None]:
        """The samples of ``codewords [words, n]``, and any phases, with one axis for the blocks."""
        x, phases = self.symbols(codewords, neighbours), None
        if self._steps.selector is not None:
            x, phases = self._steps.selector(x)
        if (inserter := self._steps.stages.get("inserter")) is not None:
            x = inserter(x)
        return self.shape(x), phases

    def shape(self, x: tf.Tensor) -> tf.Tensor:
        """The samples of the symbols ``x``, which include any pilots."""
        for name in SHAPING:
            if name in self._steps.stages:
                x = self._steps.stages[name](x)
        return x

    def impair(self, s: tf.Tensor, clock: Clock | None = None) -> tf.Tensor:
        """The samples ``s`` after any front end."""
        front_end = self._steps.front_end
        return s if front_end is None else front_end.apply(s, clock)

    def rehearse(
        self, codewords: tf.Tensor, clock: Clock | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The samples before and after the front end, for a measurement that adds no penalties."""
        with preserved_losses(layers_of([self.stages, self.front_end])):
            s, _ = self.modulate(codewords)
            return s, self.impair(s, clock)

    def call(self, bits: tf.Tensor, return_phases: bool = False) -> Any:
        """Encode and modulate ``bits``. With ``return_phases``, return ``(samples, phases)``."""
        code, word_shape = self.scheme.code, self.layout.word_shape
        check_size("bits", bits, code.k, "the information bits", "See num_info_bits.")
        if tuple(bits.shape[-1 - len(word_shape) : -1]) != word_shape:
            raise ValueError(
                f"bits has the shape {list(bits.shape)}. Give [..., {word_shape[0]}, k]: one word "
                "per stream."
            )
        if (known := tf.get_static_value(bits)) is not None and np.any((known < 0) | (known > 1)):
            raise ValueError("bits must be zeros and ones. From -1 and +1, use (bits + 1) / 2.")
        batch = Batch(bits, 1 + len(word_shape))
        words = kernels.reshape(as_tensor(bits, self.rdtype), [-1, code.k])
        s, phases = self.modulate(code.encode(words))
        s = self.impair(s)
        if not return_phases:
            return batch.restore(s)
        return batch.restore(s), None if phases is None else batch.restore(phases)
