"""Finds out which gradients are needed, which ``tf.custom_gradient`` does not reveal.

This uses a private module of TensorFlow. If that module is missing, all gradients count as needed.
That is slower, but gives the same results.
"""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

try:
    from tensorflow.python.eager import record
except ImportError:
    record = None

Tensors = Sequence[tf.Tensor]
#: Takes the gradients of the outputs, and for each input whether its gradient is needed. Returns
#: the gradients of the inputs.
Backward = Callable[[Tensors, tuple[bool, ...]], Sequence[tf.Tensor | None]]


def may_need_gradients() -> bool:
    """Whether a gradient may be asked for. It is ``False`` in eager code outside all tapes."""
    return record is None or not tf.executing_eagerly() or bool(record.could_possibly_record())


def is_watched(*tensors: tf.Tensor) -> bool:
    """Whether a gradient tape watches any of these tensors, or a tensor that they depend on."""
    return record is None or bool(record.should_record_backprop(tensors))


def without_gradient(function: Callable[..., Any], inputs: Tensors) -> Any:
    """``function(*inputs)``, for a compiled function that TensorFlow must not differentiate."""
    if not may_need_gradients():
        return function(*inputs)
    if record is None:
        outputs = function(*map(tf.stop_gradient, inputs))
    else:
        with record.stop_recording():
            outputs = function(*inputs)
    return [None if y is None else tf.stop_gradient(y) for y in outputs]


def _follows_an_input(x: tf.Tensor) -> bool:
    """Whether a gradient can flow from ``x`` to an input or a variable of its graph."""
    pending, seen = [x], set()
    while pending:
        x = pending.pop()
        if x.op in seen or x.dtype.is_integer or x.dtype.is_bool or x.op.type == "StopGradient":
            continue
        if x.op.type in ("Placeholder", "VarHandleOp"):
            return True
        seen.add(x.op)
        pending += x.op.inputs
    return False


def _without_tape(outputs: Tensors, inputs: Tensors, backward: Backward) -> Tensors:
    """``with_gradient`` for ``tf.gradients``, which differentiates whole functions and loops."""
    graph = None if tf.executing_eagerly() else tf.compat.v1.get_default_graph()

    def gradient(*upstream: tf.Tensor) -> list[tf.Tensor | None]:
        is_of_function = record is not None and tf.compat.v1.get_default_graph() is not graph
        wanted = tuple(not is_of_function or _follows_an_input(x) for x in inputs)
        return [None] * len(outputs) + list(backward(upstream, wanted))

    @tf.custom_gradient
    def identity(*tensors: tf.Tensor) -> tuple[Tensors, Callable[..., Any]]:
        return tensors[: len(outputs)], gradient

    return identity(*outputs, *inputs)


def with_gradient(outputs: Tensors, inputs: Tensors, backward: Backward) -> Tensors:
    """Copies of the ``outputs``, from which gradients flow to the ``inputs`` by ``backward``."""
    if record is None:
        return _without_tape(outputs, inputs, backward)
    watched = tuple(map(is_watched, inputs))
    with record.stop_recording():
        if tf.executing_eagerly():
            copies = [tf.identity(y) for y in outputs]
        else:
            copies = list(_without_tape(outputs, inputs, backward))
    record.record_operation("AfdmKernel", copies, inputs, lambda *up: backward(up, watched))
    return copies
