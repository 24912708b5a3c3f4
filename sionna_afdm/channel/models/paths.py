"""Channels of a few paths, each with a gain, a whole delay and a Doppler shift.

``h[n, l] = Σ_i h_i exp(-j2π ν_i n / N) δ(l - l_i)``, with n = 0 after any prefix.
"""

import abc
import math
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.constants import speed_of_light
from sionna.phy import config

from sionna_afdm import kernels
from sionna_afdm.channel.profiles import PROFILES
from sionna_afdm.core import checks
from sionna_afdm.core.description import Description
from sionna_afdm.core.precision import dtypes
from sionna_afdm.core.saving import register
from sionna_afdm.frame import Frame


def _delays(value: Any) -> np.ndarray:
    delays = checks.vector("delays", value)
    if delays.min() < 0:
        raise ValueError(f"delays must be >= 0, but they are {delays}. Subtract the smallest.")
    if 0 < delays.max() < 1e-2:
        raise ValueError(
            f"delays count samples, but {delays} look like seconds. "
            "Use np.round(delays * frame.bandwidth)."
        )
    if not np.allclose(delays, np.round(delays), rtol=0, atol=1e-9):
        raise ValueError(
            f"delays must be whole samples, but they are {delays}. Round them, or use one of "
            "Sionna's channel models for fractional delays."
        )
    return checks.vector("delays", np.round(delays), dtype=int)


