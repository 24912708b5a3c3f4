"""Averages of a function of the taps, in the way that suits the channel's model."""

from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm.analysis.theory.averages import (
    Estimate,
    Sampler,
    average,
    checked_draws,
    exact_mean,
)
from sionna_afdm.channel import FixedTaps
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.models.adapter import AnyModel, TapSource
from sionna_afdm.channel.models.base import ChannelModel
from sionna_afdm.channel.models.paths import Paths
from sionna_afdm.channel.sionna_models.profile import SionnaProfile
from sionna_afdm.channel.uplink import LayerModel, Uplink
from sionna_afdm.core import checks, limits
from sionna_afdm.core.given_normals import CountedNormals, GivenNormals
from sionna_afdm.core.host.progress import with_progress
from sionna_afdm.core.inspection.members import holds_users_code
from sionna_afdm.core.tensors import dtypes
from sionna_afdm.frame import Frame

_TAPS_AT_ONCE = 2**22
#: Below this noise variance, rounding in single precision would show in the result.
_LEAST_SINGLE_NO = 1e-4
#: All realisations of ``FixedTaps`` are used, up to this many or up to ``num_draws``.
_MOST_ROWS = 2**16
_FLOOR = 1e-21
_ADVICE = (
    "leave out the points of the highest SNR. Importance sampling reaches any depth, and works for "
    "RayleighPaths, its profiles and RandomPaths, also as the one model of an Uplink"
)


def noise_levels(frame: Frame, ebno_db: ArrayLike, rate: float) -> np.ndarray:
    """The noise variance at each Eb/N0, as a vector, for ``rate`` information bits per symbol."""
    checks.instance("frame", frame, Frame, "a Frame, such as link.frame")
    limits.POINTS.check("the number of Eb/N0 points", np.size(ebno_db))
    levels = checks.vector("ebno_db", np.ravel(ebno_db))
    return np.asarray(frame.noise_variance(levels, rate, "double"))


def precision_for(levels: np.ndarray, precision: str | None) -> str | None:
    """``precision``, or double precision if these noise variances need it."""
    dtypes(precision)
    return "double" if levels.min() < _LEAST_SINGLE_NO else precision


def as_channel(
    frame: Frame, model: AnyModel | DoublySelectiveChannel, precision: str | None
) -> DoublySelectiveChannel:
    """The channel layer for the argument ``model``."""
    if not isinstance(model, DoublySelectiveChannel):
        return DoublySelectiveChannel(frame, model, precision=precision)
    if model.frame != frame:
        raise ValueError("the channel was built for another frame. Pass the same Frame to both.")
    return model


def _models_in(source: TapSource) -> list[ChannelModel]:
    """The models that draw the random numbers: the source's own, or those of its users."""
    model = source.model
    if isinstance(model, LayerModel):
        return _models_in(model.channel.source)
    if type(model) is Uplink:
        return [inner for user in model.user_sources for inner in _models_in(user)]
    return [model]


def _has_no_rare_state(model: ChannelModel) -> bool:
    """Whether the model is known to have no state, such as a blockage, that draws could miss."""
    if isinstance(model, Paths):
        return model.has_known_moments
    return not model.is_random or (isinstance(model, SionnaProfile) and not holds_users_code(model))


def _num_normals(channel: DoublySelectiveChannel) -> int:
    """The normal numbers behind one draw, or 0 if the model does not take given numbers."""
    counted = CountedNormals(1)
    try:
        channel.draw(1, tf_rng=counted)
    except ValueError:
        return 0
    return counted.num_used


def _all_rows(channel: DoublySelectiveChannel, model: FixedTaps, size: int) -> Iterator[np.ndarray]:
    """Each realisation once, in chunks, as the channel layer would scale it."""
    samples = channel.frame.num_samples
    for first in with_progress(range(0, len(model.h), size), "reading channels"):
        h = model.h[first : first + size, ..., :samples, :]
        h = np.broadcast_to(h, [*h.shape[:-2], samples, h.shape[-1]])
        powers = np.mean(abs(h) ** 2, tuple(range(1, h.ndim)), keepdims=True) * h.shape[-1]
        if channel.normalize == "mean":
            h = h / channel.mean_power**0.5
        elif channel.normalize:
            h = h / np.sqrt(np.where(powers > 0, powers, 1))
        yield h


class TapAverage:
    """Averages ``values(h, no)``, which gives one number for each draw in the taps ``h``.

    With ``num_frames``, each draw has that many independent frames, next to each other in ``h``.
    """

    def __init__(
        self,
        channel: DoublySelectiveChannel,
        values: Callable[[tf.Tensor, np.ndarray], np.ndarray],
        precision: str | None,
        num_frames: int = 1,
    ) -> None:
        self._channel, self._values, self._num_frames = channel, values, num_frames
        self._dtype = dtypes(precision)[1]
        frame = channel.frame
        taps = num_frames * frame.num_samples * channel.num_taps * frame.num_pairs
        self._at_once = max(_TAPS_AT_ONCE // taps, 1)

    def _draw(self, count: int, given: GivenNormals | None, levels: np.ndarray) -> np.ndarray:
        channel, frames = self._channel, self._num_frames
        if not (fixed := channel.source.model.fixed_batch_size):
            h = channel.draw(count * frames, tf_rng=given).astype(self._dtype).to_tensor()
            return self._values(h, levels)
        batches = -(-count * frames // fixed)
        h = tf.concat([channel.draw_taps(fixed) for _ in range(batches)], 0)
        return self._values(tf.cast(h[: len(h) // frames * frames], self._dtype), levels)

    def _exact(self, levels: np.ndarray, num_draws: int) -> Estimate | None:
        """The mean over all channels, if there are few."""
        model = self._channel.source.model
        most = max(checked_draws(num_draws), _MOST_ROWS)
        if not model.is_random:
            return exact_mean([self._draw(1, None, levels)])
        if type(model) is FixedTaps and self._num_frames == 1 and len(model.h) <= most:
            chunks = _all_rows(self._channel, model, self._at_once)
            return exact_mean(self._values(tf.cast(h, self._dtype), levels) for h in chunks)
        return None

    def of_probability(self, levels: np.ndarray, num_draws: int, largest: float) -> Estimate:
        """The mean of values from 0 to ``largest`` that fall with the noise variance."""
        if exact := self._exact(levels, num_draws):
            return exact
        sampler = Sampler(self._draw, self._at_once, advice=_ADVICE)
        if not all(map(_has_no_rare_state, _models_in(self._channel.source))):
            sampler = sampler._replace(unseen=largest)
        elif size := _num_normals(self._channel) * self._num_frames:
            sampler = Sampler(self._draw, self._at_once, size, floor=_FLOOR)
        return average(sampler, levels, num_draws)

    def within(self, levels: np.ndarray, num_draws: int, error: float) -> Estimate:
        """The mean of values that rare channels do not dominate.

        The standard error is at most ``error`` times the mean, or times 1 if that is more.
        """
        sampler = Sampler(self._draw, self._at_once, error=error, least_scale=1.0)
        return self._exact(levels, num_draws) or average(sampler, levels, num_draws)
