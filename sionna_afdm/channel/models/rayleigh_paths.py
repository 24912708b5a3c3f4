"""Fading paths with given delays and mean powers."""

import functools
import math
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm import kernels
from sionna_afdm.channel import profiles
from sionna_afdm.channel.models import fading
from sionna_afdm.channel.models.path_taps import PathSet
from sionna_afdm.channel.models.paths import Paths, checked_delays
from sionna_afdm.channel.pulses import RaisedCosine, check_pulse
from sionna_afdm.core import as_tensor, checks, register
from sionna_afdm.core.tensors import fused
from sionna_afdm.frame import OFDM, Frame

#: A Jakes path has this many sinusoids with random shifts, if a quadrature would need more. A path
#: that lasts for ever has more, as its averages over time must be right too.
_RANDOM_SINUSOIDS, _ENDLESS_SINUSOIDS = 16, 32
_MOTIONS = {"max_doppler", "max_doppler_hz", "speed", "dopplers"}
#: The arguments of a profile that are not plain values.
_OBJECTS = ("pulse", "dopplers", "rx_corr", "tx_corr")


def _checked_powers_db(value: ArrayLike | None, count: int) -> np.ndarray:
    """The paths' relative powers in dB, which are equal by default."""
    value = np.zeros(count) if value is None else value
    levels = checks.vector("powers_db (one per delay)", value, count)
    if 0 < levels.min() < levels.max() <= 1:
        checks.refuse(
            f"powers_db is {levels}, which looks like linear powers. Use 10 * np.log10(powers). If "
            "they are in dB, subtract the largest, which gives the same channel.",
            "powers_db",
        )
    return levels


