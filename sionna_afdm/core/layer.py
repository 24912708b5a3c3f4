"""The base layers. They make Keras handle complex tensors, double precision and plain numbers."""

import functools
import inspect
import itertools
import reprlib
from typing import Any, ClassVar

import keras
import numpy as np
import tensorflow as tf

from sionna_afdm.core import checks
from sionna_afdm.core.compat.keras_state import (
    accept_any_arguments,
    is_set_by_keras,
    make_input_complex,
)
from sionna_afdm.core.compat.processes import check_not_forked
from sionna_afdm.core.compat.tracing import create_sionnas_generator, exempt_from_autograph
from sionna_afdm.core.part import Part
from sionna_afdm.core.saving import weights_of
from sionna_afdm.core.tensors import as_tensor, dtypes, resolve

exempt_from_autograph("sionna_afdm")

_KERAS_KEYWORDS = ("name", "trainable", "dtype")
_PRECISIONS = {
    "float32": "single",
    "complex64": "single",
    "float64": "double",
    "complex128": "double",
}


@functools.cache
def _parameter_names(method: Any) -> tuple[str, ...]:
    parameters = inspect.signature(method).parameters.values()
    return tuple(p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD)[1:]


@functools.cache
def _tensor_names(method: Any) -> frozenset[str]:
    """The parameters whose annotation allows only a tensor."""
    parameters = inspect.signature(method).parameters.values()
    return frozenset(p.name for p in parameters if p.annotation is tf.Tensor)


def _precision_of(dtype: object, precision: str | None) -> str:
    """The precision for Keras's keyword ``dtype``, which must agree with any ``precision``."""
    if dtype is None:
        return resolve(precision)
    policy = keras.dtype_policies.get(dtype).name
    if policy not in _PRECISIONS:
        raise checks.ArgumentError(
            f"dtype is {policy!r}, but complex signals need 'float32' or 'float64'. Give that "
            "policy only to Keras layers of your own, or set it globally.",
            "dtype",
        )
    if precision is not None and resolve(precision) != _PRECISIONS[policy]:
        raise checks.ArgumentError(
            f"dtype is {policy!r}, but precision is {precision!r}. Give only one of them.", "dtype"
        )
    return _PRECISIONS[policy]


class HasPrecision(Part):
    """What layers and models share: a precision, and Keras's keywords."""

    _set_through: ClassVar = {"dtype_policy": "precision"}

    name: str
    trainable: bool

    def _start_keras(
        self, base: type, precision: str | None, is_complex: bool, keywords: dict[str, Any]
    ) -> None:
        """Run the constructor of ``base``, which is Keras's ``Layer`` or ``Model``."""
        if unknown := sorted(keywords.keys() - _KERAS_KEYWORDS):
            options = [*self._parameters(), *_KERAS_KEYWORDS]
            raise checks.unknown_keyword(type(self).__name__, unknown[0], options)
        check_not_forked()
        precision = _precision_of(keywords.get("dtype"), precision)
        rdtype, cdtype = dtypes(precision)
        dtype = cdtype if is_complex else rdtype
        base.__init__(self, autocast=False, **keywords | {"dtype": dtype.name})  # type: ignore[misc]
        self.precision, self.rdtype, self.cdtype = precision, rdtype, cdtype
        self._restate({"dtype": None})  # The precision stands for it in configs and copies.
        accept_any_arguments(self)
        create_sionnas_generator()

    def _present_values(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if self._takes(name)}

    def arguments(self) -> dict[str, Any]:
        """The arguments that the constructor needs to build an equal layer."""
        return super().arguments() | self._present_values("precision", "name", "trainable")

    def _kept_arguments(self) -> dict[str, Any]:
        return super()._kept_arguments() | self._present_values("precision", "trainable")

    def _displaced_by(self, changes: dict[str, Any]) -> set[str]:
        return super()._displaced_by(changes) | ({"precision"} if "dtype" in changes else set())

    def _is_own(self, name: str) -> bool:
        return super()._is_own(name) and not is_set_by_keras(self, name)

    def _is_assignable(self, name: str) -> bool:
        if name == "dtype_policy":
            return False
        return is_set_by_keras(self, name) or super()._is_assignable(name)


