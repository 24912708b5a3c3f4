"""The contract of a front end."""

from typing import Any

import tensorflow as tf

from sionna_afdm.core.contracts import check_callable, checked_output
from sionna_afdm.inspection.graphs import call_part

_CONTRACT = (
    "a front end asks for complex samples [..., T] in and out. Within a list, only the last "
    "part has to return T samples"
)


def as_chain(name: str, value: Any) -> tuple[Any, ...] | None:
    """One callable or a list of them as a tuple, or ``None`` if there is none."""
    parts = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return tuple(check_callable(name, part, "PhaseNoise(frame, 100)") for part in parts) or None


def apply_chain(chain: Any, samples: tf.Tensor) -> tf.Tensor:
    """The samples after each part in turn."""
    shape = samples.shape.as_list()
    for index, part in enumerate(chain or (), 1):
        wanted = shape if index == len(chain) else [*shape[:-1], None]
        samples = checked_output(call_part(part, samples), part, _CONTRACT, wanted, samples.dtype)
    return samples
