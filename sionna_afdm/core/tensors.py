"""Sionna's two precisions as TensorFlow types, and cheap forms of common operations.

In eager mode, TensorFlow's own forms can take as long as a small kernel.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from sionna.phy import config

from sionna_afdm.core import checks


def resolve(precision: str | None) -> str:
    """``precision``. The default is double if Sionna's precision or Keras's dtype policy is."""
    if precision is None:
        is_double = keras.config.dtype_policy().compute_dtype == "float64"
        precision = "double" if is_double else config.precision
    return checks.choice("precision", precision, ("single", "double"))


def dtypes(precision: str | None) -> tuple[tf.DType, tf.DType]:
    """The real and the complex type."""
    single = resolve(precision) == "single"
    return (tf.float32, tf.complex64) if single else (tf.float64, tf.complex128)


def as_tensor(value: ArrayLike, dtype: tf.DType) -> tf.Tensor:
    """Convert to ``dtype``, without rounding Python numbers to single precision first."""
    if isinstance(value, tf.Tensor) and value.dtype == dtype:
        return value
    if value is None or isinstance(value, str):
        raise TypeError(f"{value!r} was given where a number or an array of numbers is needed.")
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
    """A real tensor. Floats keep their precision, and anything else gets the default one."""
    x = value if isinstance(value, tf.Tensor) else tf.convert_to_tensor(np.asarray(value))
    return as_tensor(x, x.dtype if x.dtype in (tf.float32, tf.float64) else dtypes(None)[0])


T = TypeVar("T")


@functools.lru_cache(maxsize=1024)
def _eager_constant(values: tuple[complex, ...], dtype: tf.DType) -> tf.Tensor:
    return tf.constant(values, dtype)


def small_constant(values: Sequence[complex], dtype: tf.DType) -> tf.Tensor:
    """``tf.constant`` of a short, flat list."""
    make = _eager_constant if tf.executing_eagerly() else tf.constant
    return make(tuple(values), dtype)


def reshape(x: tf.Tensor, shape: Sequence[int | tf.Tensor]) -> tf.Tensor:
    """``tf.reshape``, or ``x`` itself if it has that shape."""
    if not all(isinstance(size, int) for size in shape):
        return tf.reshape(x, shape)
    own: list[Any] = x.shape.as_list() if x.shape.rank is not None else [None]
    total = 0 if None in own else math.prod(own)
    if total and [total // -math.prod(shape) if n < 0 else n for n in shape] == own:
        return x
    return tf.reshape(x, small_constant(shape, tf.int32))


def pad_last_axis(x: tf.Tensor, before: int = 0, after: int = 0) -> tf.Tensor:
    """Put ``before`` zeros at the start of the last axis, and ``after`` zeros at its end."""
    widths = [(0, 0)] * (x.shape.rank - 1) + [(before, after)]
    return tf.pad(x, np.array(widths, np.int32))


@functools.lru_cache(maxsize=256)
def _program(
    function: Callable[..., T],
    specs: tuple[tf.TensorSpec, ...],
    options: tuple[tuple[str, Hashable], ...],
) -> Callable[..., T]:
    def bound(*tensors: tf.Tensor) -> T:  # TensorFlow is slow to match keywords in each call.
        return function(*tensors, **dict(options))

    return tf.function(bound, jit_compile=True, autograph=False).get_concrete_function(*specs)


def fused(function: Callable[..., T], *tensors: tf.Tensor, **options: Hashable) -> T:
    """Call ``function(*tensors, **options)``, in eager mode as one compiled XLA program.

    One compiled call is faster than many small operations. But XLA never frees a program, so all
    objects should share the same one. Therefore define ``function`` at the top level of a module,
    and pass numbers that differ between objects as ``tensors``.
    """
    if not tf.executing_eagerly():
        return function(*tensors, **options)
    specs = tuple(tf.TensorSpec(x.shape, x.dtype) for x in tensors)
    return _program(function, specs, tuple(options.items()))(*tensors)


def loop(
    body: Callable[..., Any],
    start: Any,
    most: int | tf.Tensor,
    goes_on: Callable[..., tf.Tensor] | None = None,
) -> Any:
    """Repeat ``state = body(*state)`` while ``goes_on(*state)``, and at most ``most`` times.

    The tensors of the state keep the shapes that they have in ``start``, as XLA needs.
    """

    def keep_shape(new: tf.Tensor, old: object) -> tf.Tensor:
        return tf.ensure_shape(new, old.shape) if isinstance(old, tf.Tensor) else new

    def step(*state: Any) -> Any:
        return tf.nest.map_structure(keep_shape, body(*state), start)

    return tf.while_loop(goes_on or (lambda *_: True), step, start, maximum_iterations=most)
