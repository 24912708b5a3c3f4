"""Any callables on samples as one ``FrontEnd``."""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from sionna_afdm.adapters.parts import keeps_call_of
from sionna_afdm.core.contracts import check_callable, checked_output
from sionna_afdm.front_end.base import CONTRACT, FrontEnd
from sionna_afdm.inspection.graphs import guarded


def front_end_list(name: str, value: Any) -> tuple[Any, ...] | None:
    """One callable or a list of them as a tuple, or ``None`` if there is none."""
    parts = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return tuple(check_callable(name, part, "PhaseNoise(frame, 100)") for part in parts) or None


class FrontEndChain(FrontEnd):
    """Each part in turn, at one end of a link. The last one must return T samples."""

    def __init__(
        self, parts: Sequence[Any], precision: str, num_active: int, num_devices: int
    ) -> None:
        super().__init__(None, precision)
        self._steps = [(part, guarded(part)) for part in parts]
        self._num_active, self._num_devices = num_active, num_devices

    def _run(self, index: int, x: tf.Tensor, shape: list[int | None]) -> tf.Tensor:
        """One part, in a chain whose input had this ``shape``."""
        (part, call), options = self._steps[index], {}
        if keeps_call_of(part, FrontEnd) and x.shape[-1] is not None:
            oversampling = max(x.shape[-1] // shape[-1], 1)
            options = {
                "num_active": oversampling * self._num_active,
                "num_devices": self._num_devices,
            }
        wanted = shape if index == len(self._steps) - 1 else [*shape[:-1], None]
        return checked_output(call(x, **options), part, CONTRACT, wanted, self.cdtype)

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """Run the parts."""
        shape = x.shape.as_list()
        for index in range(len(self._steps)):
            x = self._run(index, x, shape)
        return x

    def filter(self, x: tf.Tensor) -> tf.Tensor:
        """Run only the parts that a channel estimator takes for a part of the channel."""
        shape = x.shape.as_list()
        for index, (part, _) in enumerate(self._steps):
            if isinstance(part, FrontEnd) and part.is_filter:
                x = self._run(index, x, shape)
        return x

    def call(self, x: tf.Tensor) -> tf.Tensor:  # type: ignore[override]
        """The parts see all axes, as they may need those of the antennas."""
        return self.apply(x)


def as_front_end(
    parts: Sequence[Any] | None, precision: str, num_active: int, num_devices: int
) -> FrontEndChain | None:
    """The result of ``front_end_list`` as one front end, if there is any."""
    return FrontEndChain(parts, precision, num_active, num_devices) if parts else None
