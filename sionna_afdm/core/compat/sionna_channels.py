"""All code of this package that reads the private state of Sionna's channel models."""

import contextlib
import copy
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import tensorflow as tf
from scipy.constants import speed_of_light
from sionna.phy import Object, config
from sionna.phy.channel import CIRDataset, RayleighBlockFading
from sionna.phy.channel.tr38901 import CDL, TDL, SystemLevelChannel


def has_fixed_profile(model: object) -> bool:
    """Whether ``model`` is Sionna's TDL or CDL, with an unchanged ``__call__``.

    Such a model has fixed delays, and its gains are sums of sinusoids with bounded Doppler shifts.
    """
    return isinstance(model, TDL | CDL) and type(model).__call__ in (TDL.__call__, CDL.__call__)


def takes_any_times(model: object) -> bool:
    """Whether ``rates_for`` works for ``model``, which is so for Sionna's own fading models."""
    calls = (TDL, CDL, SystemLevelChannel, RayleighBlockFading)
    return any(type(model).__call__ is kind.__call__ for kind in calls)


def rates_for(seconds: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """A ``sampling_frequency`` that puts the time steps 1, 2, ... of a model at these ``seconds``.

    Sionna's models divide ``range(num_time_steps)`` by it, and have no other way to start late.
    """
    steps = tf.range(1, seconds.shape[0] + 1, dtype=tf.float64)
    return tf.cast(tf.concat([tf.ones([1], tf.float64), steps / seconds], 0), dtype)


def in_double_precision(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """A copy of one of Sionna's models that computes in double precision."""
    copies = {} if copies is None else copies
    if isinstance(value, tf.Tensor | tf.Variable):
        wider = {tf.float32: tf.float64, tf.complex64: tf.complex128}
        return tf.cast(value, wider[value.dtype]) if value.dtype in wider else value
    if not isinstance(value, Object):
        return value
    if id(value) not in copies:
        twin = copies[id(value)] = copy.copy(value)
        vars(twin).update({name: in_double_precision(x, copies) for name, x in vars(value).items()})
        twin._precision = "double"
    return copies[id(value)]


@contextlib.contextmanager
def drawing_from(rng: Any) -> Iterator[None]:
    """Give the body the methods ``normal`` and ``uniform`` of ``rng`` in ``config.tf_rng``."""
    members = vars(config.tf_rng)
    earlier = {name: members[name] for name in ("normal", "uniform") if name in members}
    members.update(normal=rng.normal, uniform=rng.uniform)
    try:
        yield
    finally:
        del members["normal"], members["uniform"]
        members.update(earlier)


class SingleDraws:
    """Draws in single precision, so that a copy in double precision gets its original's numbers."""

    def __init__(self) -> None:
        self._normal, self._uniform = config.tf_rng.normal, config.tf_rng.uniform

    def normal(
        self, shape: Any, mean: Any = 0.0, stddev: Any = 1.0, dtype: Any = tf.float32
    ) -> Any:
        """As ``tf.random.Generator.normal``."""
        return mean + stddev * tf.cast(self._normal(shape), dtype)

    def uniform(self, shape: Any, minval: Any = 0, maxval: Any = 1, dtype: Any = tf.float32) -> Any:
        """As ``tf.random.Generator.uniform``."""
        if dtype != tf.float64:
            return self._uniform(shape, minval, maxval, dtype)
        return minval + (maxval - minval) * tf.cast(self._uniform(shape), dtype)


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
