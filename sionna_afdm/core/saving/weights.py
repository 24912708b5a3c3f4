"""Finds the variables inside objects that Keras does not look into."""

from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf
from sionna.phy import Object


def _variables(value: Any, seen: set[int]) -> Iterator[Any]:
    if id(value) in seen:
        return
    seen.add(id(value))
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
    elif isinstance(value, Object) or type(value).__module__.startswith("sionna"):
        yield from _variables(getattr(value, "__dict__", None), seen)


def weights_of(value: Any) -> list[keras.Variable]:
    """The variables in a Sionna block or a frame, as Keras variables on the same memory."""
    weights = []
    for variable in _variables(value, set()):
        if isinstance(variable, tf.Variable):
            # One wrapper a variable, so that a model counts and trains a shared weight once.
            if not hasattr(variable, "_afdm_weight"):
                zeros = tf.zeros(variable.shape, variable.dtype)
                weight = keras.Variable(zeros, trainable=variable.trainable, autocast=False)
                weight._value, variable._afdm_weight = variable, weight
            variable = variable._afdm_weight
        weights.append(variable)
    return weights
