"""All code of this package that reads or changes the private state of Keras."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import keras
import tensorflow as tf
from keras.src.utils import tracking

_COMPLEX = {"float32": "complex64", "float64": "complex128"}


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


def without_bookkeeping(attributes: dict[str, Any]) -> dict[str, Any]:
    """A layer's attributes, without the ``_self_*`` attributes that TensorFlow adds to it."""
    return {name: x for name, x in attributes.items() if not name.startswith("_self_")}


def replace_attributes(model: keras.layers.Layer, values: dict[str, Any]) -> None:
    """Set these attributes, and make Keras forget the layers and weights in their old values."""
    tracker = model._tracker
    was_locked, tracker.locked = tracker.locked, False
    for name in values.keys() & vars(model).keys():
        for old in tf.nest.flatten(vars(model)[name]):
            tracker.untrack(old)
    for name, value in values.items():
        keras.layers.Layer.__setattr__(model, name, value)
    tracker.locked = was_locked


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
