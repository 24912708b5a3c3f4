"""The modulation and coding scheme: what both ends of a link must agree on, besides the frame."""

import types
from collections.abc import Callable, Mapping
from typing import Any

from sionna.phy.mapping import Constellation

from sionna_afdm.coding.fec import Code
from sionna_afdm.coding.fec.adapter import LinkCode
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.coding.modulation.adapter import check_modulation
from sionna_afdm.coding.modulation.base import modulation_of
from sionna_afdm.coding.modulation.constellation import SYMBOL_ARGUMENTS, default_constellation
from sionna_afdm.core import checks
from sionna_afdm.core.contracts import check_callable
from sionna_afdm.core.inspection.parts import constellation_of
from sionna_afdm.core.tensors import dtypes
from sionna_afdm.frame import Frame
from sionna_afdm.link.layout import Layout, capacity

#: A layer, one of Sionna's layers, or a function.
Stage = Callable[..., Any]
STAGES = ("mapper", "inserter", "modulator", "guard", "extractor", "demapper")
#: Sets of arguments that exclude each other.
ALTERNATIVES = (SYMBOL_ARGUMENTS, (("encoder", "decoder", "num_info_bits"), ("code",)))


def _checked_stages(stages: Mapping[str, Stage] | None) -> Mapping[str, Stage]:
    checks.instance("stages", stages, Mapping | None, "a dict, such as {'mapper': mine}")
    checked = {}
    for name, stage in dict(stages or {}).items():
        name = checks.choice("a stage", name, STAGES)
        checked[name] = check_callable(name, stage, "the one it replaces")
    return types.MappingProxyType(checked)


class Scheme:
    """The constellation or modulation, the code, and the layout of the bits in the frames.

    ``Link`` documents the keywords.

    Args:
        precision: ``"single"`` or ``"double"``.
        equalizer: The receiver's equalizer, whose constellation or modulation is the default.
        outer: The frame that the front ends are built for. It is longer than a slot that it holds.
        continuous: As in ``DoublySelectiveChannel``. With ``True``, the samples have an axis for a
            block's frames even if there is only one.

    Attributes:
        options: The keywords, with the values that the defaults have taken.
        given: The keywords that do not follow from the frame and from each other.
    """

    def __init__(
        self,
        frame: Frame,
        precision: str,
        equalizer: Stage | None,
        outer: Frame | None,
        *,
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | None = None,
        modulation: Modulation | None = None,
        encoder: Stage | None = None,
        decoder: Stage | None = None,
        interleaver: Stage | None = None,
        num_info_bits: int | None = None,
        code: Code | None = None,
        per_stream: bool = False,
        stages: Mapping[str, Stage] | None = None,
        continuous: bool | None = None,
    ) -> None:
        self.frame = checks.instance("frame", frame, Frame, "a Frame, as in Frame(waveform, ...)")
        self.precision, self.stages = precision, _checked_stages(stages)
        self.outer = outer or frame
        self.modulation = modulation_of(equalizer) if modulation is None else modulation
        if constellation is None and (assumed := constellation_of(equalizer)) is not None:
            is_alike = num_bits_per_symbol in (None, assumed.num_bits_per_symbol)
            constellation = assumed if is_alike and self.modulation is None else None
        given = {
            "num_bits_per_symbol": num_bits_per_symbol,
            "constellation": constellation,
            "modulation": self.modulation,
            "encoder": encoder,
            "decoder": decoder,
            "interleaver": interleaver,
            "num_info_bits": num_info_bits,
            "code": code,
            "per_stream": checks.flag("per_stream", per_stream),
            "stages": self.stages or None,
            "continuous": None if continuous is None else checks.flag("continuous", continuous),
        }
        self.given = frozenset(name for name, x in given.items() if x is not None)

        self.qam_bits = code.qam_bits if isinstance(code, Code) else None
        self._set_symbols(num_bits_per_symbol, constellation)
        num_symbols = frame.num_data_symbols
        group_size = 1
        if self.modulation is not None:
            self.modulation.check_num_symbols(num_symbols)
            group_size = self.modulation.group_size
        frame_bits = capacity(frame, self.bits_per_symbol, per_stream, group_size)
        self.code = LinkCode(encoder, decoder, interleaver, code, num_info_bits, frame_bits)
        self.layout = Layout(
            frame, self.bits_per_symbol, self.code.n, per_stream, continuous, group_size
        )
        if code is not None and code.fills_frame and code.n != frame_bits:
            checks.warn(
                f"the code sends {code.n} bits, but a frame holds {frame_bits}, so a block does "
                f"not take exactly one frame. Build the code for {num_symbols} symbols, with "
                f"num_layers={1 if per_stream else frame.num_streams}."
            )
        self.coderate = self.code.k / self.code.n
        #: Whether an estimator may iterate with the decoder. A link with HARQ turns this off.
        self.can_iterate = self.code.has_extrinsic
        frame.net_bits(self.layout.bits_per_stream * self.coderate)
        self.options = given | {
            "num_bits_per_symbol": self.bits_per_symbol,
            "constellation": self.constellation,
            "encoder": self.code.encoder,
            "num_info_bits": self.code.k,
        }

    def _set_symbols(self, bits: int | None, points: Constellation | None) -> None:
        """Set ``constellation`` and ``bits_per_symbol``, which must suit the code."""
        self.bits_per_symbol: float
        qam_bits = self.qam_bits
        if (modulation := self.modulation) is None:
            bits = (qam_bits or 2) if bits is None and points is None else bits
            self.constellation = default_constellation(bits, points, self.precision)
            self.bits_per_symbol = self.constellation.num_bits_per_symbol
        else:
            has_stages = self.stages.keys() & {"mapper", "demapper"}
            if bits is not None or points is not None or has_stages:
                raise checks.ArgumentError(
                    "a modulation maps and demaps by itself. Give it alone, without "
                    "num_bits_per_symbol, constellation, and stages for the mapper and the "
                    "demapper.",
                    "modulation",
                )
            check_modulation(modulation, dtypes(self.precision)[0])
            self.constellation = modulation.constellation
            rate = modulation.bits_per_group / modulation.group_size
            self.bits_per_symbol = int(rate) if rate.is_integer() else rate
        if qam_bits not in (None, self.bits_per_symbol):
            raise checks.ArgumentError(
                f"the code is made for {qam_bits} bits per symbol, but the link would send "
                f"{self.bits_per_symbol:g}. Use a code or an MCS for {self.bits_per_symbol:g} "
                f"bits. Or give num_bits_per_symbol={qam_bits} to the link, and to any receiver "
                "that takes that argument.",
                "code",
            )


def as_stored(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a link or of one of its ends, without those that a modulation excludes."""
    if arguments.get("modulation") is None:
        return arguments
    implied = ("num_bits_per_symbol", "constellation")
    return {name: x for name, x in arguments.items() if name not in implied}
