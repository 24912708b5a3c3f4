"""Checks that a channel's model can run on for as long as a link or a stream needs."""

import math

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.keyed_rng import KeyedRng
from sionna_afdm.channel.models.adapter import TapSource
from sionna_afdm.core import checks, name_of, trial_run
from sionna_afdm.core.randomness import random_words, stream_of

_INDEPENDENT = (
    "Or ask for independent frames, with DoublySelectiveChannel(frame, model, continuous=False)."
)
_TRIAL_DRAWS = 4
#: Taps that differ by at most this share of their energy count as equal.
_ROUNDING = 1e-4
#: From one frame to the next, the taps may change this many times as much as between two samples.
_MOST_JUMP = 5.0


def draws_blocks_alone(source: TapSource) -> bool:
    """Whether any blocks of a batch can be drawn again without the others."""
    return source.takes_rng and not source.model.fixed_batch_size


def length_of(source: TapSource) -> float:
    """The number of frames for which the source's shortest recording lasts."""
    return min(x.model.length_on(x.frame) / x.frame.num_samples for x in source.leaves)


def _energy(x: np.ndarray) -> float:
    return float(np.sum(abs(x) ** 2))


def _check_continues(source: TapSource, duration: float | None) -> None:
    """Refuse a user's model whose taps at a later time do not continue those at time 0."""
    frame, count = source.frame, source.model.fixed_batch_size or _TRIAL_DRAWS
    by_block = draws_blocks_alone(source)

    def two_frames(first: int, order: slice) -> np.ndarray:
        start = tf.constant(first * frame.duration, tf.float64)
        rng = KeyedRng(keys[order]) if by_block else None
        with stream_of(key + first * by_block, source.generators()):
            h = source.draw(count, tf.complex64, 2, start, rng, duration).dense
        return np.reshape(h, [count, 2, -1, *h.shape[-2:]])[order]

    with trial_run(source.generators()):
        key, keys = random_words([3], tf.int64), random_words([count, 2], tf.uint32)
        early = two_frames(0, slice(None))
        late = two_frames(1, slice(None, None, -1 if by_block else 1))
    rounding = _ROUNDING * _energy(early)
    jump = _energy(early[:, 1, :, 0] - early[:, 0, :, -1])
    step = _energy(np.diff(early, axis=3)) / max(2 * frame.num_samples - 2, 1)
    repeats = _energy(early[:, 1] - early[:, 0]) <= rounding and jump > _MOST_JUMP**2 * step > 0
    if repeats or _energy(early[:, 1] - late[:, 0]) > rounding:
        generators = "tf_rng" if by_block else "config.tf_rng, np.random or a generator of its own"
        raise checks.ArgumentError(
            f"{name_of(source.given_model)} takes start_time, but a later call does not continue "
            f"the same channels. Draw its random numbers from {generators}, in the same way for "
            f"each start_time, and evaluate the taps at that time. {_INDEPENDENT}",
            "model",
        )


def check_runs_on(source: TapSource, num_frames: int, duration: float | None, need: str) -> None:
    """Refuse a model that cannot give ``num_frames`` frames at a time, for ``duration`` seconds.

    The duration is ``None`` if there is only one draw, and infinite if it has no known end.
    ``need`` tells the user why the model must run on.
    """
    keyword = "num_frames" if duration is None else "start_time"
    for each in (source, *source.leaves):
        each.check_keyword(keyword, need)
    for leaf in source.leaves:
        frame, name = leaf.frame, name_of(leaf.given_model)
        if duration is not None and not leaf.model.starts_anywhere:
            raise checks.ArgumentError(
                f"{need}, but {name} has the interface of Sionna's models, which always starts at "
                "time 0. Write it as a ChannelModel of this package, with the keyword start_time. "
                f"{_INDEPENDENT}",
                "model",
            )
        known = None if duration == math.inf else duration
        needed = max(
            num_frames * frame.num_samples, math.ceil((known or 0) * frame.bandwidth - 1e-6)
        )
        if duration != math.inf and (length := leaf.model.length_on(frame)) < needed:
            raise checks.ArgumentError(
                f"{need}, which takes {needed:,} samples, but the time steps of {name} cover only "
                f"{length:,}. Give a longer recording. {_INDEPENDENT}",
                "model",
            )
        uses_start_time = duration is not None or "num_frames" not in leaf.keywords
        if uses_start_time and leaf.is_foreign:
            _check_continues(leaf, known)
