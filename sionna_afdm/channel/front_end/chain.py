"""Wraps a list of callables on samples as one ``FrontEnd``."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.front_end.base import CONTRACT, FrontEnd, Placement, placed
from sionna_afdm.core import as_tensor, checked_output, guarded, trial_run
from sionna_afdm.core.contracts import check_callable
from sionna_afdm.core.inspection.members import generators_in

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


class FrontEndChain(FrontEnd):
    """Runs the parts at one end of a link in turn. The last must return the frame's T samples."""

    def __init__(
        self,
        parts: Sequence[Stage],
        precision: str,
        num_active: int,
        num_devices: int,
        num_blocks: int,
    ) -> None:
        super().__init__(None, precision)
        self._steps = [(part, guarded(part)) for part in parts]
        self._num_blocks, self._num_devices = num_blocks, num_devices
        self._num_active = num_active // num_blocks

    def parts(self) -> list[Stage]:
        """The parts, as they were given."""
        return [part for part, _ in self._steps]

    def _run(self, index: int, x: tf.Tensor, shape: list[Any], only_filters: bool) -> tf.Tensor:
        """Run the part at ``index``. ``shape`` is the shape of the whole chain's input."""
        part, call = self._steps[index]
        is_last = index == len(self._steps) - 1
        expected = shape if is_last else [*shape[:-1], None]
        sizes = shape[-1], self._num_active, self._num_devices, self._num_blocks
        with placed(Placement(*sizes, only_filters)):
            return checked_output(call(x), part, CONTRACT, expected, self.cdtype)

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """Run the parts."""
        shape = x.shape.as_list()
        for index in range(len(self._steps)):
            x = self._run(index, x, shape, only_filters=False)
        return x

    def _filters(self, shape: Sequence[int | None]) -> list[int]:
        """The indices of the parts that are linear and not random, on test inputs of ``shape``."""
        item: list[Any] = list(shape[1:])
        count = max(math.ceil(_TRIAL_SAMPLES / math.prod(item)), 3)
        noise = np.random.default_rng(0).normal(size=(2, count, *item, 2))
        levels = np.geomspace(0.1, 10, count).reshape(-1, *[1] * len(item))
        found = []
        lengths = [item[-1]]
        with trial_run(generators_in(self.parts())):
            a, b = (as_tensor(x @ [1, 1j] * levels, self.cdtype) for x in noise)
            for index in range(len(self._steps)):
                mixed = self._run(index, a + 1j * b, [count, *item], only_filters=True)
                a = self._run(index, a, [count, *item], only_filters=True)
                b = self._run(index, b, [count, *item], only_filters=True)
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

    def filter(self, x: tf.Tensor) -> tf.Tensor:
        """Run only the linear parts, which a channel estimator treats as part of the channel."""
        shape = x.shape.as_list()
        for index in self._filters(shape):
            x = self._run(index, x, shape, only_filters=True)
        return x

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
