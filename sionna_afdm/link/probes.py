"""Lets a checkpoint see what each stage of a link puts out."""

import contextlib
import contextvars
from collections.abc import Iterator

import tensorflow as tf

from sionna_afdm.kernels import Taps

_MOST_TAPS = 2**25
_outputs: contextvars.ContextVar[dict[str, tf.Tensor] | None]
_outputs = contextvars.ContextVar("outputs", default=None)


def probe(stage: str, output: tf.Tensor) -> tf.Tensor:
    """``output``, which any ``recording`` keeps if it is the stage's first."""
    if (outputs := _outputs.get()) is not None and tf.executing_eagerly():
        outputs.setdefault(stage, output)
    return output


def probe_taps(stage: str, taps: Taps) -> Taps:
    """``probe`` for taps. Those that are too large to form show in the stages after them."""
    is_recorded = _outputs.get() is not None and tf.executing_eagerly()
    if is_recorded and taps.shape.num_elements() <= _MOST_TAPS:
        probe(stage, taps.dense)
    return taps


@contextlib.contextmanager
def recording() -> Iterator[dict[str, tf.Tensor]]:
    """The output of each stage that runs eagerly in this block, in the order of the signal path."""
    outputs: dict[str, tf.Tensor] = {}
    token = _outputs.set(outputs)
    try:
        yield outputs
    finally:
        _outputs.reset(token)
