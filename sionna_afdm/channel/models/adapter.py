"""Wraps any channel model as a source of taps for one frame, and checks what it returns."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from sionna.phy import channel as sionna_channel

from sionna_afdm import kernels
from sionna_afdm.channel.antennas import Devices, by_device
from sionna_afdm.channel.models.base import CONTRACT, ChannelModel, check_takes_rng
from sionna_afdm.channel.sionna_models.dataset import SionnaDataset
from sionna_afdm.channel.sionna_models.model import SionnaModel
from sionna_afdm.channel.sionna_models.profile import SionnaProfile
from sionna_afdm.core import Size, checked_output, checks, guarded, name_of, require, trial_run
from sionna_afdm.core.compat import sionna_channels
from sionna_afdm.core.compat.packages import is_known
from sionna_afdm.core.given_normals import GivenNormals
from sionna_afdm.core.inspection import members
from sionna_afdm.core.inspection.parts import parameters_of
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
        self._keywords = set(parameters_of(draw))
        self._unguarded_draw = draw
        self._may_hold_nan = not is_known(model)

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
        #: The model as the user gave it, from inside any channel layer.
        self.innermost_model = self.model.wrapped_model or model
        self.devices = Devices(*np.shape(self.model.device_powers))
        self._measured: tuple[object, np.ndarray] | None = None

    @property
    def users(self) -> Sequence["TapSource"]:
        """The tap source of each user, or ``[self]`` if the model does not combine users."""
        return self.model.user_sources or [self]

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
        tf_rng: GivenNormals | None = None,
        **timing: Size | None,
    ) -> kernels.Taps:
        """Call the model, and check the shape, the type and the values of its taps."""
        model, frame = self.given_model, self.frame
        options = {name: x for name, x in timing.items() if x is not None}
        lacks_start_time = "start_time" in options.keys() - self._keywords
        if lacks_start_time and tf.get_static_value(options["start_time"]) == 0:
            del options["start_time"]  # Every model starts at time 0.
        if refused := sorted(options.keys() - self._keywords):
            raise ValueError(
                f"{name_of(model)} draws independent frames only. Give its draw_taps the keyword "
                f"{refused[0]}, or use neither continuous=True nor start_time."
            )
        if "dtype" in self._keywords:
            options["dtype"] = dtype
        if tf_rng is not None and self.model.is_random:
            check_takes_rng(name_of(model), self._unguarded_draw)
            # The graph check would call the model again, and use up the numbers in ``tf_rng``.
            h = self._unguarded_draw(frame, count, tf_rng=tf_rng, **options)
        else:
            h = self._draw(frame, count, **options)
        known = tf.get_static_value(count)
        size = None if known is None else int(known) * options.get("num_frames", 1)
        is_static = getattr(h, "shape", ())[-2:-1] == (1,)
        shape = [size, *frame.antenna_shape, 1 if is_static else frame.num_samples, num_taps]
        is_compact = isinstance(h, kernels.Taps)
        if not (is_compact and h.dtype == dtype and h.shape.is_compatible_with(shape)):
            tensor = h.dense if is_compact else h
            h = kernels.Taps.of(checked_output(tensor, model, CONTRACT, shape, dtype))
        if not self._may_hold_nan:
            return h
        is_finite = tf.math.is_finite(tf.reduce_sum(kernels.abs2(h.operands[0])))
        message = f"{name_of(model)} returned taps that are NaN or infinite. Remove those values."
        return h.rebatch(lambda x, _: require(x, is_finite, message))

    def draw(
        self,
        count: Size,
        dtype: tf.DType,
        num_frames: int | None = None,
        start_time: tf.Tensor | None = None,
        tf_rng: GivenNormals | None = None,
    ) -> kernels.Taps:
        """Draw taps of shape ``[count * num_frames, *antennas, T, Q+1]``.

        T is the number of samples in a frame, and Q the longest delay in samples.
        """
        timing = {"num_frames": num_frames, "start_time": start_time}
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
