"""The baseline to compare AFDM with: a slot of short OFDM symbols, built from Sionna's blocks."""

import dataclasses
import types
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.front_end.chain import front_end_list
from sionna_afdm.coding.fec import Code
from sionna_afdm.coding.fec.rate_matching import checked_versions
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.core import checks
from sionna_afdm.core.assignment import assignable, num_assignments
from sionna_afdm.core.checks import SeparabilityWarning
from sionna_afdm.core.layer import Layer
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.randomness import trial_run
from sionna_afdm.core.saving import register, weights_of
from sionna_afdm.frame import Frame
from sionna_afdm.link import agreement as agreement
from sionna_afdm.link.base import LinkBase
from sionna_afdm.link.ofdm_grid import OFDMEnds, resource_grid
from sionna_afdm.link.record import PART_NAMES, Arguments, Grid, build_record
from sionna_afdm.receiver.estimation import ChannelEstimator
from sionna_afdm.simulation.callables import generators_of

#: The options that mean what they mean in a ``Link``, with their defaults.
_LINK_OPTIONS: dict[str, Any] = {
    "interleaver": None,
    "num_info_bits": None,
    "constellation": None,
    "num_turbo_iter": 1,
    "tx_front_end": None,
    "rx_front_end": None,
    "per_stream": False,
    "stages": None,
    "modulation": None,
    "code": None,
    "distortion": "ignored",
    "rv": None,
}


def _channel_layer(frame: Frame, model: Any, precision: str) -> DoublySelectiveChannel:
    if isinstance(model, DoublySelectiveChannel):
        agreement.check_frame(model, frame)
        return model
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SeparabilityWarning)  # The frame's waveform is not sent.
        return DoublySelectiveChannel(frame, model, precision=precision)


def _checked_csi(csi: Any) -> Any:
    if csi == "refined" or isinstance(csi, ChannelEstimator):
        raise ValueError(
            "the slot sends pilots of its own, and estimates the channel from those pilots alone. "
            "Use csi='estimated', 'perfect' or NoisyCSI."
        )
    return checks.choice("csi", csi, ("estimated", "perfect")) if isinstance(csi, str) else csi


def _check_options(num_turbo_iter: Any, stages: Any) -> None:
    if checks.integer("num_turbo_iter", num_turbo_iter, 1) > 1:
        raise ValueError(
            "the slot's equalizer is linear, so it takes no prior from the decoder. Use "
            "num_turbo_iter=1."
        )
    if others := sorted(set(stages or ()) - {"mapper", "demapper"}):
        raise ValueError(
            f"the slot has no stage {others[0]!r}, as Sionna's blocks make its symbols. Use "
            "'mapper' or 'demapper', or a front end."
        )


