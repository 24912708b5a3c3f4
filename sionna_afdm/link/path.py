"""The signal path: a transmitter, a channel and a receiver, and the one way through them."""

import dataclasses
from typing import NamedTuple

import tensorflow as tf

from sionna_afdm.channel import clock
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.front_end.placement import Clock
from sionna_afdm.channel.keyed_rng import KeyedRng
from sionna_afdm.channel.models.adapter import AnyModel
from sionna_afdm.core import Size, as_tensor, checks
from sionna_afdm.core.given_normals import GivenNormals
from sionna_afdm.core.randomness import random_words, stream_of
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.link import agreement
from sionna_afdm.link.distortion import Timeline
from sionna_afdm.link.neighbours import Neighbours
from sionna_afdm.link.options import Options, take
from sionna_afdm.link.receiver import Receiver
from sionna_afdm.link.scheme import Scheme
from sionna_afdm.link.transmitter import SHAPING, Transmitter
from sionna_afdm.receiver import overlap

#: The arguments of the two ends that a link fills in itself.
SET_BY_LINK = ("continuous", "num_devices", "transmitter")
#: The parts that get keys of their own in a ``Moment``.
_CHANNEL, _SENDING, _RECEIVING = _KEYED_PARTS = range(3)


class GivenDraws(NamedTuple):
    """Random numbers that stand in for new ones, so that a block can be sent again."""

    channel: GivenNormals | None = None
    #: Complex noise of unit variance, with as many numbers as the received samples.
    noise: tf.Tensor | None = None


_NEW_DRAWS = GivenDraws()


class Moment(NamedTuple):
    """One of several transmissions of some blocks, whose channels and oscillators run on.

    Attributes:
        keys: ``[blocks, parts, 2]``: the keys that decide each block's channel and oscillators.
        batch_key: The key of a model that can only draw the channels of the whole batch.
        start_time: The seconds since the start of the first transmission.
        duration: The seconds from the start of the first transmission to the end of the last.
    """

    keys: tf.Tensor
    batch_key: tf.Tensor
    start_time: tf.Tensor
    duration: float

    @classmethod
    def first(cls, count: Size, duration: float) -> "Moment":
        """The first transmission of ``count`` new blocks."""
        keys = random_words([count, len(_KEYED_PARTS), 2], tf.uint32)
        return cls(keys, random_words([3], tf.int64), tf.constant(0.0, tf.float64), duration)

    def later(self, rows: tf.Tensor, start_time: tf.Tensor) -> "Moment":
        """Another transmission of the blocks with these indices."""
        return self._replace(keys=tf.gather(self.keys, rows), start_time=start_time)


