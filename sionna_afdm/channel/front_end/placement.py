"""Tells the front ends of a link where and when they run, however they are wrapped."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import tensorflow as tf

from sionna_afdm.channel import consecutive
from sionna_afdm.channel.keyed_rng import KeyedRng
from sionna_afdm.core import sizes


class Clock(NamedTuple):
    """When the frames that pass a front end are sent.

    Attributes:
        num_frames: How many frames in a row form one signal.
        start: The time of that signal's first sample, in samples since the transmission began.
        delay: The samples from the block's first transmission to this one.
        keys: For blocks that are sent several times, the keys ``[blocks, 2]`` of a ``KeyedRng``.
    """

    num_frames: int = 1
    start: int = 0
    delay: float | tf.Tensor = 0
    keys: tf.Tensor | None = None


class Mounting(NamedTuple):
    """What a link knows about the samples at one of its ends, as in ``FrontEnd.call``."""

    num_samples: int
    num_active: int
    num_devices: int
    num_blocks: int
    antenna_shape: tuple[int, ...]


@dataclasses.dataclass
class Placement:
    """One pass through the front ends at one end, whose input has the batch axes ``shape``.

    With ``only_filters``, the front ends that state ``distorts`` pass their input on unchanged.
    """

    mounting: Mounting
    clock: Clock
    shape: tf.TensorShape
    only_filters: bool
    #: The oversampling of the frames, by the number of their samples.
    _rates: dict[int, int] = dataclasses.field(default_factory=dict)
    #: A number for each front end, by its ``id``.
    _ordinals: dict[int, int] = dataclasses.field(default_factory=dict)

    def oversampling(self, length: int | None) -> int | None:
        """The oversampling of frames of this ``length``, or ``None`` if it is unknown."""
        if length is None:
            return None
        factor, rest = divmod(length, self.mounting.num_samples)
        return self._rates.get(length, None if rest else factor)

    def keywords(self, length: int) -> dict[str, int]:
        """The keywords for ``length`` samples, which may be oversampled or only a part."""
        mounting = self.mounting
        if length < mounting.num_samples:
            return {"num_devices": mounting.num_devices}
        factor = self.oversampling(length) or length // mounting.num_samples
        return {
            "num_active": factor * mounting.num_active,
            "num_devices": mounting.num_devices,
            "num_blocks": mounting.num_blocks,
        }

    def _num_antennas(self, x: tf.Tensor) -> int | None:
        """The number of antennas in ``x``, of which a user's function may have kept only some."""
        (antennas,) = self.mounting.antenna_shape or (1,)
        if x.shape[:-1].as_list() == self.shape.as_list():
            return antennas
        own, whole = x.shape[:-1].num_elements(), self.shape.num_elements()
        return own * antennas // whole if own and whole and not own * antennas % whole else None

    def run_on(
        self, part: object, rate: Fraction, apply: Callable[..., tf.Tensor], x: tf.Tensor
    ) -> tf.Tensor | None:
        """``apply`` on the signal that the frames ``x`` form, or ``None`` if ``x`` is not frames.

        ``part`` multiplies the sample rate by ``rate``. A frame that is longer than its T samples
        holds a filter's tails, which it shares with its neighbours.
        """
        count, start, delay, keys = self.clock
        factor, antennas = self.oversampling(x.shape[-1]), self._num_antennas(x)
        if factor is None or antennas is None or (factor * rate).denominator > 1:
            return None
        hop, new_hop = (int(self.mounting.num_samples * factor * n) for n in (1, rate))
        signal = consecutive.join(tf.reshape(x, [-1, count, antennas, x.shape[-1]]), hop)
        ordinal = self._ordinals.setdefault(id(part), len(self._ordinals))
        y = apply(
            signal,
            start=delay + (start - (x.shape[-1] - hop) / (2 * factor)),
            transmission_start=delay,
            oversampling=factor,
            tf_rng=None if keys is None else KeyedRng(keys, ordinal),
        )
        frames = consecutive.cut(y, count, new_hop)
        self._rates[frames.shape[-1]] = int(factor * rate)
        return tf.reshape(frames, [*sizes(x)[:-1], frames.shape[-1]])


current = contextvars.ContextVar[Placement | None]("placement", default=None)


@contextlib.contextmanager
def placed(placement: Placement | None) -> Iterator[None]:
    """Give this placement to every front end that runs in the body."""
    token = current.set(placement)
    try:
        yield
    finally:
        current.reset(token)
