"""Any callables on samples as one ``FrontEnd``."""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from sionna_afdm.core.contracts import check_callable, checked_output
from sionna_afdm.front_end.base import CONTRACT, FrontEnd
from sionna_afdm.inspection.graphs import guarded


def front_end_list(name: str, value: Any) -> tuple[Any, ...] | None:
    """One callable or a list of them as a tuple, or ``None`` if there is none."""
    parts = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return tuple(check_callable(name, part, "PhaseNoise(frame, 100)") for part in parts) or None


class FrontEndChain(FrontEnd):
    """Each part in turn. The last one must return as many samples as the first one got."""

    def __init__(self, parts: Sequence[Any], precision: str) -> None:
        super().__init__(None, precision)
        self._steps = [(part, guarded(part)) for part in parts]

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """Run the parts."""
        shape = x.shape.as_list()
        for index, (part, call) in enumerate(self._steps, 1):
            wanted = shape if index == len(self._steps) else [*shape[:-1], None]
            x = checked_output(call(x), part, CONTRACT, wanted, self.cdtype)
        return x

    def call(self, x: tf.Tensor) -> tf.Tensor:
        """The parts see all axes, as they may need those of the antennas."""
        return self.apply(x)


def as_front_end(parts: Sequence[Any] | None, precision: str) -> FrontEnd | None:
    """The result of ``front_end_list`` as one front end, if there is any."""
    return FrontEndChain(parts, precision) if parts else None
