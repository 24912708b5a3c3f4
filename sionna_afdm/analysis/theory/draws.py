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
from sionna_afdm.channel.layer_model import LayerModel
from sionna_afdm.channel.models.adapter import AnyModel, TapSource
from sionna_afdm.channel.models.paths import Paths
from sionna_afdm.channel.sionna_models.profile import SionnaProfile
from sionna_afdm.channel.uplink import Uplink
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
        model = DoublySelectiveChannel(frame, model, precision=precision)
    elif model.frame != frame:
        raise ValueError("the channel was built for another frame. Pass the same Frame to both.")
    frame.check_guard(model.num_taps - 1)
    return model


def _sources_in(source: TapSource) -> list[TapSource]:
    """The sources that draw the random numbers: the source itself, or those of its users."""
    model = source.model
    if isinstance(model, LayerModel):
        return _sources_in(model.channel.source)
    if type(model) is Uplink:
        return [inner for user in model.user_sources for inner in _sources_in(user)]
    return [source]


def _has_no_rare_state(source: TapSource) -> bool:
    """Whether the model is known to have no state, such as a blockage, that draws could miss."""
    model = source.model
    if isinstance(model, Paths):
        return model.has_known_moments
    return not source.is_random or (
        isinstance(model, SionnaProfile) and not holds_users_code(model)
    )


def _all_rows(channel: DoublySelectiveChannel, model: FixedTaps, size: int) -> Iterator[np.ndarray]:
    """Each realisation once, in chunks, as the channel layer would scale it."""
    samples = channel.frame.num_samples
    for first in with_progress(range(0, len(model.h), size), "reading channels"):
        h = model.h[first : first + size]
        h = np.broadcast_to(h, [*h.shape[:-2], samples, h.shape[-1]])
        powers = np.mean(abs(h) ** 2, tuple(range(1, h.ndim)), keepdims=True) * h.shape[-1]
        if channel.normalize == "mean":
            h = h / channel.mean_power**0.5
        elif channel.normalize:
            h = h / np.sqrt(np.where(powers > 0, powers, 1))
        yield h


class TapAverage:
    """Averages ``values(h, no)``, which gives one number for each draw in the taps ``h``.

    With ``num_frames``, each draw has that many frames, next to each other in ``h``.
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
        self._is_continuous = num_frames > 1 and bool(channel.continuous)
        frame = channel.frame
        taps = num_frames * frame.num_samples * channel.num_taps * frame.num_pairs
        self._at_once = max(_TAPS_AT_ONCE // taps, 1)

    def _taps(self, count: int, given: GivenNormals | None = None) -> tf.Tensor:
        """The taps of ``count`` channels, each over all frames if those are consecutive."""
        frames = self._num_frames if self._is_continuous else None
        return self._channel.draw(count, frames, tf_rng=given).astype(self._dtype).to_tensor()

    def _draw(self, count: int, given: GivenNormals | None, levels: np.ndarray) -> np.ndarray:
        frames = self._num_frames
        channels = count if self._is_continuous else count * frames
        if not (fixed := self._channel.source.model.fixed_batch_size):
            return self._values(self._taps(channels, given), levels)
        h = tf.concat([self._taps(fixed) for _ in range(-(-channels // fixed))], 0)
        return self._values(h[: len(h) // frames * frames], levels)

    def _num_normals(self) -> int:
        """The normal numbers behind one draw, or 0 if the model does not take given numbers."""
        counted = CountedNormals(1)
        try:
            self._taps(1 if self._is_continuous else self._num_frames, counted)
        except ValueError:
            return 0
        return counted.num_used

    def _exact(self, levels: np.ndarray, num_draws: int) -> Estimate | None:
        """The mean over all channels, if there are few."""
        model = self._channel.source.model
        most = max(checked_draws(num_draws), _MOST_ROWS)
        if not self._channel.source.is_random:
            return exact_mean([self._draw(1, None, levels)])
        if type(model) is not FixedTaps or self._num_frames > 1 or model.snapshot_rate:
            return None
        if len(model.h) <= most and model.h.shape[-2] <= self._channel.frame.num_samples:
            chunks = _all_rows(self._channel, model, self._at_once)
            return exact_mean(self._values(tf.cast(h, self._dtype), levels) for h in chunks)
        return None

    def of_probability(self, levels: np.ndarray, num_draws: int, largest: float) -> Estimate:
        """The mean of values from 0 to ``largest`` that fall with the noise variance."""
        if exact := self._exact(levels, num_draws):
            return exact
        sampler = Sampler(self._draw, self._at_once, advice=_ADVICE)
        if not all(map(_has_no_rare_state, _sources_in(self._channel.source))):
            sampler = sampler._replace(unseen=largest)
        elif size := self._num_normals():
            sampler = Sampler(self._draw, self._at_once, size, floor=_FLOOR)
        return average(sampler, levels, num_draws)

    def within(self, levels: np.ndarray, num_draws: int, error: float) -> Estimate:
        """The mean of values that rare channels do not dominate.

        The standard error is at most ``error`` times the mean, or times 1 if that is more.
        """
        sampler = Sampler(self._draw, self._at_once, error=error, least_scale=1.0)
        return self._exact(levels, num_draws) or average(sampler, levels, num_draws)
