"""Checks that a part of a link returns what its contract requires."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from sionna_afdm.core.tensors import as_tensor


def name_of(part: object) -> str:
    """The name of a part, for use in a message."""
    owner = getattr(part, "__self__", part)
    return getattr(owner, "__name__", type(owner).__name__)


def check_callable(name: str, part: object, example: str) -> Callable[..., Any]:
    """Return ``part``, or raise an error if it is a class or cannot be called."""
    if not callable(part) or isinstance(part, type):
        raise TypeError(f"{name} must be a layer or a function, such as {example}.")
    if isinstance(part, keras.layers.Layer) and not hasattr(part, "built"):
        raise TypeError(f"{name_of(part)}.__init__ must call super().__init__ first.")
    return part


def _has_shape(x: tf.Tensor, shape: Sequence[int | None]) -> bool:
    """Whether ``x`` is known to have this shape, in which ``None`` stands for any size."""
    if x.shape.rank != len(shape):
        return False
    return all(size in (None, own) for size, own in zip(shape, x.shape.as_list(), strict=True))


def checked_output(
    value: Any, part: object, contract: str, shape: Sequence[int | None], dtype: tf.DType
) -> tf.Tensor:
    """Check the ``value`` that ``part`` returned, and convert it to a tensor of this type.

    A value of another precision is cast. It is an error if the shape differs, if a complex value is
    given for a real one, or the reverse.
    """
    if isinstance(value, tf.Tensor) and value.dtype == dtype and _has_shape(value, shape):
        return value
    found = f"a value of type {type(value).__name__}"
    if tf.is_tensor(value) or isinstance(value, np.ndarray):
        given = tf.as_dtype(value.dtype)
        found = f"{given.name} of shape {list(value.shape)}"
        fits = tf.TensorShape(value.shape).is_compatible_with(shape)
        if fits and given.is_complex == dtype.is_complex:
            return tf.ensure_shape(as_tensor(value, dtype), shape)
    kind = "complex" if dtype.is_complex else "real"
    error = ValueError if "shape" in found else TypeError
    raise error(
        f"{name_of(part)} returned {found}, but it must return {kind} values of shape "
        f"{list(shape)}. The contract of {contract}."
    )
