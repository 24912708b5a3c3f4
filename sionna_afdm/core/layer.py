"""The base layers. They make Keras handle complex tensors, double precision and plain numbers."""

import functools
import inspect
import itertools
from collections.abc import Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from sionna_afdm.core import checks
from sionna_afdm.core.assignment import Assignable
from sionna_afdm.core.compat.keras_state import (
    accept_any_arguments,
    make_input_complex,
    replace_attributes,
    without_bookkeeping,
)
from sionna_afdm.core.compat.processes import check_not_forked
from sionna_afdm.core.compat.tracing import create_sionnas_generator, exempt_from_autograph
from sionna_afdm.core.part import Part
from sionna_afdm.core.precision import as_tensor, dtypes, resolve
from sionna_afdm.core.saving import weights_of

exempt_from_autograph("sionna_afdm")


@functools.cache
def _parameter_names(method: Any) -> tuple[str, ...]:
    parameters = inspect.signature(method).parameters.values()
    return tuple(p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD)[1:]


class HasPrecision(Part):
    """What layers and models share: a precision, checked keywords and a config."""

    name: str
    trainable: bool

    def _set_precision(self, precision: str | None, keywords: dict[str, Any]) -> None:
        if unknown := sorted(set(keywords) - {"name", "trainable"}):
            raise TypeError(
                f"{type(self).__name__} has no keyword {unknown[0]!r}. It takes: "
                f"{', '.join(self._parameters())}, name and trainable."
            )
        check_not_forked()
        self.precision = resolve(precision)
        self.rdtype, self.cdtype = dtypes(precision)
        create_sionnas_generator()

    def arguments(self) -> dict[str, Any]:
        """The arguments that the constructor needs to build an equal layer."""
        common = {"precision": self.precision, "name": self.name, "trainable": self.trainable}
        return super().arguments() | {name: x for name, x in common.items() if self._takes(name)}


class Layer(HasPrecision, Assignable, keras.layers.Layer):
    """A Keras layer whose arguments arrive in ``call`` as tensors of its precision.

    Args:
        precision: ``"single"`` or ``"double"``. The default is Sionna's ``config.precision``.
        takes_complex: Whether the first input is complex. A Keras ``Sequential`` casts its input
            to the real or complex type that this selects.
        **kwargs: Keras's ``name`` and ``trainable``.
    """

    #: Keywords of ``call`` that stay in double precision.
    _always_double: tuple[str, ...] = ()
    #: Keywords of ``call`` that arrive as they were given.
    _unconverted: tuple[str, ...] = ()

    def __init__(
        self, precision: str | None = None, takes_complex: bool = True, **kwargs: Any
    ) -> None:
        dtype = dtypes(precision)[takes_complex].name
        known = {key: kwargs[key] for key in ("name", "trainable") if key in kwargs}
        keras.layers.Layer.__init__(self, dtype=dtype, autocast=False, **known)
        self.__dict__["_names_of_keras"] = frozenset(vars(self))
        self._set_precision(precision, kwargs)
        self._takes_complex = takes_complex
        accept_any_arguments(self)  # ``__call__`` converts them.
        self.built = self.inherits(keras.layers.Layer, "build")

    def add_weight(self, *args: Any, **kwargs: Any) -> Any:
        """As in Keras. Only a real weight can be trained: pass ``dtype=self.rdtype`` to get one."""
        weight = super().add_weight(*args, **kwargs)
        if "complex" in weight.dtype and weight.trainable:
            checks.warn(
                f"{type(self).__name__} has a complex weight, which Keras's optimizers cannot "
                "train. Use add_weight(..., dtype=self.rdtype), with one weight for the real "
                "part and one for the imaginary part."
            )
        return weight

    def own_attributes(self) -> dict[str, Any]:
        """The layer's attributes, without those that Keras adds."""
        attributes = without_bookkeeping(super().own_attributes())
        return {name: x for name, x in attributes.items() if name not in self._names_of_keras}

    def _replace_attributes(self, values: dict[str, Any]) -> None:
        replace_attributes(self, values)

    def _fixed_arguments(self) -> dict[str, Any]:
        return {"precision": self.precision, "name": self.name, "trainable": self.trainable}

    def _make_read_only(self, names: Iterable[str], fix: str) -> None:
        """Refuse later assignments to these attributes, because they would have no effect."""
        self.__dict__["_read_only"] = frozenset(names), fix

    def __setattr__(self, name: str, value: Any) -> None:
        names, fix = vars(self).get("_read_only", ((), ""))
        if name in names and value is not getattr(self, name, None):
            raise AttributeError(f"{type(self).__name__}.{name} cannot be set. {fix}")
        super().__setattr__(name, value)

    def _track_weights(self, owner: Any) -> None:
        """Register with Keras the variables inside an object that is not a layer."""
        self._outer_weights = weights_of(owner)
        for weight in self._outer_weights:
            if "complex" in weight.dtype and weight.value.trainable:
                checks.warn(
                    "Keras's optimizers cannot train a complex variable, so it is not a "
                    "trainable weight. Keep its real and imaginary parts in two real variables, "
                    "as TrainableConstellation does."
                )
            if not self.trainable:
                weight.trainable = False

    def _convert(self, value: Any, name: str = "") -> Any:
        is_no_array = value is None or isinstance(value, keras.KerasTensor | bool | str)
        if is_no_array or name in self._unconverted:
            return value
        if not tf.is_tensor(value) and not isinstance(value, keras.Variable):
            if any(map(tf.is_tensor, tf.nest.flatten(value))):
                raise TypeError("pass the inputs of a layer one by one, not as a list.")
            value = np.asarray(value)
        if name in self._always_double:
            return as_tensor(value, tf.float64)
        is_complex = tf.as_dtype(value.dtype).is_complex
        return as_tensor(value, self.cdtype if is_complex else self.rdtype)

    @tf.autograph.experimental.do_not_convert
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Apply the layer to tensors, NumPy arrays or Python numbers."""
        check_not_forked()
        if self._takes_complex and args and isinstance(args[0], keras.KerasTensor):
            make_input_complex(args[0])
        converted = {name: self._convert(value, name) for name, value in kwargs.items()}
        names = _parameter_names(type(self).call) if self._unconverted else ()
        pairs = itertools.zip_longest(args, names[: len(args)], fillvalue="")
        return keras.layers.Layer.__call__(
            self, *itertools.starmap(self._convert, pairs), **converted
        )

    def _complex(self, x: tf.Tensor) -> tf.Tensor:
        """Cast ``x`` to the layer's complex type, so that real signals such as BPSK work too."""
        return as_tensor(x, self.cdtype)
