"""Converts constructor arguments to and from Keras's JSON format, and finds their weights."""

import base64
import inspect
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import Object

from sionna_afdm.core import checks
from sionna_afdm.core.compat import sionna_blocks
from sionna_afdm.core.compat.keras_state import as_weight
from sionna_afdm.core.compat.packages import is_known, is_users
from sionna_afdm.core.immutable import Immutable, is_plain
from sionna_afdm.core.saving import migration


def _variables(value: Any, seen: set[int]) -> Iterator[Any]:
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, tf.random.Generator | type):
        return
    if isinstance(value, keras.Variable | tf.Variable):
        yield value
    elif isinstance(value, keras.layers.Layer):
        yield from value.weights
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _variables(item, seen)
    elif isinstance(value, dict):
        for item in value.values():
            yield from _variables(item, seen)
    elif is_known(value) or is_users(value):
        yield from _variables(getattr(value, "__dict__", None), seen)


def weights_of(value: Any) -> list[keras.Variable]:
    """The variables in a frame or any other part, as Keras variables that share their memory."""
    return [as_weight(x) if isinstance(x, tf.Variable) else x for x in _variables(value, set())]


C = TypeVar("C", bound="Configurable")
T = TypeVar("T", bound=type)
#: Larger arrays are stored as their bytes.
_MOST_LISTED = 2**14


def register(cls: T) -> T:
    """Let Keras load ``cls`` without ``custom_objects``. Its name is part of the file format."""
    keras.saving.register_keras_serializable("sionna_afdm")(cls)
    return cls


def _entry(cls: type, config: dict[str, Any]) -> dict[str, Any]:
    name = keras.saving.get_registered_name(cls)
    module = "keras.layers" if getattr(keras.layers, cls.__name__, None) is cls else None
    module = "keras" if getattr(keras, cls.__name__, None) is cls else module
    return {"module": module, "class_name": cls.__name__, "registered_name": name, "config": config}


@register
class Array:
    """The stored form of an array. JSON has no complex numbers."""

    @staticmethod
    def describe(value: Any) -> dict[str, Any]:
        """The config of an array, tensor or variable."""
        array = np.asarray(value)
        config: dict[str, Any] = {"dtype": array.dtype.name}
        if array.size > _MOST_LISTED:
            data = array.astype(array.dtype.newbyteorder("<")).tobytes()
            config |= {"shape": list(array.shape), "base64": base64.b64encode(data).decode()}
        else:
            config["real"] = array.real.tolist()
            if np.iscomplexobj(array):
                config["imag"] = array.imag.tolist()
        if isinstance(value, tf.Variable):
            config["trainable"] = value.trainable
        return config

    def get_config(self) -> dict[str, Any]:
        """Keras registers only classes that have this method."""
        raise NotImplementedError

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """The array or variable."""
        if "base64" in config:
            stored = np.dtype(config["dtype"]).newbyteorder("<")
            array = np.frombuffer(base64.b64decode(config["base64"]), stored)
            array = array.reshape(config["shape"]).astype(config["dtype"])
        else:
            array = np.array(config["real"], config["dtype"])
        if "imag" in config:
            array.imag = config["imag"]
        return tf.Variable(array, trainable=config["trainable"]) if "trainable" in config else array


@register
class SionnaObject:
    """The stored form of one of Sionna's objects."""

    get_config = Array.get_config

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """The object itself."""
        if config["class"] not in sionna_blocks.CLASSES:
            raise ValueError(f"the file asks for {config['class']!r}. Upgrade sionna_afdm.")
        arguments = {name: decode(value) for name, value in config["arguments"].items()}
        return sionna_blocks.construct(sionna_blocks.CLASSES[config["class"]], arguments)


def encode(value: Any) -> Any:
    """``value`` as JSON data."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, Mapping):
        return {name: encode(item) for name, item in value.items()}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | tf.Tensor | tf.Variable):
        entry = _entry(Array, Array.describe(value))
    elif isinstance(value, keras.layers.Layer) and not isinstance(value, Configurable):
        entry = _entry(type(value), value.get_config())
        if build_config := value.get_build_config():  # Its weights exist only once it is built.
            entry["build_config"] = keras.saving.serialize_keras_object(build_config)
    elif hasattr(value, "get_config"):
        entry = _entry(type(value), value.get_config())
    elif inspect.isfunction(value) and keras.saving.get_registered_name(value) != value.__name__:
        return keras.saving.serialize_keras_object(value)
    elif isinstance(value, Object):
        arguments = {k: encode(v) for k, v in sionna_blocks.arguments_of(value).items()}
        entry = _entry(SionnaObject, {"class": type(value).__name__, "arguments": arguments})
    else:
        raise TypeError(
            f"{value!r} cannot be saved. Give it get_config and register it with Keras, or use "
            "save_weights and rebuild it in code."
        )
    if weights_of(value):
        # Keras then builds it once for all parts that share it.
        entry["shared_object_id"] = id(value)
    return entry


def decode(data: Any) -> Any:
    """The inverse of ``encode``. An object that is already built stays as it is."""
    if not isinstance(data, dict | list):
        return data
    if isinstance(data, list):
        return [decode(item) for item in data]
    return keras.saving.deserialize_keras_object(data)


class Configurable(Immutable):
    """An object that Keras can save, as the arguments of its constructor."""

    def _as_given(self, stored: dict[str, Any]) -> dict[str, Any]:
        """How the arguments that were given differ from the ``stored`` ones, for ``replace``."""
        kept, parameters = self._kept_arguments(), self._parameters()
        optional = [name for name, p in parameters.items() if p.default is None]
        filled_in = [name for name in optional if stored.get(name) is not None and name not in kept]
        return dict.fromkeys(filled_in) | {
            name: x
            for name, x in kept.items()
            if is_plain(x) and not (is_plain(stored.get(name)) and stored[name] == x)
        }

    def get_config(self) -> dict[str, Any]:
        """The constructor arguments, as JSON data."""
        values = self.arguments()
        if is_known(self.from_config.__func__) and (as_given := self._as_given(values)):  # type: ignore[attr-defined]
            values["as_given"] = as_given
        return {name: encode(value) for name, value in values.items()}

    @classmethod
    def from_config(cls: type[C], config: dict[str, Any]) -> C:
        """The object that ``get_config`` of this or an earlier release describes."""
        config = dict(migration.current_config(keras.saving.get_registered_name(cls), config))
        as_given = config.pop("as_given", {})
        with checks.loading() as objections:
            built = cls(**{name: decode(value) for name, value in config.items()})
        if objections:
            built._objection = objections[0]
        if "_made_by" in vars(built):
            built._restate(as_given)
        return built
