"""Serialises a link, so that it can be sent to the workers of a cluster."""

import functools
import io
import pickle
import random
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from sionna.phy import config

from sionna_afdm.core.compat.keras_state import plain_container
from sionna_afdm.core.compat.packages import is_known, is_users
from sionna_afdm.core.inspection import members
from sionna_afdm.core.saving import Configurable

FIX = (
    "Pass a function without arguments that builds it, and install your own modules on the workers."
)


def _shared_objects() -> list[object]:
    """The global config and generators, which are sent by reference.

    A copy of a generator, for example inside a ``BinarySource``, would not be seeded.
    """
    functions: list[Any] = [np.random.random, random.random]
    return [config, config.tf_rng, config.np_rng, config.py_rng, *(f.__self__ for f in functions)]


def _shared_object(index: int) -> object:
    return _shared_objects()[index]


def _rebuild_layer(
    construct: Callable[[], keras.layers.Layer],
    shapes: dict[str, object] | None,
    weights: list[np.ndarray],
    values: dict[str, Any],
) -> keras.layers.Layer:
    layer = construct()
    if shapes and not layer.built:
        layer.build_from_config(shapes)
    for name, value in values.items():
        if not hasattr(layer, name) or not np.array_equal(getattr(layer, name), value):
            setattr(layer, name, value)
    if weights and not layer.weights:
        raise TypeError(
            f"{type(layer).__name__} makes its weights in its first call. Give it a method build."
        )
    layer.set_weights(weights)
    return layer


def _reduce_layer(layer: keras.layers.Layer) -> Any:
    """Tell pickle how to rebuild a layer from its arguments and weights.

    Keras would pickle the layer as a model file, which cannot hold functions or the user's classes.
    """
    kind: Any = type(layer)
    values = members.plain_attributes(layer) if is_users(layer) else {}
    names = members.constructor_names(kind)
    if isinstance(layer, Configurable):
        construct = functools.partial(kind, **layer.arguments())
    elif not is_users(layer):
        return NotImplemented
    elif all(hasattr(layer, name) for name in names):
        construct = functools.partial(kind, **{name: getattr(layer, name) for name in names})
    else:  # Keras keeps the constructor's arguments, if they are plain.
        construct = functools.partial(kind.from_config, layer.get_config())
    return _rebuild_layer, (construct, layer.get_build_config(), layer.get_weights(), values)


def pack(value: object) -> bytes:
    """Serialise ``value``, including the user's own classes and functions."""
    import cloudpickle

    shared = _shared_objects()

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            for index, one in enumerate(shared):
                if item is one:
                    return _shared_object, (index,)
            if kind := plain_container(item):
                return kind, (kind(item),)
            if isinstance(item, keras.layers.Layer):
                return _reduce_layer(item)
            if isinstance(item, Configurable) and is_known(item):
                return functools.partial(type(item), **item.arguments()), ()
            return super().reducer_override(item)

    stream = io.BytesIO()
    try:
        Pickler(stream).dump(value)
    except Exception as error:
        raise TypeError(f"the link cannot be sent to the workers ({error}). {FIX}") from error
    return stream.getvalue()


def unpack(data: bytes) -> Any:
    """The inverse of ``pack``."""
    try:
        return pickle.loads(data)
    except Exception as error:
        raise TypeError(f"a worker cannot rebuild the link ({error}). {FIX}") from error
