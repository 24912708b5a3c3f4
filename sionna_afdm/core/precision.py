"""Sionna's two precisions as TensorFlow types."""

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from sionna.phy import config

from sionna_afdm.core import checks


def resolve(precision: str | None) -> str:
    """``precision``, or Sionna's default for ``None``."""
    name = config.precision if precision is None else precision
    return checks.choice("precision", name, ("single", "double"))


def dtypes(precision: str | None) -> tuple[tf.DType, tf.DType]:
    """The real and the complex type."""
    single = resolve(precision) == "single"
    return (tf.float32, tf.complex64) if single else (tf.float64, tf.complex128)


def as_tensor(value: ArrayLike, dtype: tf.DType) -> tf.Tensor:
    """Convert to ``dtype``, without rounding Python numbers to single precision first."""
    if isinstance(value, tf.Tensor) and value.dtype == dtype:
        return value
    is_plain = not tf.is_tensor(value) and not hasattr(value, "__tf_tensor__")
    given = np.asarray(value) if is_plain else tf.convert_to_tensor(value)
    is_complex = np.iscomplexobj(given) if is_plain else tf.as_dtype(given.dtype).is_complex
    if is_complex and not dtype.is_complex:
        raise TypeError(
            "a complex value was given where a real one is needed, which would drop its "
            "imaginary part. Check the order of the arguments."
        )
    return tf.constant(given.astype(dtype.as_numpy_dtype)) if is_plain else tf.cast(given, dtype)


def as_complex_tensor(value: ArrayLike) -> tf.Tensor:
    """A complex tensor, of the precision that ``value`` has."""
    x = value if isinstance(value, tf.Tensor) else tf.convert_to_tensor(np.asarray(value))
    return as_tensor(x, tf.complex64 if x.dtype.real_dtype == tf.float32 else tf.complex128)


def as_real_tensor(value: ArrayLike) -> tf.Tensor:
    """A real tensor. Floats keep their precision, and anything else gets Sionna's default."""
    x = value if isinstance(value, tf.Tensor) else tf.convert_to_tensor(np.asarray(value))
    return as_tensor(x, x.dtype if x.dtype in (tf.float32, tf.float64) else dtypes(None)[0])
