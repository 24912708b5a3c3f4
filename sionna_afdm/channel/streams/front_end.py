"""Front ends on a stream."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.front_end.base import FrontEnd, StreamStage
from sionna_afdm.channel.front_end.chain import Stage, front_end_list
from sionna_afdm.channel.streams.base import StreamLayer
from sionna_afdm.core import as_tensor, checked_output, checks, name_of, register, trial_run
from sionna_afdm.core.inspection.members import generators_of, holds_users_code, layers_of

_CONTRACT = "a part of a stream asks for complex samples [..., n] in and out"
#: Longer inputs pass in pieces of about this many samples, which bounds the memory.
_SAMPLES_AT_ONCE = 60_000
_TRIAL_SAMPLES, _TRIAL_CUT = 96, 37


def _has_state(layer: object) -> bool:
    if not isinstance(layer, FrontEnd):
        return isinstance(layer, StreamLayer)
    return bool(layer.memory) or layer.has_clock or layer.overrides_method(FrontEnd, "on_stream")


def _stage_of(part: Stage, oversampling: int) -> StreamStage:
    if isinstance(part, FrontEnd):
        return part.on_stream(oversampling)
    if inner := list(filter(_has_state, layers_of(part))):
        raise checks.ArgumentError(
            f"a part is or holds a {name_of(inner[0])}, which keeps its own place in a stream. "
            "Give the front ends one by one in the list, and call a StreamChannel by itself.",
            "parts",
        )
    return StreamStage(lambda x, first, outputs: part(x))


@dataclasses.dataclass
class _Running:
    """A part, with the last samples that it has taken, and their number."""

    part: Stage
    stage: StreamStage
    history: tf.Tensor | None = None
    position: int = 0

    def advance(self, count: int) -> range:
        """Count so many more input samples, and return the indices of their output samples."""
        before, self.position = self.position, self.position + count
        return range(*(math.ceil(n * self.stage.rate) for n in (before, self.position)))

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        memory = self.stage.memory
        if self.history is None:
            self.history = tf.zeros([*x.shape[:-1], memory], x.dtype)
        first, samples = self.position - memory, tf.concat([self.history, x], -1)
        self.history = samples[..., x.shape[-1] :]
        if not (outputs := self.advance(x.shape[-1])):
            return x[..., :0]
        y = self.stage.run(samples, first, outputs)
        return checked_output(y, self.part, _CONTRACT, [*x.shape[:-1], len(outputs)], x.dtype)


def _check_any_cutting(part: Stage, oversampling: int, x: tf.Tensor) -> None:
    """Refuse a part that is not random, and whose output depends on how the stream is cut."""

    def output(*pieces: tf.Tensor) -> np.ndarray:
        return np.concatenate(list(map(_Running(part, _stage_of(part, oversampling)), pieces)), -1)

    whole, again = output(x), output(x)
    in_pieces = output(x[..., :_TRIAL_CUT], x[..., _TRIAL_CUT:])
    tolerance = 1e-4 * abs(whole).max()
    if abs(again - whole).max() <= tolerance < abs(in_pieces - whole).max():
        raise checks.ArgumentError(
            f"the output of {name_of(part)} depends on how the stream is cut into calls. Write it "
            "as a FrontEnd. State its memory, and give its apply the keyword start for the time.",
            "parts",
        )


@register
class StreamFrontEnd(StreamLayer):
    """Runs front ends on a stream, and goes on where the last call ended.

    Called ``x -> y``, with any number of complex samples ``[..., n]``. However the stream is cut
    into calls, the output is the same. It has as many samples as the input, unless a part changes
    the sample rate.

    Args:
        parts: A front end or a list of them. A function must work on each sample alone.
        oversampling: The input's sample rate, divided by that of the parts' frames. A
            ``PulseShaper`` or a ``MatchedFilter`` changes it for the parts after it.

    Attributes:
        latency: A stream cannot look ahead. So its output is later, by this many input samples,
            than that of the same parts on the whole signal.

    >>> shaper = afdm.StreamFrontEnd(afdm.PulseShaper(afdm.RaisedCosine(0.25, 6), 4))
    >>> shaper(tf.ones(3)).shape, shaper(tf.ones(10)).shape
    (TensorShape([12]), TensorShape([40]))
    """

    def __init__(
        self,
        parts: Stage | Sequence[Stage],
        oversampling: int = 1,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.parts = front_end_list("parts", parts) or ()
        self.oversampling = checks.integer("oversampling", oversampling, 1)
        with trial_run():
            running = self._started()
        rates = np.cumprod([Fraction(1), *(x.stage.rate for x in running)])[:-1]
        self.latency = float(sum(x.stage.latency / n for x, n in zip(running, rates, strict=True)))
        self._memory = math.ceil(
            sum(x.stage.memory / n for x, n in zip(running, rates, strict=True))
        )
        self._forget()

    def _factors(self) -> list[int]:
        """The oversampling at the input of each part."""
        factors = [Fraction(self.oversampling)]
        for part in self.parts:
            factors.append(factors[-1] * (part.rate_change if isinstance(part, FrontEnd) else 1))
            if factors[-1].denominator > 1:
                raise checks.ArgumentError(
                    f"{name_of(part)} needs oversampled input. Give "
                    f"oversampling={self.oversampling * factors[-1].denominator}.",
                    "oversampling",
                )
        return [int(x) for x in factors[:-1]]

    def _started(self) -> list[_Running]:
        pairs = zip(self.parts, self._factors(), strict=True)
        return [_Running(part, _stage_of(part, factor)) for part, factor in pairs]

    def _forget(self) -> None:
        self._stages = functools.cache(self._started)  # The first call draws the random numbers.

    def _check_parts(self, shape: tf.TensorShape) -> None:
        noise = np.random.default_rng(0).normal(size=(*shape[:-1], _TRIAL_SAMPLES, 2)) @ [1, 1j]
        with trial_run(generators_of(self.parts)):
            for part, factor in zip(self.parts, self._factors(), strict=True):
                if holds_users_code(part) or not isinstance(part, FrontEnd):
                    _check_any_cutting(part, factor, as_tensor(noise, self.cdtype))

    def _run(self, x: tf.Tensor) -> tf.Tensor:
        for stage in self._stages():
            x = stage(x)
        return x

    def _pass_silence(self, count: int) -> None:
        if self._batch_shape is not None:  # The filters ring out first.
            ringing = min(count, self._memory)
            self._run(tf.zeros([*self._batch_shape, ringing], self.cdtype))
            count -= ringing
        for stage in self._stages():
            count = len(stage.advance(count))

    def call(self, x: tf.Tensor) -> tf.Tensor:
        """Impair the next samples."""
        if self._batch_shape is None and tf.executing_eagerly():
            self._check_parts(x.shape)
        x = self._checked(x)
        starts = range(0, max(x.shape[-1], 1), _SAMPLES_AT_ONCE)
        y = tf.concat([self._run(x[..., i : i + _SAMPLES_AT_ONCE]) for i in starts], -1)
        self._position += x.shape[-1]
        return y