@dataclasses.dataclass(frozen=True, eq=False)
class SignalPath:
    """The three parts of a link."""

    scheme: Scheme
    transmitter: Transmitter
    channel: DoublySelectiveChannel
    receiver: Receiver
    neighbours: Neighbours

    def send(
        self,
        codewords: tf.Tensor,
        no: tf.Tensor,
        soft: bool = True,
        given: GivenDraws = _NEW_DRAWS,
        moment: Moment | None = None,
    ) -> tf.Tensor:
        """Send ``codewords [words, n]`` once. Return their LLRs if ``soft``, or else decisions."""
        neighbours, receiver = self.neighbours, self.receiver
        taps = self._draw(self.scheme.layout.frames_of(codewords), given, moment)
        s, phases = self.transmitter.modulate(codewords, neighbours)
        sent = self.transmitter.impair(s, self.sending_clock(moment))
        r = self.channel.apply(neighbours.cut(sent), taps, no, given.noise)
        phases = None if phases is None else neighbours.own(phases)
        timeline = self._timeline(s, sent, moment)
        with overlap.timed(neighbours.timing):
            return receiver.receive(as_tensor(r, receiver.cdtype), taps, no, soft, phases, timeline)

    def _draw(self, frames: list[Size], given: GivenDraws, moment: Moment | None) -> Taps:
        channel = self.channel
        if moment is None:
            return channel.draw_for(frames, tf_rng=given.channel)
        timing = {"start_time": moment.start_time, "duration": moment.duration}
        if clock.draws_blocks_alone(channel.source):
            return channel.draw_for(frames, tf_rng=KeyedRng(moment.keys[:, _CHANNEL]), **timing)
        with stream_of(moment.batch_key, channel.source.generators()):
            return channel.draw_for(frames, **timing)

    def _clock(self, num_frames: int, start: int, moment: Moment | None, part: int) -> Clock:
        if not self.scheme.layout.is_continuous:
            return Clock()
        if moment is None:
            return Clock(num_frames, start)
        delay = moment.start_time * self.scheme.frame.bandwidth
        return Clock(num_frames, start, delay, moment.keys[:, part])

    def sending_clock(self, moment: Moment | None = None) -> Clock:
        """The clock of the transmitter's front end, which the neighbouring frames pass too."""
        start = -self.neighbours.before * self.scheme.outer.num_samples
        return self._clock(self.neighbours.num_frames, start, moment, _SENDING)

    def _timeline(self, s: tf.Tensor, sent: tf.Tensor, moment: Moment | None) -> Timeline:
        neighbours, common_phases = self.neighbours, None
        if self.transmitter.front_end is None and self.receiver.front_end is None:
            return Timeline()
        sending = self._clock(neighbours.num_own, 0, moment, _SENDING)._replace(keys=None)
        receiving = self._clock(neighbours.num_own, neighbours.timing, moment, _RECEIVING)
        if sending.num_frames > 1 or moment is not None:
            common_phases = self.receiver.common_phases(neighbours.own(s), neighbours.own(sent))
        return Timeline(sending, receiving, common_phases)

    @property
    def block_duration(self) -> float:
        """The seconds that the frames of a block take."""
        return self.scheme.layout.num_frames * self.scheme.outer.duration

    @property
    def fixed_batch_size(self) -> int | None:
        """The only number of blocks that the channel model can draw, if it has such a limit."""
        draws = self.channel.source.model.fixed_batch_size
        if not draws:
            return None
        draws_per_block = 1 if self.channel.continuous else self.scheme.layout.num_frames
        return max(draws // draws_per_block, 1)

    @property
    def bytes_per_block(self) -> int:
        """An estimate of the memory: the taps, and about eight signals per antenna."""
        frame, layout = self.scheme.frame, self.scheme.layout
        copies_of_taps = 3 if self.channel.overlaps else 1
        signals = copies_of_taps * self.channel.num_taps * frame.num_pairs + 8 * max(frame.antennas)
        return layout.num_frames * frame.num_samples * signals * self.transmitter.cdtype.size


def as_channel(frame: Frame, model: AnyModel, precision: str) -> DoublySelectiveChannel:
    """The channel layer for a link's argument ``model``."""
    checks.instance("frame", frame, Frame, "a Frame, as in Frame(waveform, ...)")
    if not isinstance(model, DoublySelectiveChannel):
        return DoublySelectiveChannel(frame, model, precision=precision)
    agreement.check_frame(model, frame)
    return model


def _for_blocks(channel: DoublySelectiveChannel, num_frames: int) -> DoublySelectiveChannel:
    """The channel for blocks of so many frames, over which it runs on unless the user says no."""
    is_continuous = channel.chosen_continuity
    if num_frames > 1 and is_continuous is not False:
        clock.check_runs_on(channel.source, num_frames, None, f"a block has {num_frames} frames")
    if is_continuous is not None:
        return channel
    return channel.with_default_continuity(True if num_frames > 1 else None)


def connect(
    frame: Frame,
    channel: DoublySelectiveChannel,
    precision: str,
    options: Options,
    has_harq: bool,
    outer: Frame | None = None,
) -> SignalPath:
    """Build both ends for ``channel``. Each takes those of the ``options`` that it declares."""
    options, devices = dict(options), channel.source.devices
    shared: Options = take(options, Scheme) | {"continuous": channel.chosen_continuity}
    equalizer = shared.pop("equalizer", None)
    scheme = Scheme(frame, precision, equalizer, outer, **shared)
    scheme.can_iterate &= not has_harq
    channel = _for_blocks(channel, scheme.layout.num_frames)

    sending: Options = take(options, Transmitter) | {"num_devices": devices.transmitters}
    transmitter = Transmitter(scheme, precision=precision, **sending)

    receiving: Options = take(options, Receiver) | {"num_devices": devices.receivers}
    may_distort = transmitter.front_end or scheme.stages.keys() & SHAPING
    if may_distort and str(receiving.get("distortion")).lower() != "ignored":
        receiving["transmitter"] = transmitter
    receiver = Receiver(scheme, equalizer, precision=precision, **receiving)
    receiver.check_channel(channel)

    neighbours = Neighbours.on(channel, scheme.layout.frame_shape, receiver.timing_on(channel))
    return SignalPath(scheme, transmitter, channel, receiver, neighbours)
