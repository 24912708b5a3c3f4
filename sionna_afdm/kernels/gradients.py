"""Lends one function the gradient of another."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from sionna_afdm.compat import xla


def with_gradient_of(
    reference: Callable[..., Any], function: Callable[..., Any], inputs: Sequence[tf.Tensor]
) -> Any:
    """``function(*inputs)``. The ``reference`` has the same value, and runs only for gradients."""
    if not xla.may_need_gradients():
        return function(*inputs)

    @tf.custom_gradient
    def call(*tensors: tf.Tensor) -> tuple[Any, Callable[..., Any]]:
        def gradient(*upstream: tf.Tensor, variables: Any = None) -> Any:
            sources = [x for x in tensors if not x.dtype.is_integer]
            with tf.GradientTape() as tape:
                tape.watch(sources)
                outputs = reference(*tensors)
            found, of_variables = tape.gradient(
                outputs, [sources, list(variables or ())], upstream, unconnected_gradients="zero"
            )
            of_inputs = [None if x.dtype.is_integer else found.pop(0) for x in tensors]
            return (of_inputs, of_variables) if variables else of_inputs

        return function(*map(tf.stop_gradient, tensors)), gradient

    return call(*inputs)
