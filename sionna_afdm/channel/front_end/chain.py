"""Wraps a list of callables on samples as one ``FrontEnd``."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.front_end.base import CONTRACT, FrontEnd
from sionna_afdm.channel.front_end.placement import Clock, Mounting, Placement, placed
from sionna_afdm.core import as_tensor, checked_output, guarded, pad_last_axis, trial_run
from sionna_afdm.core.contracts import check_callable
from sionna_afdm.core.inspection.members import generators_in, layers_of

#: A part counts as linear if the error of superposition is at most ``_MOST_NONLINEAR`` times the
#: signal power. The test uses about ``_TRIAL_SAMPLES`` samples.
_MOST_NONLINEAR, _TRIAL_SAMPLES = 1e-8, 2**13
#: A ``FrontEnd``, or any other callable from samples to samples.
Stage = Callable[..., tf.Tensor]


def front_end_list(name: str, value: object) -> tuple[Stage, ...] | None:
    """One callable or a list of them as a tuple, or ``None`` if there is none."""
    if value is None:
        return None
    parts = value if isinstance(value, list | tuple) else [value]
    return tuple(check_callable(name, part, "PhaseNoise(frame, 100)") for part in parts) or None


def _energies(x: tf.Tensor) -> np.ndarray:
    """The energy of each entry along the first axis."""
    return np.sum(abs(np.reshape(x, (len(x), -1))) ** 2, 1)


@dataclasses.dataclass(frozen=True)
class _Setting:
    """Keeps Keras from turning these tuples into tracked ones."""

    mounting: Mounting
    clock: Clock


class FrontEndChain(FrontEnd):
    """Runs the parts at one end of a link in turn. The last must return the frame's T samples.

    Args:
        clock: When the frames are sent, unless a call says otherwise.
    """

    def __init__(
        self, parts: Sequence[Stage], precision: str, mounting: Mounting, clock: Clock
    ) -> None:
        super().__init__(None, precision)
        self._steps = [(part, guarded(part)) for part in parts]
        self._setting = _Setting(mounting, clock)
        #: Whether a part depends on the time, as an oscillator does.
        self.drifts = any(isinstance(x, FrontEnd) and x.has_clock for x in layers_of(parts))

    def parts(self) -> list[Stage]:
        """The parts, as they were given."""
        return [part for part, _ in self._steps]

    def _placement(self, x: tf.Tensor, clock: Clock | None, only_filters: bool) -> Placement:
        setting = self._setting
        return Placement(setting.mounting, clock or setting.clock, x.shape[:-1], only_filters)

    def _step(self, index: int, x: tf.Tensor, where: Placement) -> tf.Tensor:
        """Run the part at ``index``."""
        part, call = self._steps[index]
        length = where.mounting.num_samples if index == len(self._steps) - 1 else None
        with placed(where):
            return checked_output(call(x), part, CONTRACT, [*where.shape, length], self.cdtype)

    def _steps_on(self, indices: Iterable[int], x: tf.Tensor, where: Placement) -> tf.Tensor:
        """Run some parts. They may be built for a longer frame, whose rest is then silent."""
        length = x.shape[-1]
        if silent := where.mounting.num_samples - length:
            x = pad_last_axis(x, after=silent)
        for index in indices:
            x = self._step(index, x, where)
        return x[..., :length] if silent else x

    def apply(self, x: tf.Tensor, clock: Clock | None = None) -> tf.Tensor:
        """Run the parts."""
        return self._steps_on(range(len(self._steps)), x, self._placement(x, clock, False))

    def _filters(self, shape: tf.TensorShape) -> list[int]:
        """The indices of the parts that are linear and not random, on test inputs of ``shape``."""
        item = [*shape[1:-1], self._setting.mounting.num_samples]
        count = max(math.ceil(_TRIAL_SAMPLES / math.prod(item)), 3)
        noise = np.random.default_rng(0).normal(size=(2, count, *item, 2))
        levels = np.geomspace(0.1, 10, count).reshape(-1, *[1] * len(item))
        found = []
        lengths = [item[-1]]
        with trial_run(generators_in(self.parts())):
            a, b = (as_tensor(x @ [1, 1j] * levels, self.cdtype) for x in noise)
            where = self._placement(a, Clock(), only_filters=True)
            for index in range(len(self._steps)):
                mixed, a, b = (self._step(index, x, where) for x in (a + 1j * b, a, b))
                errors = _energies(a + 1j * b - mixed)
                is_linear = np.all(errors <= _MOST_NONLINEAR * _energies(a))
                if is_linear:
                    found.append(index)
                lengths.append(a.shape[-1])
        if all(i in found or lengths[i] == lengths[i + 1] for i in range(len(self._steps))):
            return found
        # A part that changes the sample rate is left out, so only the parts that work at the
        # frame's sample rate can run.
        return [i for i in found if lengths[i] == lengths[i + 1] == item[-1]]

    def filter(self, x: tf.Tensor, clock: Clock | None = None) -> tf.Tensor:
        """Run only the linear parts, which a channel estimator treats as part of the channel."""
        return self._steps_on(self._filters(x.shape), x, self._placement(x, clock, True))

    def call(self, x: tf.Tensor) -> tf.Tensor:  # type: ignore[override]
        """Run the parts with all axes of ``x``, because they may need the antenna axes."""
        return self.apply(x)


class Filters(NamedTuple):
    """The linear parts of the front ends at both ends."""

    sending: FrontEndChain | None
    receiving: FrontEndChain | None

    @property
    def parts(self) -> list[Stage]:
        """All parts of both front ends."""
        return [part for chain in self if chain is not None for part in chain.parts()]

    def around(self, channel: Callable[[tf.Tensor], tf.Tensor], s: tf.Tensor) -> tf.Tensor:
        """``channel(s)``, with the filters before and after it."""
        sent = s if self.sending is None else self.sending.filter(s)
        r = as_tensor(channel(sent), s.dtype)
        return r if self.receiving is None else self.receiving.filter(r)
