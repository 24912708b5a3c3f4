"""Constructor arguments in the JSON form of Keras."""

import inspect
from typing import Any, TypeVar

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import Object

from sionna_afdm.core.saving import sionna_blocks
from sionna_afdm.core.saving.weights import weights_of

C = TypeVar("C", bound="Configurable")
T = TypeVar("T", bound=type)


def register(cls: T) -> T:
    """Let Keras load ``cls`` without ``custom_objects``. Its name is part of the file format."""
    keras.saving.register_keras_serializable("sionna_afdm")(cls)
    return cls


def _entry(cls: type, config: dict[str, Any]) -> dict[str, Any]:
    name = keras.saving.get_registered_name(cls)
    return {"module": None, "class_name": cls.__name__, "registered_name": name, "config": config}


@register
class Array:
    """The stored form of an array. JSON has no complex numbers."""

    @staticmethod
    def describe(value: Any) -> dict[str, Any]:
        """The config of an array, tensor or variable."""
        array = np.asarray(value)
        config = {"dtype": array.dtype.name, "real": array.real.tolist()}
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
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | tf.Tensor | tf.Variable):
        entry = _entry(Array, Array.describe(value))
    elif hasattr(value, "get_config"):
        entry = _entry(type(value), value.get_config())
    elif isinstance(value, Object):
        arguments = {k: encode(v) for k, v in sionna_blocks.arguments_of(value).items()}
        entry = _entry(SionnaObject, {"class": type(value).__name__, "arguments": arguments})
    else:
        raise TypeError(f"{value!r} cannot be saved. Use save_weights, and rebuild it in code.")
    if weights_of(value):
        entry["shared_object_id"] = id(value)  # Keras then builds it once for all its users.
    return entry


def decode(data: Any) -> Any:
    """The inverse of ``encode``. An object that is already built stays as it is."""
    if isinstance(data, Configurable):
        return data
    return keras.saving.deserialize_keras_object(data)


class Configurable:
    """An object that keeps each constructor argument in an attribute of the same name."""

    @classmethod
    def _parameters(cls) -> list[str]:
        parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]
        return [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._parameters()}

    def get_config(self) -> dict[str, Any]:
        """The constructor arguments, as JSON data."""
        return {name: encode(value) for name, value in self._arguments().items()}

    @classmethod
    def from_config(cls: type[C], config: dict[str, Any]) -> C:
        """The object that ``get_config`` describes."""
        return cls(**{name: decode(value) for name, value in config.items()})
