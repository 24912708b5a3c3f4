"""Wraps any channel model as a source of taps for one frame, and checks what it returns."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from sionna.phy import channel as sionna_channel

from sionna_afdm import kernels
from sionna_afdm.channel.antennas import Devices, by_device
from sionna_afdm.channel.keyed_rng import Rng
from sionna_afdm.channel.models.base import CONTRACT, ChannelModel
from sionna_afdm.channel.sionna_models.dataset import SionnaDataset
from sionna_afdm.channel.sionna_models.model import SionnaModel
from sionna_afdm.channel.sionna_models.profile import SionnaProfile
from sionna_afdm.core import Size, checked_output, checks, guarded, name_of, require, trial_run
from sionna_afdm.core.compat import sionna_channels
from sionna_afdm.core.compat.packages import is_known
from sionna_afdm.core.given_normals import GivenNormals
from sionna_afdm.core.inspection import members
from sionna_afdm.core.inspection.parts import parameters_of
from sionna_afdm.core.randomness import random_words, stream_of
from sionna_afdm.frame import Frame

_TAPS_A_TRIAL = 2**21
#: If a trial on large frames would call the model more often than this, it uses larger chunks.
_MOST_CALLS = 1024
_CALLS_OF_LARGE_CHUNKS = 64
#: A model of this library or of Sionna, or a function ``(frame, batch_size) -> h``.
AnyModel: TypeAlias = ChannelModel | sionna_channel.ChannelModel | Callable[..., ArrayLike]
_Summary = TypeVar("_Summary")


class FunctionModel(ChannelModel):
    """A function ``(frame, batch_size)`` as a model. Its delay and power have to be measured."""

    def __init__(self, function: Callable[..., ArrayLike]) -> None:
        self.function = function

    def draw_taps(self, frame: Frame, batch_size: Size, **options: object) -> ArrayLike:
        """What the function returns."""
        return self.function(frame, batch_size, **options)


def _from_sionna(
    frame: Frame, model: sionna_channel.ChannelModel, l_min: int | None, l_max: int | None
) -> SionnaModel:
    if sionna_channels.has_fixed_profile(model):
        return SionnaProfile(frame, model, l_min, l_max)
    kind = SionnaDataset if sionna_channels.row_generator(model) else SionnaModel
    return kind(frame, model, l_min, l_max)


def _from_function(function: Callable[..., ArrayLike]) -> FunctionModel:
    is_function = callable(function) and not isinstance(function, type) and not is_known(function)
    if not is_function:
        raise TypeError(
            "model must be a ChannelModel of ours, such as RayleighPaths, one of Sionna's, or a "
            f"function (frame, batch_size), but it is of type {type(function).__name__}."
        )
    return FunctionModel(function)


class TapSource:
    """Draws a model's taps, and measures what the model does not state.

    Attributes:
        model: A ``ChannelModel``: either the given model, or an adapter around it.
        given_model: The given model, in the units of the frame.
        lags: ``l_min`` and ``l_max`` of one of Sionna's models.
        devices: The number of receivers, and that of transmitters.
    """

    def __init__(
        self, frame: Frame, model: Any, l_min: int | None = None, l_max: int | None = None
    ) -> None:
        if isinstance(model, ChannelModel):
            name = f"what {name_of(model)}.in_units_of returns"
            model = checks.instance(name, model.in_units_of(frame), ChannelModel, "a ChannelModel")
        self.frame, self.given_model = frame, model
        self.lags: tuple[int | None, int | None] = (None, None)
        if isinstance(model, sionna_channel.ChannelModel) and not isinstance(model, ChannelModel):
            model = _from_sionna(frame, model, l_min, l_max)
            self.lags = model.window.first, model.window.last
        elif l_min is not None or l_max is not None:
            raise ValueError("l_min and l_max are for Sionna's models. Omit them.")
        is_model = isinstance(model, ChannelModel)
        self.model: ChannelModel = model if is_model else _from_function(model)
        draw = model
        if is_model:
            draw = model.draw_compact or model.draw_taps
        self._draw = guarded(draw)
        self.keywords = set(parameters_of(draw))
        self._unguarded_draw = draw
        #: Whether the user has written the code that returns the taps.
        self.is_foreign = not is_known(model)

        self.model.check_frame(frame)
        max_delay = self.model.max_delay
        if max_delay is None:
            with trial_run(self.generators()):
                taps = self._ask(self.model.fixed_batch_size or 2, None, tf.complex64)
            max_delay = taps.shape[-1] - 1
        self.num_taps = checks.integer("the model's max_delay", max_delay) + 1
        frame.check_delay(max_delay)
        spread = self.model.delay_spread
        self.delay_spread = max_delay if spread is None else spread
        self.doppler_range = self.model.doppler_range
        if self.doppler_range is not None:
            name = "the model's doppler_range, its lowest and its highest shift,"
            checks.vector(name, self.doppler_range, 2)
        wrapped = self.model.wrapped_source
        #: The model as the user gave it, from inside any channel layer.
        self.innermost_model = model if wrapped is None else wrapped.given_model
        self.devices = Devices(*np.shape(self.model.device_powers))
        self._measured: tuple[object, np.ndarray] | None = None

    @property
    def users(self) -> Sequence["TapSource"]:
        """The tap source of each user, or ``[self]`` if the model does not combine users."""
        return self.model.user_sources or [self]

    @property
    def leaves(self) -> list["TapSource"]:
        """The sources that draw the taps themselves, from inside any uplink or channel layer."""
        wrapped = self.model.wrapped_source
        inner = self.model.user_sources if wrapped is None else [wrapped]
        return [leaf for source in inner for leaf in source.leaves] or [self]

    @property
    def is_random(self) -> bool:
        """Whether the taps differ from draw to draw, if only by their place in a recording."""
        is_long = self.frame.num_samples < self.model.length_on(self.frame) < math.inf
        return self.model.is_random or is_long

    @property
    def takes_rng(self) -> bool:
        """Whether a given ``tf_rng`` decides all that is drawn."""
        return all(
            not x.is_random or ("tf_rng" in x.keywords and x.model.takes_rng)
            for x in (self, *self.leaves)
        )

    @property
    def has_exact_power(self) -> bool:
        """Whether the model gives ``mean_powers``, so that they are not measured."""
        return self.model.power_on(self.frame, 1) is not None

    def generators(self) -> list[Any]:
        """The random generators that the model holds."""
        return members.generators_in(self.given_model)

    def _ask(
        self,
        count: Size,
        num_taps: int | None,
        dtype: tf.DType,
        tf_rng: Rng | None = None,
        **timing: float | tf.Tensor | None,
    ) -> kernels.Taps:
        """Call the model, and check the shape, the type and the values of its taps."""
        model, frame = self.given_model, self.frame
        options = {name: x for name, x in (timing | {"dtype": dtype}).items() if x is not None}
        options = {name: x for name, x in options.items() if name in self.keywords}
        if self.is_foreign and "start_time" in options and tf.executing_eagerly():
            # NumPy's complex numbers would lose their imaginary parts in a product with a tensor.
            options["start_time"] = np.float64(options["start_time"])
        if tf_rng is not None and self.is_random:
            # The graph check would call the model again, and use up the numbers in ``tf_rng``.
            h = self._unguarded_draw(frame, count, tf_rng=tf_rng, **options)
        else:
            h = self._draw(frame, count, **options)
        known = tf.get_static_value(count)
        size = None if known is None else int(known) * int(options.get("num_frames", 1))
        is_static = getattr(h, "shape", ())[-2:-1] == (1,)
        shape = [size, *frame.antenna_shape, 1 if is_static else frame.num_samples, num_taps]
        is_compact = isinstance(h, kernels.Taps)
        if not (is_compact and h.dtype == dtype and h.shape.is_compatible_with(shape)):
            tensor = h.dense if is_compact else h
            h = kernels.Taps.of(checked_output(tensor, model, CONTRACT, shape, dtype))
        if not self.is_foreign:
            return h
        is_finite = tf.math.is_finite(tf.reduce_sum(kernels.abs2(h.operands[0])))
        message = f"{name_of(model)} returned taps that are NaN or infinite. Remove those values."
        return h.rebatch(lambda x, _: require(x, is_finite, message))

    def _check_steerable(self) -> None:
        if self.is_random and not (self.takes_rng and self.model.can_be_steered):
            raise ValueError(
                "rare=True must control the random numbers behind the channel, and "
                f"{name_of(self.given_model)} draws its own. Use RayleighPaths, "
                "RayleighPaths.from_profile or RandomPaths. A model of your own can take the "
                "keyword tf_rng, and draw its random numbers from it."
            )

    def check_keyword(self, name: str, need: str) -> None:
        """Refuse a model that does not run on in time, unless it has the keyword ``name``."""
        if not self.keywords & {name, "start_time"}:
            raise checks.ArgumentError(
                f"{need}, but {name_of(self.given_model)} draws independent frames only. Give it "
                "the keyword start_time, and return the taps at that time. Or ask for independent "
                "frames, with DoublySelectiveChannel(frame, model, continuous=False).",
                "model",
            )

    def _frame_by_frame(
        self,
        count: Size,
        dtype: tf.DType,
        num_frames: int,
        start_time: tf.Tensor | None,
        tf_rng: Rng | None,
        duration: float | None,
    ) -> kernels.Taps:
        """``draw``, from one call for each frame, all with the same random numbers."""
        frame, key, frames = self.frame, random_words([3], tf.int64), []
        if start_time is None:
            start_time, duration = tf.constant(0.0, tf.float64), num_frames * frame.duration
        for index in range(num_frames):
            rng = tf_rng if index == num_frames - 1 else copy.copy(tf_rng)
            with stream_of(key, self.generators()):
                time = start_time + index * frame.duration
                frames.append(self.draw(count, dtype, None, time, rng, duration).dense)
        return kernels.Taps(tf.reshape(tf.stack(frames, 1), [-1, *frames[0].shape[1:]]))

    def draw(
        self,
        count: Size,
        dtype: tf.DType,
        num_frames: int | None = None,
        start_time: tf.Tensor | None = None,
        tf_rng: Rng | None = None,
        duration: float | None = None,
    ) -> kernels.Taps:
        """Draw taps of shape ``[count * num_frames, *antennas, T, Q+1]``.

        T is the number of samples in a frame, and Q the longest delay in samples. The other
        arguments are the keywords of ``ChannelModel.draw_taps``.
        """
        if isinstance(tf_rng, GivenNormals):
            self._check_steerable()
        if start_time is not None and tf.get_static_value(start_time) != 0:
            self.check_keyword("start_time", "start_time asks for a later frame")
        if num_frames is not None and num_frames > 1 and "num_frames" not in self.keywords:
            self.check_keyword("num_frames", "the frames are consecutive")
            return self._frame_by_frame(count, dtype, num_frames, start_time, tf_rng, duration)
        timing = {"num_frames": num_frames, "start_time": start_time, "duration": duration}
        h = self._ask(count, self.num_taps, dtype, tf_rng, **timing)
        if h.shape[-2] == self.frame.num_samples:
            return h
        constant = tf.ones([self.frame.num_samples, 1], h.dtype.real_dtype)
        taps = kernels.expand_taps(kernels.reshape(h.dense, [-1, 1, self.num_taps]), constant)
        return taps.split_pairs(self.frame.antenna_shape)

    def trials(self, count: int, summarise: Callable[[kernels.Taps], _Summary]) -> list[_Summary]:
        """Draw taps for about ``count`` antenna pairs in chunks, and ``summarise`` each chunk.

        ``summarise`` gets taps of shape ``[draws, T, Q+1]``.
        """
        pairs = self.frame.num_pairs
        fitting = max(_TAPS_A_TRIAL // (pairs * self.frame.num_samples * self.num_taps), 1)
        if count > _MOST_CALLS * fitting * pairs:
            fitting = math.ceil(count / (_CALLS_OF_LARGE_CHUNKS * pairs))
        size = self.model.fixed_batch_size or min(fitting, math.ceil(count / pairs), 256)
        with trial_run(self.generators()):
            draws = range(math.ceil(count / (size * pairs)))
            chunks = (self.draw(size, tf.complex64).merge_pairs() for _ in draws)
            return [summarise(chunk) for chunk in chunks]

    def measure_powers(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Estimates of ``mean_powers`` from about ``count`` draws, and their standard errors."""
        frame, devices = self.frame, self.devices
        energies = self.trials(count * math.prod(devices), kernels.Taps.energy)
        powers = np.concatenate(energies) / frame.num_samples
        with tf.init_scope():
            draws = by_device(powers.reshape(1, -1, frame.num_pairs), frame, devices)[0].numpy()
        return draws.mean(-1), draws.std(-1) / draws.shape[-1] ** 0.5

    def mean_powers(self, num_frames: int = 1) -> np.ndarray:
        """The mean ``Σ_l |h[n, l]|²`` of a pair of antennas, ``[receivers, transmitters]``."""
        if (known := self.model.power_on(self.frame, num_frames)) is not None:
            return np.broadcast_to(known, self.devices)
        key = self.model.settings_key
        if self._measured is None or self._measured[0] != key:
            self._measured = key, self.measure_powers(4096)[0]
        return self._measured[1]
