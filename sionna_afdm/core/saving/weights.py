"""Finds the variables inside objects that Keras does not look into."""

from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

from sionna_afdm.core.compat.keras_state import as_weight
from sionna_afdm.core.compat.packages import is_known, is_users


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
