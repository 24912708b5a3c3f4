"""The baseline to compare AFDM with: a link on a slot of OFDM, with Sionna's receiver."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import keras
import numpy as np
import tensorflow as tf

from sionna_afdm.channel import consecutive
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.front_end.chain import front_end_list
from sionna_afdm.channel.front_end.placement import Clock
from sionna_afdm.channel.models.adapter import AnyModel
from sionna_afdm.core import checks, register, trial_run, weights_of
from sionna_afdm.core.checks import SeparabilityWarning
from sionna_afdm.core.inspection.members import generators_of
from sionna_afdm.core.saving import migration
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.link.link import Link
from sionna_afdm.link.neighbours import Neighbours
from sionna_afdm.link.options import Options, takes_options_of
from sionna_afdm.link.path import SET_BY_LINK, SignalPath, as_channel, connect
from sionna_afdm.link.receiver import Receiver
from sionna_afdm.link.scheme import Scheme, Stage
from sionna_afdm.link.slot import format as slot_format
from sionna_afdm.link.slot.receiver import SlotReceiver
from sionna_afdm.link.transmitter import Transmitter
from sionna_afdm.receiver import overlap
from sionna_afdm.receiver.estimation import ChannelEstimator

_TRIAL_SAMPLES, _FEWEST_TRIALS, _MOST_TRIALS = 2**17, 4, 256
#: Keras would save weights under these names, and stored slots have them under others.
_NOT_FOR_KERAS = {"layers", "receiver", "transmitter"}


def _checked_csi(csi: str | Stage) -> str | Stage:
    if csi == "refined" or isinstance(csi, ChannelEstimator):
        raise ValueError(
            "the slot sends pilots of its own, and estimates the channel from those pilots alone. "
            "Use csi='estimated', 'perfect' or NoisyCSI."
        )
    return checks.choice("csi", csi, ("estimated", "perfect")) if isinstance(csi, str) else csi


def _check_options(frame: Frame, options: Options) -> None:
    if frame.phases is not None:
        raise ValueError(
            "an OFDMSlot sends Sionna's grid, which has no ChirpPhases. Use a frame without them, "
            "or a Link with a BlockWaveform of OFDM."
        )
    if checks.integer("num_turbo_iter", options.get("num_turbo_iter", 1), 1) > 1:
        raise ValueError(
            "the slot's equalizer is linear, so it takes no prior from the decoder. Use "
            "num_turbo_iter=1."
        )
    if others := sorted(set(options.get("stages") or ()) - {"mapper", "demapper"}):
        raise ValueError(
            f"the slot has no stage {others[0]!r}, as Sionna's receiver needs Sionna's grid. Use "
            "'mapper' or 'demapper', or a front end."
        )


def _is_migrated(model: object) -> TypeGuard[DoublySelectiveChannel]:
    """Whether this is the layer that the migration puts around the bare model of a stored slot."""
    return isinstance(model, DoublySelectiveChannel) and model.name == migration.SLOTS_OWN_CHANNEL


def _sound(
    path: SignalPath, h: Taps, with_filters: bool, draw: Callable[[int], tf.Tensor]
) -> tuple[tf.Tensor, tf.Tensor, Taps]:
    """A ``Sounder`` over the taps ``h``. An estimate includes the linear front ends."""
    frame, count = path.scheme.frame, h.shape[0]
    neighbours = Neighbours.on(path.channel, (), path.neighbours.timing)
    sending, receiving = path.transmitter.chain(), path.receiver.chain()
    x = draw(count)
    s = frame.samples_of(neighbours.around(x, draw))
    s = tf.reshape(s, [-1, *frame.tx_shape, frame.num_samples])
    if with_filters and sending is not None:
        s = sending.filter(s, Clock(neighbours.num_frames))
    r = consecutive.convolve(neighbours.cut(s), h.astype(s.dtype))
    return x, receiving.filter(r, Clock()) if with_filters and receiving is not None else r, h


@register
@takes_options_of(Scheme, Transmitter, Receiver, without=(*SET_BY_LINK, "equalizer"))
class OFDMSlot(Link):
    """A 5G-like OFDM ``Link`` with a frame's channel, bandwidth, duration and antennas.

    The slot fills the frame's samples with cyclic-prefix OFDM symbols. Some of these symbols are
    pilots, like 5G's demodulation reference signals (DMRS). The receiver uses Sionna's
    ``LSChannelEstimator`` and ``LMMSEEqualizer``. Eb includes the energy of the prefixes and the
    pilots. Motion, long delays and the interpolation of the channel estimate all cause
    interference. The receiver knows the mean power of this interference, and counts it as noise.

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
        interpolation: How the channel estimate is interpolated between the pilots. ``"lmmse"``
            knows the channel's covariance in time and frequency. The others are Sionna's ``"lin"``,
            ``"nn"`` and ``"lin_time_avg"``.
        csi: ``"estimated"`` from the slot's pilots, ``"perfect"``, or an estimator that gives taps,
            such as ``NoisyCSI``. The pilots are sent in each case.

    Attributes:
        resource_grid: Sionna's ``ResourceGrid``, with as many OFDM symbols as fit the frame.
        capacity: The number of coded bits in a slot, over all antennas.
    """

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
        interpolation: str = "lmmse",
        csi: str | Stage = "estimated",
        rv: Sequence[int] | None = None,
        harq_interval: float | None = None,
        precision: str | None = None,
        **options: Any,
    ) -> None:
        self._start_keras(keras.Model, precision, False, self._split_keras(options))
        self.frame = checks.instance("frame", frame, Frame, "a Frame")
        _check_options(frame, options)
        self.fft_size = checks.integer("fft_size", fft_size, 1)
        self.cyclic_prefix_length = checks.integer("cyclic_prefix_length", cyclic_prefix_length)
        self.pilot_symbols = tuple(checks.integer("a pilot symbol", x) for x in pilot_symbols)
        kinds = ("lin", "nn", "lin_time_avg", "lmmse")
        self.interpolation = checks.choice("interpolation", interpolation, kinds)
        # These attributes name the weights in a saved file.
        self.model = model.model if _is_migrated(model) else model
        self.encoder, self.decoder = encoder, decoder
        self.interleaver = options.get("interleaver")
        self.tx_front_end = front_end_list("tx_front_end", options.get("tx_front_end"))
        self.rx_front_end = front_end_list("rx_front_end", options.get("rx_front_end"))
        self.csi = _checked_csi(csi)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SeparabilityWarning)  # The waveform is not sent.
            self._channel = as_channel(frame, model, self.precision)
        with trial_run():
            symbols = self.fft_size, self.cyclic_prefix_length, self.pilot_symbols
            self.resource_grid = slot_format.resource_grid(frame, *symbols, self.precision)
        options |= {
            "num_bits_per_symbol": num_bits_per_symbol,
            "encoder": encoder,
            "decoder": decoder,
        }
        self._connect_again = functools.partial(self._connect, options, rv, harq_interval)
        own = self._connect_again()
        self.capacity = self.signal_path.scheme.layout.bits_per_stream * frame.num_streams
        untracked = [options.get("constellation"), *self.signal_path.scheme.stages.values()]
        self._outer_weights = self._weights_outside_layers() + weights_of(untracked)
        self._close(self._parts() | self._options_of_path() | own | {"model": model})

    def _connect(
        self, options: Options, rv: Sequence[int] | None, interval: float | None
    ) -> Options:
        """Build the link on the slot, and let its receiver measure the channel."""
        outer, precision, is_estimated = self.frame, self.precision, self.csi == "estimated"
        with trial_run():
            slot = slot_format.slot_frame(self.resource_grid, outer)
        model = slot_format.SlotModel(self._channel, slot)
        continuous = self._channel.chosen_continuity
        channel = DoublySelectiveChannel(slot, model, continuous=continuous, precision=precision)
        receiver = SlotReceiver(
            slot, self.resource_grid, self.interpolation if is_estimated else None
        )
        csi: str | Stage = "perfect"  # A receiver that estimates ignores the true taps.
        if not isinstance(self.csi, str):
            csi = slot_format.SlotEstimator(slot, outer, self.csi, precision)
        parts = options | {"equalizer": receiver, "csi": csi}
        path = connect(slot, channel, precision, parts, rv is not None, outer)
        count = int(np.clip(_TRIAL_SAMPLES // slot.num_samples, _FEWEST_TRIALS, _MOST_TRIALS))
        with trial_run(generators_of([self.model, options])), overlap.timed(path.neighbours.timing):
            h = channel.draw(model.fixed_batch_size or count)
            receiver.calibrate(functools.partial(_sound, path, h, is_estimated))
        self._measured_for = self._channel.settings_key
        return self._use(path, rv, interval)

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in _NOT_FOR_KERAS]

    def _built_arguments(self) -> Options:
        return {"model": self._options["model"]}

    def _kept_arguments(self) -> Options:
        kept = super()._kept_arguments()
        return kept | self._built_arguments() if "model" in kept else kept

    def _forget_defaults(self, is_recorded: bool) -> None:
        """A slot's file holds its arguments as they were given."""

    def _follow_setters(self) -> None:
        if self._measured_for != self._channel.settings_key:
            with tf.init_scope():
                self._connect_again()