@register
@assignable()
class OFDMSlot(LinkBase, Layer):
    """Simulates a 5G-like OFDM link with a frame's channel, bandwidth, duration and antennas.

    Called ``(batch_size, ebno_db) -> b, b_hat``, like a ``Link``. The slot fills the frame's
    samples with cyclic-prefix OFDM symbols. Some of these symbols are pilots, like 5G's
    demodulation reference signals (DMRS). The receiver uses Sionna's ``LSChannelEstimator`` and
    ``LMMSEEqualizer``. Eb includes the energy of the prefixes and the pilots.

    The receiver chooses the timing at which the prefix covers the most of the channel's power.
    Motion, long delays and the interpolation of the channel estimate all cause interference. The
    receiver knows the mean power of this interference, and counts it as noise.

    The arguments that are not listed here are the same as in ``Link``. The slot's equalizer is
    linear, so ``num_turbo_iter`` must be 1. ``stages`` can replace only ``"mapper"`` and
    ``"demapper"``.

    Args:
        frame: The frame to compare with. Its waveform and pilots are not used.
        model: Any channel model, or a ``DoublySelectiveChannel``.
        fft_size: The number of subcarriers. Their spacing is ``frame.bandwidth / fft_size``.
        cyclic_prefix_length: The length of each symbol's prefix, in samples. It may be shorter than
            the channel's longest delay.
        pilot_symbols: The indices of the OFDM symbols that are pilots.
        interpolation: How the channel estimate is interpolated between the pilots: Sionna's
            ``"lin"``, ``"nn"`` or ``"lin_time_avg"``, or ``"lmmse"``. ``"lmmse"`` knows the
            channel's covariance in time and frequency. It is slower, and does not compile with XLA.
        csi: ``"estimated"`` from the slot's pilots, ``"perfect"``, or an estimator that gives taps,
            such as ``NoisyCSI``. The pilots are sent in each case.

    Attributes:
        resource_grid: Sionna's ``ResourceGrid``, with as many OFDM symbols as fit the frame.
        capacity: The number of coded bits in a slot, over all antennas.
        coderate: k / n, the information bits per coded bit.
    """

    later_arguments: ClassVar = _LINK_OPTIONS | {"csi": "estimated"}

    def __init__(
        self,
        frame: Frame,
        model: Any,
        num_bits_per_symbol: int = 2,
        encoder: Any = None,
        decoder: Any = None,
        *,
        fft_size: int,
        cyclic_prefix_length: int,
        pilot_symbols: Sequence[int] = (2, 11),
        interpolation: str = "lin",
        precision: str | None = None,
        interleaver: Any = None,
        num_info_bits: int | None = None,
        constellation: Constellation | None = None,
        csi: Any = "estimated",
        num_turbo_iter: int = 1,
        tx_front_end: Any = None,
        rx_front_end: Any = None,
        per_stream: bool = False,
        stages: dict[str, Any] | None = None,
        modulation: Modulation | None = None,
        code: Code | None = None,
        distortion: str = "ignored",
        rv: Sequence[int] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, takes_complex=False, **kwargs)
        _check_options(num_turbo_iter, stages)
        self.frame, self.model = checks.instance("frame", frame, Frame, "a Frame"), model
        if frame.phases is not None:
            raise ValueError(
                "an OFDMSlot sends Sionna's grid, which has no ChirpPhases. Use a frame without "
                "them, or a Link with a BlockWaveform of OFDM."
            )
        self.encoder, self.decoder, self.interleaver = encoder, decoder, interleaver
        self.num_info_bits, self.code, self.num_turbo_iter = num_info_bits, code, num_turbo_iter
        self.constellation, self.modulation = constellation, modulation
        self.stages = types.MappingProxyType(dict(stages)) if stages else None
        self.tx_front_end = front_end_list("tx_front_end", tx_front_end)
        self.rx_front_end = front_end_list("rx_front_end", rx_front_end)
        self.csi, self.per_stream, self.distortion = _checked_csi(csi), per_stream, distortion
        self.rv = None if rv is None else checked_versions(rv)
        self.fft_size = checks.integer("fft_size", fft_size, 1)
        self.cyclic_prefix_length = checks.integer("cyclic_prefix_length", cyclic_prefix_length)
        self.pilot_symbols = [checks.integer("a pilot symbol", x) for x in pilot_symbols]
        kinds = ("lin", "nn", "lin_time_avg", "lmmse")
        self.interpolation = checks.choice("interpolation", interpolation, kinds)
        self._channel = _channel_layer(frame, model, self.precision)
        self._built_for = self._settings()
        has_own_points = constellation is not None or modulation is not None or code is not None
        self._build_path(
            None if has_own_points and num_bits_per_symbol == 2 else num_bits_per_symbol
        )
        self._make_read_only(PART_NAMES - {*OFDMSlot._parameters()}, "Use a Link for such a part.")

    def _settings(self) -> Any:
        """What the receiver's timing and statistics depend on."""
        front_ends = *(self.tx_front_end or ()), *(self.rx_front_end or ())
        return self._channel.settings_key, [num_assignments(part) for part in front_ends]

    def _build_path(self, num_bits_per_symbol: int | None) -> None:
        frame, channel, is_estimated = self.frame, self._channel, self.csi == "estimated"
        front_ends = self.tx_front_end, self.rx_front_end
        with trial_run(generators_of([channel.model, front_ends])):
            symbols = (self.fft_size, self.cyclic_prefix_length, self.pilot_symbols)
            self.resource_grid = grid = resource_grid(frame, *symbols, self.precision)
            ends = OFDMEnds(channel, grid, self.interpolation if is_estimated else None, front_ends)
        arguments = Arguments(
            frame,
            channel,
            ends,
            num_bits_per_symbol,
            self.encoder,
            self.decoder,
            # With ``"estimated"``, ``ends`` ignores the true taps.
            csi="perfect" if is_estimated else self.csi,
            **{name: vars(self)[name] for name in _LINK_OPTIONS},
        )
        sizes = ends.num_data_symbols, ends.timing.length
        record = build_record(
            arguments, self.precision, grid=Grid(ends.modulate, ends.timing.send, *sizes)
        )
        shown, layout = record.attributes(), record.path.transmitter.layout
        self.num_bits_per_symbol, self.coderate = shown["num_bits_per_symbol"], shown["coderate"]
        self.capacity = layout.bits_per_stream * frame.num_streams
        untracked = [self.constellation, *(self.stages or {}).values()]
        self._outer_weights = shown["_outer_weights"] + weights_of(untracked)
        on_grid = 64 * frame.num_pairs * layout.num_frames * frame.num_samples * self.cdtype.size
        size = record.path.bytes_per_block + on_grid
        self._signal_path = dataclasses.replace(record.path, bytes_per_block=size)
        self._ends = ends

    @property
    def has_interference(self) -> bool:
        """Whether the receiver counts any interference as noise."""
        return bool(self._ends.residual.any())

    @property
    def starts_early(self) -> bool:
        """Whether the slot is sent early, so that the delayed slot still ends within the frame."""
        return self._ends.timing.advance > 0

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to build an equal slot."""
        values = super().arguments()
        if self.modulation is not None:
            values.pop("num_bits_per_symbol", None)
        return values | ({"stages": dict(values["stages"])} if values.get("stages") else {})

    def ebnodb2no(self, ebno_db: Any) -> tf.Tensor:
        """The noise variance ``no`` that gives this link the Eb/N0 ``ebno_db``, in dB."""
        layout = self._signal_path.transmitter.layout
        bits = layout.num_data_symbols * self.num_bits_per_symbol * self.coderate
        return layout.energy / (bits * 10 ** (as_tensor(ebno_db, self.rdtype) / 10))

    @property
    def is_its_signal_path(self) -> bool:
        """True, unless a subclass overrides ``call`` or ``__call__``."""
        return self.inherits(OFDMSlot, "call", "__call__")

    @tf.autograph.experimental.do_not_convert
    def __call__(
        self,
        batch_size: Any,
        ebno_db: Any,
        soft: bool = False,
        *,
        count_transmissions: bool = False,
    ) -> tuple[tf.Tensor, ...]:
        """Simulate ``batch_size`` blocks. The options are as in a ``Link``."""
        if self._settings() != self._built_for:
            with tf.init_scope():
                self._rebuild()
        return self.call(batch_size, ebno_db, soft, count_transmissions=count_transmissions)
