"""Sionna's two precisions as TensorFlow types."""

import numpy as np
import tensorflow as tf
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


def as_tensor(value: object, dtype: tf.DType) -> tf.Tensor:
    """A tensor of ``dtype``. Python numbers do not pass through single precision."""
    if not tf.is_tensor(value) and not hasattr(value, "__tf_tensor__"):
        return tf.constant(np.asarray(value).astype(dtype.as_numpy_dtype))
    if isinstance(value, tf.Tensor) and value.dtype == dtype:
        return value
    return tf.cast(tf.convert_to_tensor(value), dtype)
