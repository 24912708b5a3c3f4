"""Calls Sionna's blocks from inside Keras."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf


def call_block(block: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """``block(*args, **kwargs)``. Some blocks need AutoGraph in a graph, which Keras turns off."""
    if tf.executing_eagerly():
        return block(*args, **kwargs)

    @tf.function
    def converted() -> Any:
        return block(*args, **kwargs)

    return converted.get_concrete_function()()
