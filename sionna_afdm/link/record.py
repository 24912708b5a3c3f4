"""Builds a link: turns its arguments into an immutable record of all its parts."""

import dataclasses
import functools
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import keras
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.front_end.chain import front_end_list
from sionna_afdm.coding.fec import Code
from sionna_afdm.coding.fec.adapter import LinkCode, gives_extrinsic
from sionna_afdm.coding.fec.rate_matching import Versions, checked_versions
from sionna_afdm.coding.modulation import Demapper, Mapper, Modulation
from sionna_afdm.coding.modulation.adapter import check_modulation
from sionna_afdm.coding.modulation.base import modulation_of
from sionna_afdm.coding.modulation.constellation import default_constellation
from sionna_afdm.core import checks, limits
from sionna_afdm.core.assignment import hold, num_assignments
from sionna_afdm.core.contracts import check_callable
from sionna_afdm.core.inspection.graphs import guarded
from sionna_afdm.core.inspection.parts import constellation_of, users_objects
from sionna_afdm.core.precision import dtypes
from sionna_afdm.core.saving import weights_of
from sionna_afdm.frame import Frame
from sionna_afdm.frame.energy import energy_ratio
from sionna_afdm.frame.layers import (
    AFDMModulator,
    DataExtractor,
    PilotInserter,
    Prefixer,
    ZeroPadder,
)
from sionna_afdm.link import agreement as agreement
from sionna_afdm.link import trial
from sionna_afdm.link.base import SignalPath
from sionna_afdm.link.estimator_range import EstimatorRange
from sionna_afdm.link.harq import Harq
from sionna_afdm.link.layout import Layout, capacity
from sionna_afdm.link.overconfidence import Overconfidence
from sionna_afdm.link.receiver import Receiver
from sionna_afdm.link.transmitter import Transmitter
from sionna_afdm.receiver.equalization import BandedMMSEEqualizer, Detector
from sionna_afdm.receiver.estimation import ChannelEstimator
from sionna_afdm.receiver.estimation.estimator import refining_estimator

STAGES = ("mapper", "inserter", "modulator", "guard", "extractor", "demapper")


@dataclasses.dataclass(frozen=True, eq=False)
class Arguments:
    """The arguments of a ``Link``, as they were given."""

    frame: Frame
    model: Any
    equalizer: Any
    num_bits_per_symbol: int | None
    encoder: Any
    decoder: Any
    interleaver: Any
    num_info_bits: int | None
    constellation: Constellation | None
    csi: Any
    num_turbo_iter: int
    tx_front_end: Any
    rx_front_end: Any
    per_stream: bool
    stages: Mapping[str, Any] | None
    modulation: Modulation | None
    code: Code | None
    distortion: str
    rv: Any

    def __post_init__(self) -> None:
        if self.rv is not None:
            object.__setattr__(self, "rv", checked_versions(self.rv))
        # Make it read-only, as a later change to the dict would have no effect.
        if self.stages is not None:
            object.__setattr__(self, "stages", types.MappingProxyType(dict(self.stages)))


@dataclasses.dataclass(frozen=True, eq=False)
class Parts:
    """The link's parts, with a default for each that was not given. They become its attributes.

    Their order is part of the file formats. It is the order of the weights in a saved model, and
    the order in which ``sweep`` seeds the parts' generators.
    """

    frame: Frame
    constellation: Constellation | None
    num_bits_per_symbol: float
    mapper: Any
    inserter: Any
    modulator: Any
    guard: Any
    channel: DoublySelectiveChannel
    estimator: Any
    equalizer: Any
    extractor: Any
    demapper: Any
    encoder: Any
    decoder: Any
    interleaver: Any
    tx_front_end: tuple[Any, ...] | None
    rx_front_end: tuple[Any, ...] | None
    num_turbo_iter: int
    per_stream: bool
    modulation: Modulation | None
    code: Code | None
    distortion: str
    rv: Versions | None

    @property
    def front_ends(self) -> tuple[Any, ...]:
        """The parts of both front ends: the transmitter's, and then the receiver's."""
        return *(self.tx_front_end or ()), *(self.rx_front_end or ())


