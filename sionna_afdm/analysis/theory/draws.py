"""Averages over draws of the channel."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.core import checks, limits
from sionna_afdm.core.host.progress import with_progress
from sionna_afdm.core.randomness import tf_rng
from sionna_afdm.frame import Frame

_TAPS_AT_ONCE = 2**22


def noise_levels(frame: Frame, ebno_db: ArrayLike, rate: float) -> np.ndarray:
    """The noise variance at each Eb/N0, as a vector, for ``rate`` information bits per symbol."""
    checks.instance("frame", frame, Frame, "a Frame")
    limits.POINTS.check("the number of Eb/N0 points", np.size(ebno_db))
    levels = checks.vector("ebno_db", np.ravel(ebno_db))
    return np.asarray(frame.noise_variance(levels, rate, "double"))


def _channel(frame: Frame, model: object, precision: str | None) -> DoublySelectiveChannel:
    if not isinstance(model, DoublySelectiveChannel):
        return DoublySelectiveChannel(frame, model, precision=precision)
    if model.frame != frame:
        raise ValueError("the channel was built for another frame. Pass the same Frame to both.")
    return model


def draw_taps(
    frame: Frame, model: object, count: int, precision: str | None
) -> Iterator[tf.Tensor]:
    """At least ``count`` draws in chunks, or one draw if the channel is not random."""
    channel = _channel(frame, model, precision)
    source = channel.source.model
    count = checks.bounded("num_draws", count, limits.DRAWS) if source.is_random else 1
    fitting = _TAPS_AT_ONCE // (frame.num_samples * channel.num_taps * frame.num_pairs)
    size = source.fixed_batch_size or max(1, min(1024, fitting))
    tf_rng()  # Neighbouring seeds then give different draws in Sionna's and users' models too.
    for first in with_progress(range(0, count, size), "drawing channels"):
        yield channel.draw_taps(source.fixed_batch_size or min(size, count - first))


def average(
    draws: Iterable[tf.Tensor],
    values: Callable[[tf.Tensor], Iterable[np.ndarray]],
    shape: tuple[int, ...],
    return_std: bool,
) -> Any:
    """The mean of ``values(h)``, which yields one number per draw for each Eb/N0.

    All Eb/N0 share the draws, which keeps the curve smooth.
    """
    count = 0
    sums, squares = np.zeros(shape), np.zeros(shape)
    for h in draws:
        chunk = np.array(list(values(h)), float).reshape(*shape, -1)
        count += chunk.shape[-1]
        sums += chunk.sum(-1)
        squares += (chunk**2).sum(-1)
    mean = np.asarray(sums / count)
    std = np.asarray(np.sqrt(np.maximum(squares / count - mean**2, 0) / count))
    return (mean, std) if return_std else mean
