"""The signal path: a transmitter, a channel and a receiver, and the one way through them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.models.adapter import AnyModel
from sionna_afdm.core import as_tensor, checks
from sionna_afdm.core.given_normals import GivenNormals
from sionna_afdm.frame import Frame
from sionna_afdm.link import agreement
from sionna_afdm.link.layout import Grid
from sionna_afdm.link.options import Options, take
from sionna_afdm.link.receiver import Receiver
from sionna_afdm.link.scheme import Scheme
from sionna_afdm.link.transmitter import SHAPING, Transmitter

#: The arguments of the two ends that a link fills in itself.
SET_BY_LINK = ("continuous", "num_devices", "transmitter")


class GivenDraws(NamedTuple):
    """Random numbers that stand in for new ones, so that a block can be sent again."""

    channel: GivenNormals | None = None
    #: Complex noise of unit variance, with as many numbers as the received samples.
    noise: tf.Tensor | None = None


_NEW_DRAWS = GivenDraws()


@dataclasses.dataclass(frozen=True, eq=False)
class SignalPath:
    """The three parts of a link.

    Attributes:
        propagate: ``channel.apply``, or what a link with a ``Grid`` does in its place.
    """

    scheme: Scheme
    transmitter: Transmitter
    channel: DoublySelectiveChannel
    receiver: Receiver
    propagate: Callable[..., tf.Tensor]

    def send(
        self,
        codewords: tf.Tensor,
        no: tf.Tensor,
        soft: bool = True,
        given: GivenDraws = _NEW_DRAWS,
    ) -> tf.Tensor:
        """Send ``codewords [words, n]`` once. Return their LLRs if ``soft``, or else decisions."""
        taps = self.channel.draw_for(self.scheme.layout.frames_of(codewords), tf_rng=given.channel)
        s, phases = self.transmitter.emit(codewords)
        r = self.propagate(s, taps, no, given.noise)
        return self.receiver.receive(as_tensor(r, self.receiver.cdtype), taps, no, soft, phases)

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
        signals = self.channel.num_taps * frame.num_pairs + 8 * max(frame.antennas)
        if layout.grid is not None:  # Sionna's layers keep many copies of the grid.
            signals += 64 * frame.num_pairs
        return layout.num_frames * frame.num_samples * signals * self.transmitter.cdtype.size


def as_channel(frame: Frame, model: AnyModel, precision: str) -> DoublySelectiveChannel:
    """The channel layer for a link's argument ``model``."""
    checks.instance("frame", frame, Frame, "a Frame, as in Frame(waveform, ...)")
    if not isinstance(model, DoublySelectiveChannel):
        return DoublySelectiveChannel(frame, model, precision=precision)
    agreement.check_frame(model, frame)
    return model


def connect(
    frame: Frame,
    channel: DoublySelectiveChannel,
    precision: str,
    options: Options,
    has_harq: bool,
    grid: Grid | None = None,
) -> SignalPath:
    """Build both ends for ``channel``. Each takes those of the ``options`` that it declares."""
    options, devices = dict(options), channel.source.devices
    shared: Options = take(options, Scheme) | {"continuous": channel.continuous}
    equalizer = shared.pop("equalizer", None)
    scheme = Scheme(frame, precision, equalizer, grid, **shared)
    scheme.can_iterate &= not has_harq

    sending: Options = take(options, Transmitter) | {"num_devices": devices.transmitters}
    transmitter = Transmitter(scheme, precision=precision, **sending)

    receiving: Options = take(options, Receiver) | {"num_devices": devices.receivers}
    may_distort = transmitter.front_end or scheme.stages.keys() & SHAPING
    if may_distort and str(receiving.get("distortion")).lower() != "ignored":
        receiving["transmitter"] = transmitter
    receiver = Receiver(scheme, equalizer, precision=precision, **receiving)
    receiver.check_channel(channel)
    return SignalPath(scheme, transmitter, channel, receiver, channel.apply)