#: Every name under which a link takes or shows a part.
PART_NAMES = {field.name for kind in (Arguments, Parts) for field in dataclasses.fields(kind)}


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """A link's arguments, and all that follows from them."""

    arguments: Arguments
    parts: Parts
    path: SignalPath
    #: The energy that a frame sends with the link's modulation, divided by ``frame.energy``.
    energy_ratio: float

    def arguments_now(self) -> Arguments:
        """The arguments, plus each default part that the user has changed since it was built."""
        given, parts = self.arguments, vars(self.parts)
        changed = {name: parts[name] for name in STAGES if num_assignments(parts[name])}
        return dataclasses.replace(
            given,
            stages=dict(given.stages or {}) | changed if changed else given.stages,
            csi=self.parts.estimator if num_assignments(self.parts.estimator) else given.csi,
        )

    def attributes(self) -> dict[str, Any]:
        """The attributes that the link exposes to its user and to Keras."""
        parts, code = self.parts, self.path.transmitter.code
        callables = [x for x in tf.nest.flatten(list(vars(parts).values())) if callable(x)]
        others = [parts.encoder, parts.decoder, *users_objects(callables)]
        others = [x for x in others if not isinstance(x, keras.layers.Layer)]
        shown = {
            name: x for name, x in vars(parts).items() if name not in ("modulation", "code", "rv")
        }
        return shown | {
            "num_info_bits": code.k,
            "coderate": code.k / code.n,
            "num_frames": self.path.transmitter.layout.num_frames,
            "_outer_weights": weights_of([*others, parts.modulation, parts.code]),
        }


class Grid(NamedTuple):
    """What a link sends in place of its frame's waveform, pilots and guard."""

    modulate: Callable[[tf.Tensor], tf.Tensor]
    #: ``send(channel, s, no)`` takes the place of ``channel(s, no)``.
    send: Callable[..., Any]
    num_symbols: int
    num_active: int


def bits_of_code(code: Any) -> int | None:
    """The bits per symbol that ``code`` is made for, if it states them."""
    return code.qam_bits if isinstance(code, Code) else None


def _constellation(given: Arguments, precision: str) -> Constellation | None:
    """The constellation: the modulation's, the given one, the equalizer's, or else the default."""
    bits, points = given.num_bits_per_symbol, given.constellation
    if given.modulation is not None:
        has_stages = {"mapper", "demapper"} & set(given.stages or ())
        if bits is not None or points is not None or has_stages:
            raise ValueError(
                "a modulation maps and demaps by itself. Give it alone, without "
                "num_bits_per_symbol, constellation, and stages for the mapper and the demapper."
            )
        return check_modulation(given.modulation, dtypes(precision)[0]).constellation
    expected = constellation_of(given.equalizer)
    if points is None and expected is not None and bits in (None, expected.num_bits_per_symbol):
        points = expected
    if points is None and bits is None:
        bits = bits_of_code(given.code) or 2
    return default_constellation(bits, points, precision)


def _estimator(given: Arguments, points: Constellation | None, precision: str) -> Any:
    csi, frame = given.csi, given.frame
    if not isinstance(csi, str):
        example = "ChannelEstimator(frame), or 'perfect', 'estimated' or 'refined'"
        return check_callable("csi", csi, example)
    csi = checks.choice("csi", csi, ("perfect", "estimated", "refined"))
    if csi != "refined":
        return None if csi == "perfect" else ChannelEstimator(frame, precision=precision)
    has_rounds = given.rv is None and gives_extrinsic(given.code or given.decoder)
    return refining_estimator(frame, points or given.modulation, has_rounds, precision)


