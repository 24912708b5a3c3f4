"""All code of this package that reads or changes the private state of Keras."""

import contextlib
import dis
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import keras
import tensorflow as tf
from keras.src.utils import tracking

_COMPLEX = {"float32": "complex64", "float64": "complex128"}
#: Prefixes of the attributes that Keras and TensorFlow attach to a layer from outside its class.
BOOKKEEPING = ("_self_", "_tf_", "_auto_", "_trackable", "_tracked", "_name_based", "_afdm")


def make_input_complex(x: keras.KerasTensor) -> None:
    """Give the model input that ``x`` comes from a complex type, which also accepts real data.

    If the input were real, Keras would cast complex data to it and drop the imaginary part. Layers
    whose ``keeps_dtype`` is true, such as interleavers, may stand between the input and ``x``. An
    input that other layers already read is not changed.
    """
    chain = [x]
    while chain[-1].dtype in _COMPLEX and hasattr(chain[-1], "_keras_history"):
        layer, node, _ = chain[-1]._keras_history
        if isinstance(layer, keras.layers.InputLayer):
            if len(layer._outbound_nodes) < len(chain[:2]):
                layer._dtype = _COMPLEX[chain[-1].dtype]
                for tensor in chain:
                    tensor._dtype = _COMPLEX[tensor.dtype]
            return
        if not getattr(layer, "keeps_dtype", False):
            return
        chain.append(layer._inbound_nodes[node].input_tensors[0])


def layers_in(layer: keras.layers.Layer) -> Iterator[keras.layers.Layer]:
    """``layer`` and all layers inside it."""
    return layer._flatten_layers()


@contextlib.contextmanager
def preserved_losses(layers: Iterable[keras.layers.Layer]) -> Iterator[None]:
    """On exit, restore the losses of these layers and of all layers inside them."""
    saved = [(x, list(x._losses)) for layer in layers for x in layers_in(layer)]
    try:
        yield
    finally:
        for layer, losses in saved:
            layer._losses[:] = losses


class MinimizedMean(keras.metrics.Mean):
    """A mean that tells Keras's callbacks that lower values are better."""

    _direction = "down"


def function_in(metric: keras.metrics.MeanMetricWrapper) -> Callable[..., tf.Tensor]:
    """The function that ``metric`` averages, with its keywords."""
    return functools.partial(metric._fn, **metric._fn_kwargs) if metric._fn_kwargs else metric._fn


class MixedPenalties:
    """Lets a model add penalties of any float type to its loss, which has Keras's ``floatx``."""

    def _aggregate_additional_loss(self, loss: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.cast(loss, keras.config.floatx()))


@functools.cache
def _names_set_by(kind: type) -> frozenset[str]:
    """The attributes that the methods of one of Keras's classes assign."""
    methods = (
        inspect.unwrap(x)
        for base in kind.__mro__
        for x in vars(base).values()
        if inspect.isfunction(x)
    )
    steps = (step for method in methods for step in dis.get_instructions(method))
    return frozenset(step.argval for step in steps if step.opname == "STORE_ATTR")


def _keras_base(layer: keras.layers.Layer) -> type:
    return keras.Model if isinstance(layer, keras.Model) else keras.layers.Layer


@functools.cache
def _names_of_a_new(kind: type) -> frozenset[str]:
    return frozenset(vars(kind(name="new")))


def without_bookkeeping(layer: keras.layers.Layer, attributes: dict[str, Any]) -> dict[str, Any]:
    """These ``attributes`` of a layer, without those that Keras and TensorFlow keep in it."""
    base = _keras_base(layer)
    nearest = next(x for x in type(layer).__mro__ if x.__module__.startswith("keras."))
    private = {name for name in _names_set_by(nearest) if name.startswith("_")}
    internal = _names_set_by(base) | _names_of_a_new(base) | private | {"output_names"}
    return {
        n: x for n, x in attributes.items() if n not in internal and not n.startswith(BOOKKEEPING)
    }


def operations_in(model: keras.layers.Layer) -> list[tuple[object, ...]]:
    """Each step of a functional model: its class, its settings, and its constant arguments."""
    found: list[tuple[object, ...]] = []
    for nodes in getattr(model, "_nodes_by_depth", {}).values():
        for node in nodes:
            settings = {
                n: x for n, x in vars(node.operation).items() if n[0] != "_" and n != "name"
            }
            is_layer = isinstance(node.operation, keras.layers.Layer)
            arguments = tf.nest.flatten([node.arguments.args, node.arguments.kwargs])
            constants = [x for x in arguments if not isinstance(x, keras.KerasTensor)]
            found.append((type(node.operation), None if is_layer else settings, constants))
    return found


def is_set_by_keras(layer: keras.layers.Layer, name: str) -> bool:
    """Whether Keras keeps state in this attribute of a layer or a model, as ``fit`` does."""
    if name == "history":  # A callback sets this one.
        return isinstance(layer, keras.Model)
    return name in ("built", "trainable") or name in _names_set_by(_keras_base(layer))


def plain_container(value: Any) -> type | None:
    """``list``, ``dict`` or ``set`` if ``value`` is Keras's wrapper of that type, or else ``None``.

    Keras's wrappers cannot be unpickled.
    """
    kinds = {tracking.TrackedList: list, tracking.TrackedDict: dict, tracking.TrackedSet: set}
    return kinds.get(type(value))


def accept_any_arguments(layer: keras.layers.Layer) -> None:
    """Stop Keras from converting arguments, and from refusing numbers such as a batch size."""
    layer._allow_non_tensor_positional_args, layer._convert_input_args = True, False


def as_weight(variable: tf.Variable) -> keras.Variable:
    """Wrap a ``tf.Variable`` as a Keras variable that shares its memory.

    A complex variable becomes a non-trainable weight, because optimizers cannot train it.
    """
    # Each variable gets only one wrapper, so that a model counts and trains a shared weight once.
    if not hasattr(variable, "_afdm_weight"):
        trainable = variable.trainable and not variable.dtype.is_complex
        zeros = tf.zeros(variable.shape, variable.dtype)
        variable._afdm_weight = keras.Variable(zeros, trainable=trainable, autocast=False)
        variable._afdm_weight._value = variable
    return variable._afdm_weight
