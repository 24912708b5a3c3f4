"""Channels of paths, each with a gain g, a delay τ and a Doppler shift ν.

``h[n, l] = Σ g exp(-j2π ν n / N) p(l - span - τ)``, where n is the sample and l is the tap. The
first sample after any prefix has n = 0. Without a pulse p, delays are integers, and a path
contributes only to the tap l = τ.
"""

import abc
import math
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.keyed_rng import Rng
from sionna_afdm.channel.models.base import ChannelModel, samples_spanned
from sionna_afdm.channel.models.path_taps import PathSet, pulse_rows, taps_of_paths
from sionna_afdm.channel.pulses import RaisedCosine
from sionna_afdm.core import Description, Size, checks, limits
from sionna_afdm.core.inspection.parts import parameters_of
from sionna_afdm.core.tensors import dtypes
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps


def checked_delays(value: Any, pulse: RaisedCosine | None) -> np.ndarray:
    """Delays in samples: integers without a pulse, and floats with one."""
    delays = checks.vector("delays", value)
    limits.PATHS.check("the number of paths", len(delays))
    if delays.min() < 0:
        raise ValueError(f"delays must be >= 0, but they are {delays}. Subtract the smallest.")
    if 0 < delays.max() < (1e-2 if pulse is None else 1e-4):
        raise ValueError(
            f"delays count samples, but {delays} look like seconds. Multiply by frame.bandwidth."
        )
    if pulse is not None:
        return delays
    if not np.allclose(delays, np.round(delays), rtol=0, atol=1e-9):
        raise ValueError(
            f"delays must be integers, but they are {delays}. Round them, or give a pulse "
            "such as pulse=RaisedCosine(0.25, 6)."
        )
    return checks.vector("delays", np.round(delays), dtype=int)


class Paths(Description, ChannelModel, abc.ABC):
    """The base of the path models."""

    pulse: RaisedCosine | None
    doppler_range: tuple[float, float]
    max_delay: int
    doppler_rate = 0.0
    #: Whether delays or Doppler shifts differ from draw to draw.
    has_random_geometry = False
    #: Whether ``sample`` and ``moments`` describe the taps, as the pairwise error analysis needs.
    has_known_moments = False
    # A subclass that changes the draws has its power measured.
    mean_power: float | None = None
    power_on = ChannelModel.power_on
    shortcuts: ClassVar = dict.fromkeys(
        ("has_known_moments", "mean_power", "power_on"), ("sample", "draw_taps")
    )
    states_power = True  # The user chooses the power of a path model.

    def in_units_of(self, frame: Frame) -> "Paths":
        """These paths. Their delays and Doppler shifts are in the units of any frame."""
        return self

    def _set_longest_delay(self, longest: float) -> None:
        self.delay_spread = math.ceil(longest)
        self.num_precursors = self.pulse.span if self.pulse else 0
        self.max_delay = self.delay_spread + 2 * self.num_precursors

    @property
    def takes_rng(self) -> bool:  # type: ignore[override]
        """Whether ``sample`` does, which a subclass may override."""
        return "tf_rng" in parameters_of(self.sample)

    def _path_energies(self, delays: np.ndarray) -> np.ndarray:
        """The energy in the sampled taps of a path of unit gain, for each of these delays."""
        if self.pulse is None:
            return np.ones(np.shape(delays))
        return np.sum(pulse_rows(delays % 1, self.pulse, 2 * self.pulse.span + 2) ** 2, -1)

    @abc.abstractmethod
    def sample(
        self, count: Any, dtype: tf.DType, frame: Frame | None = None, span: float = math.inf
    ) -> PathSet:
        """The paths of ``count`` channels, for the frame's antennas.

        The paths need to be valid for ``span`` samples only. A random model also takes the keyword
        ``tf_rng`` of ``draw_taps``.
        """

    @abc.abstractmethod
    def moments(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each gain of one frame, up to a common phase."""

    def draw(self, batch_size: Any, precision: str | None = None) -> tuple[tf.Tensor, tf.Tensor]:
        """Draw gains and Doppler shifts, both ``[batch_size, P]``, from ``config.tf_rng``."""
        rdtype, cdtype = dtypes(precision)
        paths = self.sample(batch_size, cdtype)
        gains = paths.gains[:, 0]
        return gains, tf.broadcast_to(tf.cast(paths.dopplers[:, 0], rdtype), tf.shape(gains))

    def check_frame(self, frame: Frame) -> None:
        """Refuse delays beyond the guard, and Doppler shifts that look like Hz."""
        name = "the channel's longest delay" + (
            ", with both tails of the pulse," if self.pulse else ""
        )
        frame.check_delay(self.max_delay, name)
        largest = max(self.doppler_range, key=abs)
        checks.doppler("the largest Doppler shift", largest, frame.num_subcarriers)

    def draw_taps(self, frame: Frame, batch_size: Size, *args: Any, **options: Any) -> tf.Tensor:
        """The taps of freshly drawn paths. The options are those of ``draw_compact``."""
        return Paths.draw_compact(self, frame, batch_size, *args, **options).to_tensor()

    def draw_compact(
        self,
        frame: Frame,
        batch_size: Any,
        dtype: tf.DType = tf.complex64,
        num_frames: int | None = None,
        start_time: tf.Tensor | None = None,
        tf_rng: Rng | None = None,
        duration: float | None = None,
    ) -> Taps:
        """``draw_taps``, without building the dense tensor."""
        given = {} if tf_rng is None else {"tf_rng": tf_rng}
        model = self.in_units_of(checks.instance("frame", frame, Frame, "a Frame"))
        span = samples_spanned(frame, num_frames, start_time, duration)
        paths = model.sample(batch_size, dtype, frame, span, **given)
        return taps_of_paths(model, paths, frame, num_frames or 1, start_time)