class Layer(HasPrecision, keras.layers.Layer):
    """A Keras layer whose arguments arrive in ``call`` as tensors of its precision.

    Args:
        precision: ``"single"`` or ``"double"``. The default is double if Sionna's
            ``config.precision`` is, or if Keras's dtype policy is ``"float64"``.
        takes_complex: Whether the first input is complex. A Keras ``Sequential`` casts its input
            to the real or complex type that this selects.
        **kwargs: Keras's ``name``, ``trainable`` and ``dtype``, which sets the precision.
    """

    #: Keywords of ``call`` that stay in double precision.
    _always_double: tuple[str, ...] = ()
    #: Keywords of ``call`` that arrive as they were given.
    _unconverted: tuple[str, ...] = ()

    def __init__(
        self, precision: str | None = None, takes_complex: bool = True, **kwargs: Any
    ) -> None:
        self._start_keras(keras.layers.Layer, precision, takes_complex, kwargs)
        self._takes_complex = takes_complex
        self.built = not self.overrides_method(keras.layers.Layer, "build")

    def add_weight(self, *args: Any, **kwargs: Any) -> Any:
        """As in Keras. Only a real weight can be trained: pass ``dtype=self.rdtype`` to get one."""
        weight = super().add_weight(*args, **kwargs)
        if "complex" in weight.dtype and weight.trainable:
            checks.refuse(
                f"{type(self).__name__} has a complex weight, which Keras's optimizers cannot "
                "train. Use add_weight(..., dtype=self.rdtype), with one weight for the real "
                "part and one for the imaginary part. Or give trainable=False."
            )
        return weight

    def _track_weights(self, owner: Any) -> None:
        """Register with Keras the variables inside an object that is not a layer."""
        self._outer_weights = weights_of(owner)
        for weight in self._outer_weights:
            if "complex" in weight.dtype and weight.value.trainable:
                checks.warn(
                    "Keras's optimizers cannot train a complex variable, so it is not a "
                    "trainable weight, and fit refuses it. Keep its real and imaginary parts in "
                    "two real variables, as TrainableConstellation does."
                )
            if not self.trainable:
                weight.trainable = False

    def _no_numbers(self, value: object, name: str) -> TypeError:
        return TypeError(
            f"the input {name} of {type(self).__name__} must be a tensor, an array or a number, "
            f"but it is {reprlib.repr(value)}."
        )

    def _convert(self, value: Any, name: str = "") -> Any:
        is_no_array = value is None or isinstance(value, bool | str)
        if is_no_array and name in _tensor_names(type(self).call):
            raise self._no_numbers(value, name)
        if is_no_array or isinstance(value, keras.KerasTensor) or name in self._unconverted:
            return value
        if not tf.is_tensor(value) and not isinstance(value, keras.Variable):
            if any(map(tf.is_tensor, tf.nest.flatten(value))):
                raise TypeError("pass the inputs of a layer one by one, not as a list.")
            given, value = value, np.asarray(value)
            if value.dtype.kind in "OSU":
                raise self._no_numbers(given, name)
        if name in self._always_double:
            return as_tensor(value, tf.float64)
        is_complex = tf.as_dtype(value.dtype).is_complex
        return as_tensor(value, self.cdtype if is_complex else self.rdtype)

    @tf.autograph.experimental.do_not_convert
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Apply the layer to tensors, NumPy arrays or Python numbers."""
        check_not_forked()
        if not args or not isinstance(args[0], keras.KerasTensor):
            self.check_may_be_used()
        elif self._takes_complex:
            make_input_complex(args[0])
        converted = {name: self._convert(value, name) for name, value in kwargs.items()}
        names = _parameter_names(type(self).call)
        pairs = itertools.zip_longest(args, names[: len(args)], fillvalue="")
        return keras.layers.Layer.__call__(
            self, *itertools.starmap(self._convert, pairs), **converted
        )

    def _complex(self, x: tf.Tensor) -> tf.Tensor:
        """Cast ``x`` to the layer's complex type, so that real signals such as BPSK work too."""
        return as_tensor(x, self.cdtype)
