"""All code of this package that reads the private state of Sionna's channel models."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import tensorflow as tf
from scipy.constants import speed_of_light
from sionna.phy.channel import CIRDataset
from sionna.phy.channel.tr38901 import CDL, TDL, SystemLevelChannel


def has_fixed_profile(model: object) -> bool:
    """Whether ``model`` is Sionna's TDL or CDL, with an unchanged ``__call__``.

    Such a model has fixed delays, and its gains are sums of sinusoids with bounded Doppler shifts.
    """
    return isinstance(model, TDL | CDL) and type(model).__call__ in (TDL.__call__, CDL.__call__)


def largest_shift(model: TDL | CDL) -> float:
    """The largest Doppler shift in Hz."""
    return float(model._max_speed) / speed_of_light * float(model._carrier_frequency)


def physical_settings(model: object) -> dict[str, Any]:
    """The model's ``carrier_frequency``, largest ``speed`` and ``delay_spread``, if it has them."""
    if isinstance(model, TDL | CDL):
        return {
            "carrier_frequency": model._carrier_frequency,
            "speed": model._max_speed,
            "delay_spread": model.delay_spread,
        }
    if not isinstance(model, SystemLevelChannel):
        return {}
    if not model._set_topology_called:
        raise ValueError("the model has no topology yet. Call its set_topology first.")
    speeds = tf.norm(model._scenario.ut_velocities, axis=-1)
    return {"carrier_frequency": model._scenario.carrier_frequency, "speed": tf.reduce_max(speeds)}


def topology_size(model: object) -> int | None:
    """The batch size of a system-level model's topology."""
    return model._scenario.ut_loc.shape[0] if isinstance(model, SystemLevelChannel) else None


class Topology:
    """The values that ``set_topology`` last gave to a system-level model.

    Two topologies are equal if they hold the very same objects. A topology that was set inside a
    graph has no values to compare, so it equals any other topology.
    """

    def __init__(self, model: SystemLevelChannel) -> None:
        placement = ("ut_loc", "bs_loc", "ut_orientations", "bs_orientations", "ut_velocities")
        self._values = [getattr(model._scenario, name) for name in (*placement, "los")]
        self.is_in_graph = any(map(tf.is_symbolic_tensor, self._values))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Topology):
            return False
        is_same = all(map(operator.is_, self._values, other._values))
        return is_same or self.is_in_graph or other.is_in_graph


def topology(model: object) -> Topology | None:
    """The topology of a system-level model."""
    return Topology(model) if isinstance(model, SystemLevelChannel) else None


def row_generator(model: Any) -> Callable[[], Iterable[Any]] | None:
    """The generator behind a ``CIRDataset``."""
    return model._cir_generator if type(model).__call__ is CIRDataset.__call__ else None


def row_shapes(model: CIRDataset) -> list[tuple[int, ...]]:
    """The shapes of gains and delays that a ``CIRDataset`` declares for a row."""
    return [tuple(spec.shape) for spec in model._dataset.element_spec]