def _stages(
    given: Arguments, points: Constellation | None, precision: str, grid: Grid | None
) -> dict[str, Any]:
    frame, stages = given.frame, dict.fromkeys(STAGES)
    stages["modulator"] = AFDMModulator(frame, precision) if grid is None else grid.modulate
    if grid is None:
        stages["guard"] = (ZeroPadder if frame.guard == "zp" else Prefixer)(frame, precision)
    if given.modulation is None:
        hard_out = given.encoder is None and given.code is None
        stages["mapper"] = Mapper(constellation=points, precision=precision)
        stages["demapper"] = Demapper("app", None, None, points, hard_out, precision)
    if frame.pilots is not None and grid is None:
        stages["inserter"] = PilotInserter(frame, precision)
        stages["extractor"] = DataExtractor(frame, precision)
    for name, stage in dict(given.stages or {}).items():
        name = checks.choice("a stage", name, STAGES)
        stages[name] = check_callable(name, stage, "the one it replaces")
    return stages


def _parts(given: Arguments, precision: str, previous: Record | None, grid: Grid | None) -> Parts:
    frame = checks.instance("frame", given.frame, Frame, "a Frame, as in Frame(waveform, ...)")
    channel, equalizer = given.model, given.equalizer
    if previous is not None and previous.arguments.frame is frame:
        # The default parts keep their weights, and any attributes that the user has set on them.
        channel = previous.parts.channel if channel is previous.arguments.model else channel
        is_same = equalizer is previous.arguments.equalizer
        equalizer = previous.parts.equalizer if is_same else equalizer
    points = _constellation(given, precision)
    if not isinstance(channel, DoublySelectiveChannel):
        if previous and (previous.parts.channel.continuous or previous.parts.channel.normalize):
            checks.warn(
                "the link's channel loses its options continuous and normalize with the new model. "
                "To keep them, assign a DoublySelectiveChannel that has them."
            )
        channel = DoublySelectiveChannel(frame, channel, precision=precision)
    if equalizer is None:
        equalizer = BandedMMSEEqualizer(frame, precision=precision)
    if given.modulation is not None:
        bits = given.modulation.bits_per_group / given.modulation.group_size
    else:
        bits = points.num_bits_per_symbol  # type: ignore[union-attr]
    if (wanted := bits_of_code(given.code)) not in (None, bits):
        raise ValueError(
            f"the code is made for {wanted} bits per symbol, but the link would send {bits:g}. "
            f"Use a code or an MCS for {bits:g} bits. Or give num_bits_per_symbol={wanted} to the "
            "link, and to any receiver that takes that argument."
        )
    return Parts(
        frame=frame,
        constellation=points,
        num_bits_per_symbol=int(bits) if bits % 1 == 0 else bits,
        channel=channel,
        estimator=_estimator(given, points, precision),
        equalizer=check_callable("equalizer", equalizer, "BandedMMSEEqualizer(frame)"),
        encoder=given.encoder,
        decoder=given.decoder,
        interleaver=given.interleaver,
        tx_front_end=front_end_list("tx_front_end", given.tx_front_end),
        rx_front_end=front_end_list("rx_front_end", given.rx_front_end),
        num_turbo_iter=checks.bounded("num_turbo_iter", given.num_turbo_iter, limits.ROUNDS),
        per_stream=checks.flag("per_stream", given.per_stream),
        modulation=given.modulation,
        code=given.code,
        distortion=checks.choice("distortion", given.distortion, ("ignored", "known")),
        rv=given.rv,
        **_stages(given, points, precision, grid),
    )


def _checks(parts: Parts, transmitter: Transmitter, receiver: Receiver) -> tuple[Any, ...]:
    """The checks of the front ends that a link runs when it is called."""
    if not parts.front_ends:
        return ()
    ends, estimator = receiver.front_ends(transmitter), receiver.sample_estimator()
    found: list[Any] = [] if estimator is None else [EstimatorRange(ends, parts.channel, estimator)]
    if receiver.code.needs_llrs and parts.distortion == "ignored":
        found.append(Overconfidence(ends, parts.channel))
    return tuple(found)


