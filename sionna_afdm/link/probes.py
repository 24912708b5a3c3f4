"""Lets a checkpoint see what each stage of a link puts out."""

import contextlib
import contextvars
from collections.abc import Iterator

import tensorflow as tf

_outputs: contextvars.ContextVar[dict[str, tf.Tensor] | None]
_outputs = contextvars.ContextVar("outputs", default=None)


def probe(stage: str, output: tf.Tensor) -> tf.Tensor:
    """``output``, which any ``recording`` keeps if it is the stage's first."""
    if (outputs := _outputs.get()) is not None and tf.executing_eagerly():
        outputs.setdefault(stage, output)
    return output


@contextlib.contextmanager
def recording() -> Iterator[dict[str, tf.Tensor]]:
    """The output of each stage that runs eagerly in this block, in the order of the signal path."""
    outputs: dict[str, tf.Tensor] = {}
    token = _outputs.set(outputs)
    try:
        yield outputs
    finally:
        _outputs.reset(token)
