"""Finds the variables inside objects that Keras does not look into."""

from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

from sionna_afdm.core import checks
from sionna_afdm.inspection.members import is_users, package_of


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
    elif package_of(value) in ("sionna", "sionna_afdm") or is_users(value):
        yield from _variables(getattr(value, "__dict__", None), seen)


def _as_weight(variable: tf.Variable) -> keras.Variable:
    trainable = variable.trainable and not variable.dtype.is_complex
    if variable.trainable and not trainable:
        checks.warn(
            "Keras's optimizers cannot train a complex variable, so it is no trainable weight. "
            "Keep its two parts in real variables, as TrainableConstellation does."
        )
    zeros = tf.zeros(variable.shape, variable.dtype)
    weight = keras.Variable(zeros, trainable=trainable, autocast=False)
    weight._value = variable
    return weight


def weights_of(value: Any) -> list[keras.Variable]:
    """The variables in a frame or any other part, as Keras variables on the same memory."""
    weights = []
    for variable in _variables(value, set()):
        if isinstance(variable, tf.Variable):
            # One wrapper a variable, so that a model counts and trains a shared weight once.
            if not hasattr(variable, "_afdm_weight"):
                variable._afdm_weight = _as_weight(variable)
            variable = variable._afdm_weight
        weights.append(variable)
    return weights