def _draw(
    deviations: tf.Tensor,
    shifts: tf.Tensor,
    settings: tf.Tensor,
    *,
    count: Any,
    pairs: int,
    sectors: int,
    is_integer: bool,
    has_los: bool,
    is_endless: bool,
    given: Any = None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Gains and Doppler shifts. If ``sectors`` is 0, the given ``shifts`` are used."""
    largest, offset, los_amplitude, los_doppler = tf.unstack(settings)
    gains, dopplers = fading.gaussian_gains(deviations, count, pairs, given), shifts[None, None]
    if is_endless:  # With Gaussian amplitudes, each channel would have a mean power of its own.
        gains = kernels.scale(tf.sign(gains), deviations * 2**0.5)
    if sectors:
        dopplers = fading.jakes_shifts(largest, count, deviations.shape[0], sectors, given)
    if is_integer:
        dopplers = fading.integer_shifts(dopplers, largest)
    if has_los:
        turns = tf.cast(fading.uniform(given, [count, pairs, 1]), deviations.dtype)
        los = kernels.scale(kernels.phasor(turns), tf.cast(los_amplitude, deviations.dtype))
        gains = tf.concat([gains, los], 2)
        dopplers = tf.concat([dopplers, tf.zeros_like(dopplers[..., :1]) + los_doppler], 2)
    return gains, dopplers + offset


@register
class RayleighPaths(Paths):
    """Rayleigh-fading paths with a mean total power of 1.

    Path i has the gain ``h_i ~ CN(0, p_i)``, where p_i is its mean power. Its Doppler shift is
    ``ν_i = max_doppler cos θ_i``, with the angle θ uniform (Jakes).

    Args:
        delays: The delay of each path, in samples. Delays must be integers unless there is a pulse.
            Paths may share a delay.
        powers_db: The relative mean power of each path, in dB. The powers are equal by default.
        max_doppler: The largest Doppler shift, in subcarrier spacings. Use 0 for a static channel.
        dopplers: One fixed Doppler shift per path, in subcarrier spacings, in place of
            ``max_doppler``.
        integer_doppler: Round each drawn shift to the nearest integer within ``max_doppler``.
        k_factor_db: The Rician K-factor, in dB. It adds a line-of-sight path at the shortest delay,
            with a uniform phase and this many dB more power than all other paths together. With
            antennas, that path is one plane wave, so its matrix has rank one.
        los_doppler: The Doppler shift of the line-of-sight path, in subcarrier spacings.
        doppler_offset: A Doppler shift that is added to all paths, as on a satellite link, in
            subcarrier spacings.
        doppler_rate: How fast that offset grows from time 0, in subcarrier spacings per second.
        pulse: A ``RaisedCosine``, which allows fractional delays. It delays all paths by its span.
        jakes_spectrum: Make each path a Gaussian process with the Jakes spectrum, in place of one
            sinusoid. The path's magnitude then varies in time.
        rx_corr: The correlation matrix of the receive antennas for the fading paths (the
            Kronecker model).
        tx_corr: The correlation matrix of the transmit antennas. By default, all antenna pairs have
            independent gains. The pairs always share the delays and the Doppler shifts.

    >>> afdm.RayleighPaths([0, 1], max_doppler=0.5).powers
    array([0.5, 0.5])
    """

    #: The plain arguments of ``from_profile``, with N and the spacing in place of the frame.
    _profile: dict[str, Any] | None = None
    alternative_arguments = ((("max_doppler", "integer_doppler", "jakes_spectrum"), ("dopplers",)),)

    has_known_moments = True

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
        doppler_rate: float = 0.0,
        pulse: RaisedCosine | None = None,
        jakes_spectrum: bool = False,
        rx_corr: Any = None,
        tx_corr: Any = None,
    ) -> None:
        self.pulse = check_pulse(pulse)
        self.delays = checked_delays(delays, pulse)
        count = len(self.delays)
        self.powers_db = _checked_powers_db(powers_db, count)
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
        self.doppler_rate = checks.real("doppler_rate", doppler_rate)
        self.jakes_spectrum = checks.flag("jakes_spectrum", jakes_spectrum)
        if jakes_spectrum and (integer_doppler or dopplers is not None):
            raise ValueError(
                "jakes_spectrum needs max_doppler, and no integer_doppler or dopplers."
            )
        self.rx_corr = fading.checked_correlation("rx_corr", rx_corr)
        self.tx_corr = fading.checked_correlation("tx_corr", tx_corr)
        self._los_power = (
            0.0 if self.k_factor_db is None else 1 / (1 + 10 ** (-self.k_factor_db / 10))
        )
        powers = 10 ** ((self.powers_db - self.powers_db.max()) / 10)
        #: The mean power of each fading path.
        self.powers = powers / powers.sum() * (1 - self._los_power)
        self._set_longest_delay(self.delays.max())
        self.doppler_range = self._shift_range()
        self.has_random_geometry = bool(self.max_doppler) and not jakes_spectrum

    def _shift_range(self) -> tuple[float, float]:
        shifts = [-self.max_doppler, self.max_doppler] if self.max_doppler else [0.0]
        shifts = shifts if self.dopplers is None else list(self.dopplers)
        shifts += [] if self.k_factor_db is None else [self.los_doppler]
        return min(shifts) + self.doppler_offset, max(shifts) + self.doppler_offset

    def replace(self, **changes: Any) -> "RayleighPaths":
        """New paths with these arguments changed. A profile takes those of ``from_profile``."""
        if self._profile is None:
            return super().replace(**changes)
        kept = self._profile | {x: getattr(self, x) for x in _OBJECTS}
        size, spacing = kept.pop("num_subcarriers"), kept.pop("subcarrier_spacing")
        if "frame" not in changes:
            kept["frame"] = Frame(OFDM(size), "zp", 0, spacing)
        if changes.keys() & _MOTIONS:
            needs_carrier = "speed" in changes or "altitude" in kept
            displaced = _MOTIONS if needs_carrier else _MOTIONS | {"carrier_frequency"}
            kept = {name: x for name, x in kept.items() if name not in displaced}
        kept = {name: x for name, x in kept.items() if name not in self._displaced_by(changes)}
        return self.from_profile(**kept | changes)

    def _has_units_of(self, frame: Frame) -> bool:
        """Whether the delays and the shifts are in this frame's samples and subcarrier spacings."""
        if self._profile is None:
            return True
        has_size = self._profile["num_subcarriers"] == frame.num_subcarriers
        has_spacing = math.isclose(self._profile["subcarrier_spacing"], frame.subcarrier_spacing)
        return has_size and has_spacing

    def in_units_of(self, frame: Frame) -> "RayleighPaths":
        """These paths, or for a profile, what ``from_profile`` gives for this frame."""
        checks.instance("frame", frame, Frame, "a Frame")
        return self if self._has_units_of(frame) else self.replace(frame=frame)

    def get_config(self) -> dict[str, Any]:
        """The constructor arguments, and the profile that they follow from."""
        return super().get_config() | ({"profile": self._profile} if self._profile else {})

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "RayleighPaths":
        """The paths that ``get_config`` describes."""
        paths = super().from_config({name: x for name, x in config.items() if name != "profile"})
        paths._profile = config.get("profile")  # noqa: SLF001
        return paths

    @classmethod
    def from_profile(
        cls,
        name: str,
        frame: Frame,
        max_doppler: float | None = None,
        *,
        speed: float | None = None,
        carrier_frequency: float | None = None,
        delay_spread: float | None = None,
        altitude: float | None = None,
        elevation_deg: float | None = None,
        max_doppler_hz: float | None = None,
        **options: Any,
    ) -> "RayleighPaths":
        """Build the paths of a 3GPP power delay profile, at the frame's sample rate.

        Each path has its true delay, through the pulse ``RaisedCosine(0, 6)``, and fades with the
        Jakes spectrum. ``pulse=None`` rounds the delays to samples. With it, each path of
        ``"EPA"``, ``"EVA"`` and ``"ETU"`` also has one Doppler shift, as in the letter.

        ``"TDL-A"`` to ``"TDL-E"`` and ``"NTN-TDL-A"`` to ``"NTN-TDL-D"`` need a ``delay_spread``.
        The other profiles, which include ``"TDL-A30"``, ``"TDL-B100"`` and ``"TDL-C300"``, have
        fixed delays.

        On another frame, the paths are those that this method gives for that frame. So they keep
        their seconds and hertz, and a shift given in subcarrier spacings stays in spacings.

        Args:
            name: The name of the profile.
            frame: The frame, which sets the sample rate and the subcarrier spacing.
            max_doppler: The largest Doppler shift, in subcarrier spacings. Or give ``speed`` and
                ``carrier_frequency``.
            speed: The speed of the terminal, in m/s.
            carrier_frequency: The carrier frequency, in Hz.
            delay_spread: The RMS delay spread, in seconds. If you give a ``k_factor_db``, the
                delays are rescaled to keep this spread.
            altitude: For the NTN profiles, the height of the satellite's orbit in metres. With
                ``elevation_deg`` and ``carrier_frequency``, it gives the Doppler shift that all
                paths share. That shift is added to any ``doppler_offset``.
            elevation_deg: The satellite's angle above the horizon, in degrees. The satellite
                approaches from 0 to 90, and moves away from 90 to 180.
            max_doppler_hz: The largest Doppler shift in Hz, in place of ``max_doppler``.
            **options: Further arguments of ``RayleighPaths``, except ``delays`` and ``powers_db``.

        >>> frame = afdm.Frame(afdm.AFDM(256, max_doppler=1.0), guard_length=64)
        >>> afdm.RayleighPaths.from_profile("EVA", frame, max_doppler=1.0).delays[:4].round(2)
        array([0.  , 0.12, 0.58, 1.19])
        >>> afdm.RayleighPaths.from_profile("EVA", frame, 1.0, pulse=None).delays.tolist()
        [0, 0, 1, 1, 1, 3, 4, 7, 10]
        """
        checks.instance("frame", frame, Frame, "a Frame")
        frame.check_bandwidth()
        motion = profiles.Motion(
            max_doppler, speed, carrier_frequency, altitude, elevation_deg, max_doppler_hz
        )
        paths = cls(**profiles.arguments(name, frame, motion, delay_spread, options))
        largest = max(map(abs, paths.doppler_range))
        if max_doppler_hz and largest > max(2, frame.num_subcarriers / 4):
            raise checks.ArgumentError(
                f"max_doppler_hz is {max_doppler_hz:g}, which is over a quarter of the frame's "
                f"bandwidth of {frame.bandwidth:g} Hz. Check the units of both.",
                "max_doppler_hz",
            )
        cause = "num_subcarriers" if speed or altitude else "max_doppler"
        checks.doppler("the largest Doppler shift", largest, frame.num_subcarriers, cause)
        given = motion._asdict() | options | {"name": name, "delay_spread": delay_spread}
        given |= {x: getattr(frame, x) for x in ("num_subcarriers", "subcarrier_spacing")}
        names = [x for x in given if x not in _OBJECTS and (given[x] is not None or x in options)]
        paths._profile = {name: np.asarray(given[name]).item() for name in names}
        return paths

    @functools.cached_property
    def mean_power(self) -> float:  # type: ignore[override]
        """The mean power: 1, minus the part of the pulses' energy that sampling loses."""
        energies = self._path_energies(self.delays)
        return float(self.powers @ energies + self._los_power * energies[self.delays.argmin()])

    def _delays_of(self, sinusoids: int) -> np.ndarray:
        delays = np.repeat(self.delays, sinusoids)
        return delays if self.k_factor_db is None else np.append(delays, self.delays.min())

    def _sinusoids(self, frame: Frame | None, span: float) -> tuple[int, np.ndarray | None]:
        """The number of sinusoids per path, and all their shifts, or ``None`` for random shifts."""
        if not self.jakes_spectrum or not self.max_doppler:
            return 1, self.dopplers
        if span == math.inf or frame is None:
            return _ENDLESS_SINUSOIDS, None
        cycles = self.max_doppler / frame.num_subcarriers
        most = max(_RANDOM_SINUSOIDS, fading.num_jakes_nodes(cycles * frame.num_samples))
        count = fading.num_jakes_nodes(min(cycles * span, most))
        if count > most:
            return most, None
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        return count, np.tile(self.max_doppler * nodes, len(self.delays))

    def check_frame(self, frame: Frame) -> None:
        """Also check the sizes of the correlations, and that a profile has this frame's units."""
        if not self._has_units_of(frame):
            raise checks.ArgumentError(
                "the profile's delays and Doppler shifts are in the units of a frame with another "
                "sample rate or subcarrier spacing. Use paths.in_units_of(frame).",
                "model",
            )
        fading.check_correlations(self.rx_corr, self.tx_corr, frame)
        super().check_frame(frame)

    def moments(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each gain. Only a line-of-sight path has a nonzero mean."""
        sinusoids, _ = self.in_units_of(frame)._sinusoids(frame, frame.num_samples)  # noqa: SLF001
        variances = np.repeat(self.powers / sinusoids, sinusoids)
        if self.k_factor_db is None:
            return 0 * variances, variances
        return np.append(0 * variances, math.sqrt(self._los_power)), np.append(variances, 0)

    def sample(
        self,
        count: Any,
        dtype: tf.DType,
        frame: Frame | None = None,
        span: float = math.inf,
        tf_rng: Any = None,
    ) -> PathSet:
        """Fresh gains and Doppler shifts."""
        sinusoids, shifts = self._sinusoids(frame, span)
        deviations = np.repeat(np.sqrt(self.powers / 2 / sinusoids), sinusoids)
        settings = [
            self.max_doppler or 0,
            self.doppler_offset,
            self._los_power**0.5,
            self.los_doppler,
        ]
        has_los = self.k_factor_db is not None
        draw = functools.partial(fused, _draw)
        if tf_rng is not None:
            draw = functools.partial(_draw, given=tf_rng)
        gains, dopplers = draw(
            as_tensor(deviations, dtype.real_dtype),
            as_tensor([0] if shifts is None else shifts, tf.float64),
            as_tensor(settings, tf.float64),
            count=int(count) if tf.executing_eagerly() else count,
            pairs=frame.num_pairs if frame else 1,
            sectors=sinusoids if shifts is None else 0,
            is_integer=self.integer_doppler,
            has_los=has_los,
            is_endless=sinusoids > 1 and span == math.inf,
        )
        if frame is not None:
            gains = fading.over_antennas(gains, self.rx_corr, self.tx_corr, frame, has_los)
        return PathSet(gains, self._delays_of(sinusoids), dopplers, sinusoids)
