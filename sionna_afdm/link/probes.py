"""Records the output of each stage of a link, so that a checkpoint can recognise the link."""

import contextlib
import contextvars
from collections.abc import Iterator

import tensorflow as tf

from sionna_afdm.kernels import Taps

_MOST_TAPS = 2**25
_outputs: contextvars.ContextVar[dict[str, tf.Tensor] | None]
_outputs = contextvars.ContextVar("outputs", default=None)


def probe(stage: str, output: tf.Tensor) -> tf.Tensor:
    """Return ``output``. Inside ``recording``, also keep the first output of each stage."""
    if (outputs := _outputs.get()) is not None and tf.executing_eagerly():
        outputs.setdefault(stage, output)
    return output


def probe_taps(stage: str, taps: Taps) -> Taps:
    """``probe`` for taps. Very large taps are skipped, but still affect the later stages."""
    is_recorded = _outputs.get() is not None and tf.executing_eagerly()
    if is_recorded and taps.shape.num_elements() <= _MOST_TAPS:
        probe(stage, taps.dense)
    return taps


@contextlib.contextmanager
def recording() -> Iterator[dict[str, tf.Tensor]]:
    """Collect the output of each stage that runs eagerly in this context, in signal order."""
    outputs: dict[str, tf.Tensor] = {}
    token = _outputs.set(outputs)
    try:
        yield outputs
    finally:
        _outputs.reset(token)