def _signal_path(
    parts: Parts, num_info_bits: int | None, precision: str, grid: Grid | None
) -> SignalPath:
    frame, channel, modulation = parts.frame, parts.channel, parts.modulation
    bits, group_size = parts.num_bits_per_symbol, modulation.group_size if modulation else 1
    num_symbols, num_active = (None, None) if grid is None else (grid.num_symbols, grid.num_active)
    num_data_symbols = num_symbols or frame.num_data_symbols
    if modulation is not None:
        modulation.check_num_symbols(num_data_symbols)
    frame_bits = capacity(frame, bits, parts.per_stream, group_size, num_data_symbols)
    coding = (parts.encoder, parts.decoder, parts.interleaver)
    code = LinkCode(*coding, num_info_bits, frame_bits, parts.code)
    if parts.code is not None and parts.code.fills_frame and code.n != frame_bits:
        layers = 1 if parts.per_stream else frame.num_streams
        checks.warn(
            f"the code sends {code.n} bits, but a frame holds {frame_bits}, so a block does not "
            f"take exactly one frame. Build the code for {num_data_symbols} symbols, with "
            f"num_layers={layers}."
        )
    framing = (parts.per_stream, channel.continuous, group_size, num_symbols, num_active)
    layout = Layout(frame, bits, code.n, *framing)
    frame.net_bits(layout.bits_per_stream * code.k / code.n)

    shared = (layout, code, parts.constellation)
    stages = [x for x in (parts.inserter, parts.modulator, parts.guard) if x is not None]
    sending = (parts.mapper, stages, parts.tx_front_end)
    detecting = (parts.estimator, parts.equalizer, parts.extractor, parts.demapper)
    receiving = (parts.rx_front_end, *detecting, parts.num_turbo_iter)
    (receivers, transmitters), is_known = channel.source.num_devices, parts.distortion == "known"
    transmitter = Transmitter(*shared, *sending, precision, modulation, transmitters)
    known_transmitter = transmitter if is_known else None
    receiver = Receiver(*shared, *receiving, precision, modulation, receivers, known_transmitter)
    receiver.check_channel(channel)
    if receiver.estimator_rounds and (parts.rv is not None or not code.has_extrinsic):
        checks.warn(
            "the estimator's num_decoder_rounds need a decoder that gives extrinsic LLRs, such as "
            "LDPC5GDecoder, and a link without rv. So they do not run here. Use csi='refined', or "
            "give the estimator num_refinements in their place."
        )

    # One block needs memory for its taps, and for about eight signals per antenna.
    signals = channel.num_taps * frame.num_pairs + 8 * max(frame.antenna_shape or [1])
    size = layout.num_frames * frame.num_samples * signals * transmitter.cdtype.size
    send = guarded(channel.send)
    send = send if grid is None else functools.partial(grid.send, send)
    harq, is_fixed = None, bool(channel.source.model.fixed_batch_size)
    if parts.rv is not None:
        harq = Harq(parts.rv, code, layout, parts.num_turbo_iter, is_fixed)
        size += 2 * len(parts.rv) * code.n * transmitter.rdtype.size
    warnings = _checks(parts, transmitter, receiver)
    return SignalPath(transmitter, send, receiver, channel, size, warnings, harq)


def build_record(
    given: Arguments, precision: str, previous: Record | None = None, grid: Grid | None = None
) -> Record:
    """Build the record for these arguments. Raise an error if they do not fit together."""
    if given.modulation is None and (assumed := modulation_of(given.equalizer)):
        given = dataclasses.replace(given, modulation=assumed)
    parts, stages = _parts(given, precision, previous, grid), dict(given.stages or {})
    receiving = (parts.estimator, parts.equalizer)
    for part in (parts.channel, *receiving, *parts.front_ends, *stages.values()):
        agreement.check_frame(part, parts.frame)
        agreement.check_constellation(part, parts.constellation)
    for part in receiving:
        agreement.check_groups(part, parts.modulation)
    path = _signal_path(parts, given.num_info_bits, precision, grid)
    trial.build_layers(path)
    searched = [constellation_of(x) for x in receiving[::-1]]
    trial.check_stages(path, stages, searched[0] or searched[1])
    if "demapper" in stages and isinstance(parts.equalizer, Detector):
        checks.warn("a detector gives LLRs itself, so the link never runs your demapper.")
    hold(tf.nest.flatten(list(vars(parts).values())))
    return Record(given, parts, path, energy_ratio(parts.frame, parts.modulation))
