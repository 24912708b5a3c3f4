"""The baseline to compare AFDM with: a slot of short OFDM symbols, built from Sionna's layers."""

import dataclasses
import functools
import types
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm.channel.front_end.chain import front_end_list
from sionna_afdm.channel.models.adapter import AnyModel
from sionna_afdm.coding.fec.rate_matching import checked_versions
from sionna_afdm.core import Layer, Size, as_tensor, checks, register, trial_run, weights_of
from sionna_afdm.core.checks import SeparabilityWarning
from sionna_afdm.core.inspection.members import generators_of
from sionna_afdm.frame import Frame
from sionna_afdm.link import agreement as agreement
from sionna_afdm.link.base import LinkBase
from sionna_afdm.link.layout import Grid
from sionna_afdm.link.ofdm_grid import OFDMEnds, resource_grid
from sionna_afdm.link.options import Options, takes_options_of
from sionna_afdm.link.path import SET_BY_LINK, as_channel, connect
from sionna_afdm.link.receiver import Receiver
from sionna_afdm.link.scheme import Scheme, Stage
from sionna_afdm.link.transmitter import Transmitter
from sionna_afdm.receiver.estimation import ChannelEstimator


def _checked_csi(csi: str | Stage) -> str | Stage:
    if csi == "refined" or isinstance(csi, ChannelEstimator):
        raise ValueError(
            "the slot sends pilots of its own, and estimates the channel from those pilots alone. "
            "Use csi='estimated', 'perfect' or NoisyCSI."
        )
    return checks.choice("csi", csi, ("estimated", "perfect")) if isinstance(csi, str) else csi


def _check_options(options: Options) -> None:
    if checks.integer("num_turbo_iter", options.get("num_turbo_iter", 1), 1) > 1:
        raise ValueError(
            "the slot's equalizer is linear, so it takes no prior from the decoder. Use "
            "num_turbo_iter=1."
        )
    if others := sorted(set(options.get("stages") or ()) - {"mapper", "demapper"}):
        raise ValueError(
            f"the slot has no stage {others[0]!r}, as Sionna's layers make its symbols. Use "
            "'mapper' or 'demapper', or a front end."
        )


@register
@takes_options_of(Scheme, Transmitter, Receiver, without=(*SET_BY_LINK, "equalizer"))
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

    final_methods: ClassVar = {"__call__": "Override call, or wrap the slot in a function."}

    def __init__(
        self,
        frame: Frame,
        model: AnyModel,
        num_bits_per_symbol: int | None = None,
        encoder: Stage | None = None,
        decoder: Stage | None = None,
        *,
        fft_size: int,
        cyclic_prefix_length: int,
        pilot_symbols: Sequence[int] = (2, 11),
        interpolation: str = "lin",
        csi: str | Stage = "estimated",
        rv: Sequence[int] | None = None,
        precision: str | None = None,
        **options: Any,
    ) -> None:
        Layer.__init__(self, precision, takes_complex=False, **self._split_keras(options))
        _check_options(options)
        self.frame = checks.instance("frame", frame, Frame, "a Frame")
        if frame.phases is not None:
            raise ValueError(
                "an OFDMSlot sends Sionna's grid, which has no ChirpPhases. Use a frame without "
                "them, or a Link with a BlockWaveform of OFDM."
            )
        self.fft_size = checks.integer("fft_size", fft_size, 1)
        self.cyclic_prefix_length = checks.integer("cyclic_prefix_length", cyclic_prefix_length)
        self.pilot_symbols = tuple(checks.integer("a pilot symbol", x) for x in pilot_symbols)
        kinds = ("lin", "nn", "lin_time_avg", "lmmse")
        self.interpolation = checks.choice("interpolation", interpolation, kinds)
        self.rv = None if rv is None else checked_versions(rv)
        # These attributes, and their order, name the weights in a saved file.
        self.model, self.encoder, self.decoder = model, encoder, decoder
        self.interleaver = options.get("interleaver")
        self.tx_front_end = front_end_list("tx_front_end", options.get("tx_front_end"))
        self.rx_front_end = front_end_list("rx_front_end", options.get("rx_front_end"))
        self.csi = _checked_csi(csi)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SeparabilityWarning)  # The waveform is not sent.
            self._channel = as_channel(frame, model, self.precision)
        with trial_run():
            symbols = self.fft_size, self.cyclic_prefix_length, self.pilot_symbols
            self.resource_grid = resource_grid(frame, *symbols, self.precision)
        options |= {
            "num_bits_per_symbol": num_bits_per_symbol,
            "encoder": encoder,
            "decoder": decoder,
        }
        self._link_options = types.MappingProxyType(options)
        self._connect()

        scheme = self.signal_path.scheme
        self.coderate = scheme.coderate
        self.capacity = scheme.layout.bits_per_stream * frame.num_streams
        untracked = [options.get("constellation"), *scheme.stages.values()]
        self._outer_weights = self._weights_outside_layers() + weights_of(untracked)
        shown = self._options_of_path() | {"model": model}
        del shown["equalizer"]
        self._close(shown)

    def _connect(self) -> None:
        """Measure the channel for the receiver's timing and statistics, and build the two ends."""
        channel, is_estimated = self._channel, self.csi == "estimated"
        front_ends = self.tx_front_end, self.rx_front_end
        interpolation = self.interpolation if is_estimated else None
        with trial_run(generators_of([channel.model, front_ends])):
            ends = OFDMEnds(channel, self.resource_grid, interpolation, front_ends)
        # With ``"estimated"``, ``ends`` ignores the true taps.
        receiving = {"equalizer": ends, "csi": "perfect" if is_estimated else self.csi}
        options = dict(self._link_options) | receiving
        grid = Grid(ends.modulate, ends.num_data_symbols, ends.timing.length)
        path = connect(self.frame, channel, self.precision, options, self.rv is not None, grid)
        propagate = functools.partial(ends.timing.propagate, channel)
        self._use(dataclasses.replace(path, propagate=propagate), self.rv)
        self._measured_for = channel.settings_key

    def _nominal_no(self, ebno_db: ArrayLike) -> tf.Tensor:
        layout = self.signal_path.scheme.layout
        bits = layout.num_data_symbols * self.num_bits_per_symbol * self.coderate
        return layout.energy / (bits * 10 ** (as_tensor(ebno_db, self.rdtype) / 10))

    @tf.autograph.experimental.do_not_convert
    def __call__(
        self,
        batch_size: Size | Sequence[int],
        ebno_db: ArrayLike,
        soft: bool = False,
        *,
        count_transmissions: bool = False,
    ) -> tuple[tf.Tensor, ...]:
        """Simulate ``batch_size`` blocks. The options are as in a ``Link``."""
        if self._measured_for != self._channel.settings_key:  # One of Sionna's setters has run.
            with tf.init_scope():
                self._connect()
        return self.call(batch_size, ebno_db, soft, count_transmissions=count_transmissions)