class Paths(Description, abc.ABC):
    """The base of the path models."""

    delays: np.ndarray

    @abc.abstractmethod
    def _draw(self, count: Any, dtype: tf.DType) -> tuple[tf.Tensor, tf.Tensor]:
        """Gains of the complex type ``dtype``, and Dopplers in float64, both ``[count, P]``."""

    @abc.abstractmethod
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each gain, up to a phase that all paths share."""

    @abc.abstractmethod
    def _doppler_range(self) -> tuple[float, float]:
        """The lowest and the highest Doppler shift."""

    @property
    def path_delays(self) -> np.ndarray:
        """The delay of each path that ``draw`` returns."""
        return self.delays

    def draw(self, batch_size: Any, precision: str | None = None) -> tuple[tf.Tensor, tf.Tensor]:
        """Draw gains and Doppler shifts, both ``[batch_size, P]``, from ``config.tf_rng``."""
        rdtype, cdtype = dtypes(precision)
        gains, dopplers = self._draw(batch_size, cdtype)
        return gains, tf.cast(dopplers, rdtype)

    def _check_fits(self, frame: Frame) -> None:
        frame._check_delay(int(self.delays.max()))
        largest = max(self._doppler_range(), key=abs)
        checks.doppler("the largest Doppler shift", largest, frame.num_subcarriers)


def _repeat(values: np.ndarray, count: Any, dtype: tf.DType) -> tf.Tensor:
    return tf.tile(tf.constant(values[None].astype(dtype.as_numpy_dtype)), [count, 1])


@register
class FixedPaths(Paths):
    """One given channel.

    Args:
        gains: The complex gain of each path. They are not normalised.
        delays: In whole samples.
        dopplers: In subcarrier spacings.

    >>> awgn = afdm.FixedPaths(gains=[1], delays=[0], dopplers=[0])
    """

    def __init__(self, gains: Any, delays: Any, dopplers: Any) -> None:
        self.delays = _delays(delays)
        self.gains = checks.vector("gains (one a delay)", gains, len(self.delays), complex)
        self.dopplers = checks.vector("dopplers (one a delay)", dopplers, len(self.delays))

    def _draw(self, count: Any, dtype: tf.DType) -> tuple[tf.Tensor, tf.Tensor]:
        return _repeat(self.gains, count, dtype), _repeat(self.dopplers, count, tf.float64)

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.gains, np.zeros(len(self.gains))

    def _doppler_range(self) -> tuple[float, float]:
        return self.dopplers.min(), self.dopplers.max()


@register
class RayleighPaths(Paths):
    """Paths that fade, drawn anew for each frame, with a mean total power of 1.

    ``h_i ~ CN(0, p_i)`` and ``ν_i = max_doppler cos θ_i``, with θ uniform (Jakes).

    Args:
        delays: In whole samples. Paths may share a delay.
        powers_db: The relative powers. They are equal by default.
        max_doppler: In subcarrier spacings. Use 0 for a static channel.
        dopplers: One fixed shift a path, in place of ``max_doppler``.
        integer_doppler: Round each drawn shift to the nearest whole one within ``max_doppler``.
        k_factor_db: Add a line-of-sight path at the first delay, with a uniform phase and this
            many dB more power than all other paths together (Rician fading).
        los_doppler: The shift of the line-of-sight path.
        doppler_offset: A shift that is added to all paths, as on a satellite link.

    >>> afdm.RayleighPaths([0, 1], max_doppler=0.5).powers
    array([0.5, 0.5])
    """

    def __init__(
        self,
        delays: Any,
        powers_db: Any = None,
        max_doppler: float | None = None,
        *,
        dopplers: Any = None,
        integer_doppler: bool = False,
        k_factor_db: float | None = None,
        los_doppler: float = 0.0,
        doppler_offset: float = 0.0,
    ) -> None:
        self.delays = _delays(delays)
        count = len(self.delays)
        powers_db = np.zeros(count) if powers_db is None else powers_db
        self.powers_db = checks.vector("powers_db (one a delay)", powers_db, count)
        if (max_doppler is None) == (dopplers is None):
            raise ValueError("give either max_doppler (0 for a static channel) or dopplers.")
        self.max_doppler = (
            None if dopplers is not None else checks.real("max_doppler", max_doppler, 0)
        )
        self.dopplers = None if dopplers is None else checks.vector("dopplers", dopplers, count)
        self.integer_doppler = checks.flag("integer_doppler", integer_doppler)
        if integer_doppler and dopplers is not None:
            raise ValueError("integer_doppler goes with max_doppler. Round the dopplers instead.")
        self.k_factor_db = None if k_factor_db is None else checks.real("k_factor_db", k_factor_db)
        self.los_doppler = checks.real("los_doppler", los_doppler)
        if los_doppler and k_factor_db is None:
            raise ValueError("los_doppler needs a line-of-sight path. Give k_factor_db too.")
        self.doppler_offset = checks.real("doppler_offset", doppler_offset)

    @classmethod
    def from_profile(
        cls,
        name: str,
        frame: Frame,
        max_doppler: float | None = None,
        *,
        speed: float | None = None,
        carrier_frequency: float | None = None,
        **options: Any,
    ) -> "RayleighPaths":
        """The 3GPP profile ``"EPA"``, ``"EVA"`` or ``"ETU"``, rounded to the frame's samples.

        Give ``max_doppler``, or ``speed`` in m/s and ``carrier_frequency`` in Hz. ``options`` go to
        the constructor.

        >>> frame = afdm.Frame(afdm.AFDM(256, max_doppler=1.0), guard_length=64)
        >>> afdm.RayleighPaths.from_profile("EVA", frame, max_doppler=1.0).delays.tolist()
        [0, 0, 1, 1, 1, 3, 4, 7, 10]
        """
        checks.choice("the profile", name, tuple(PROFILES))
        checks.instance("frame", frame, Frame, "a Frame")
        if speed is not None or carrier_frequency is not None:
            if max_doppler is not None or speed is None or carrier_frequency is None:
                raise ValueError("give either max_doppler, or both speed and carrier_frequency.")
            hertz = checks.real("carrier_frequency (in Hz)", carrier_frequency, 1e3)
            shift = checks.real("speed", speed, 0) / speed_of_light * hertz
            max_doppler = shift / frame.subcarrier_spacing
        nanoseconds, powers_db = np.transpose(PROFILES[name])
        paths = cls(
            np.round(nanoseconds * 1e-9 * frame.bandwidth), powers_db, max_doppler, **options
        )
        largest = max(paths._doppler_range(), key=abs)
        checks.doppler("the largest Doppler shift", largest, frame.num_subcarriers)
        return paths

    @property
    def _los_power(self) -> float:
        return 0.0 if self.k_factor_db is None else 1 / (1 + 10 ** (-self.k_factor_db / 10))

    @property
    def powers(self) -> np.ndarray:
        """The mean power of each fading path."""
        powers = 10 ** ((self.powers_db - self.powers_db.max()) / 10)
        return powers / powers.sum() * (1 - self._los_power)

    @property
    def path_delays(self) -> np.ndarray:
        """The delay of each path that ``draw`` returns. A line-of-sight path comes last."""
        return (
            self.delays if self.k_factor_db is None else np.append(self.delays, self.delays.min())
        )

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.path_delays)
        means = np.append(0 * self.powers, math.sqrt(self._los_power))
        return means[:count], np.append(self.powers, 0)[:count]

    def _doppler_range(self) -> tuple[float, float]:
        shifts = [-self.max_doppler, self.max_doppler] if self.max_doppler else [0.0]
        shifts = shifts if self.dopplers is None else list(self.dopplers)
        shifts += [] if self.k_factor_db is None else [self.los_doppler]
        return min(shifts) + self.doppler_offset, max(shifts) + self.doppler_offset

    def _draw_dopplers(self, count: Any) -> tf.Tensor:
        if self.dopplers is not None:
            return _repeat(self.dopplers, count, tf.float64)
        assert self.max_doppler is not None
        angles = config.tf_rng.uniform([count, len(self.delays)], 0, math.pi)
        dopplers = tf.cast(tf.cos(angles), tf.float64) * self.max_doppler
        limit = math.floor(self.max_doppler)
        return (
            tf.clip_by_value(tf.round(dopplers), -limit, limit)
            if self.integer_doppler
            else dopplers
        )

    def _draw(self, count: Any, dtype: tf.DType) -> tuple[tf.Tensor, tf.Tensor]:
        # All draws are in single precision, so that a seed gives the same channel in both.
        parts = tf.cast(config.tf_rng.normal([2, count, len(self.delays)]), dtype.real_dtype)
        parts *= np.sqrt(self.powers / 2)
        gains, dopplers = tf.complex(parts[0], parts[1]), self._draw_dopplers(count)
        if self.k_factor_db is not None:
            phase = kernels.phasor(tf.cast(config.tf_rng.uniform([count, 1]), dtype.real_dtype))
            gains = tf.concat([gains, phase * math.sqrt(self._los_power)], 1)
            los = _repeat(np.array([self.los_doppler]), count, tf.float64)
            dopplers = tf.concat([dopplers, los], 1)
        return gains, dopplers + self.doppler_offset
