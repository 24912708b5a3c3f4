"""One given channel of paths."""

import functools
import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.antennas import array_response, checked_angles, checked_spacing
from sionna_afdm.channel.models.base import check_antennas
from sionna_afdm.channel.models.path_taps import PathSet, pulse_rows
from sionna_afdm.channel.models.paths import Paths, checked_delays
from sionna_afdm.channel.pulses import RaisedCosine, check_pulse
from sionna_afdm.core import as_tensor, checks, register
from sionna_afdm.frame import Frame


def _shape_of(name: str, value: Any) -> tuple[int, ...]:
    shape = np.shape(value) or (1,)
    if len(shape) not in (1, 3):
        raise ValueError(
            f"{name} has the shape {list(shape)}. Give a flat list of P paths, or [rx, tx, P]."
        )
    return shape


@register
class FixedPaths(Paths):
    """A fixed channel of P paths, each with a given gain, delay and Doppler shift.

    For a single antenna, ``gains``, ``delays`` and ``dopplers`` have the shape ``[P]``. With
    several antennas, ``gains`` is ``[rx, tx, P]``, and the other two may have either shape.

    For a uniform linear array at the receiver, keep the shape ``[P]`` and give ``angles``. A path
    of gain g then has the gain ``g exp(-j2π d a sin θ)`` at receive antenna a.

    Args:
        gains: The complex gain of each path. The gains are not normalised.
        delays: The delay of each path, in samples. Delays must be integers, unless there is a
            pulse.
        dopplers: The Doppler shift of each path, in subcarrier spacings.
        pulse: A ``RaisedCosine``, which allows fractional delays. It delays all paths by its span.
        angles: The angle θ of each path from broadside, in radians. The frame must then have
            ``num_rx_ant``, and one transmit antenna.
        antenna_spacing: The distance d between neighbouring antennas, in wavelengths.

    >>> awgn = afdm.FixedPaths(gains=[1], delays=[0], dopplers=[0])
    """

    has_known_moments = True
    is_random = False

    def __init__(
        self,
        gains: Any,
        delays: Any,
        dopplers: Any,
        pulse: RaisedCosine | None = None,
        *,
        angles: Any = None,
        antenna_spacing: float = 0.5,
    ) -> None:
        self.pulse = check_pulse(pulse)
        self.delays = checked_delays(np.ravel(delays), pulse).reshape(_shape_of("delays", delays))
        self.gains = self._one_a_path("gains", gains, complex)
        self.dopplers = self._one_a_path("dopplers", dopplers, float)
        antennas = {x.shape[:-1] for x in (self.gains, self.delays, self.dopplers)} - {()}
        if antennas - {self.gains.shape[:-1]}:
            raise ValueError(
                f"delays or dopplers are given for {antennas} antennas. Give gains [rx, tx, P] "
                "for the same ones."
            )
        self.angles = None if angles is None else checked_angles(angles, self.delays.shape[-1])
        self.antenna_spacing = checked_spacing(antenna_spacing)
        if angles is not None and antennas:
            raise ValueError(
                f"gains has the shape {list(self.gains.shape)}, but angles set the gain of each "
                f"antenna. Give gains [{self.delays.shape[-1]}], one per path, or leave angles "
                "out."
            )
        if angles is None and self.antenna_spacing != 0.5:
            raise ValueError(
                f"antenna_spacing is {self.antenna_spacing:g}, but has no effect without angles. "
                "Give angles, one per path in radians, or leave antenna_spacing out."
            )
        self._set_longest_delay(self.delays.max())
        self.doppler_range = float(self.dopplers.min()), float(self.dopplers.max())

    def _one_a_path(self, name: str, value: Any, dtype: type) -> np.ndarray:
        shape = _shape_of(name, value)
        size = int(np.prod(shape[:-1])) * self.delays.shape[-1]
        return checks.vector(f"{name} (one per delay)", np.ravel(value), size, dtype).reshape(shape)

    def _gains_on(self, frame: Frame | None) -> np.ndarray:
        """The gains, as ``[rx, 1, P]`` if angles spread them over a frame's antennas."""
        if self.angles is None or frame is None:
            return self.gains
        response = array_response(np.sin(self.angles), frame.num_rx_ant or 1, self.antenna_spacing)
        return (self.gains * response)[:, None]

    def _power(self, gains: np.ndarray, coherence: np.ndarray) -> float:
        """``coherence [..., P, P]`` is the mean over time of the phasor between two paths."""
        rows = gains[..., None] * pulse_rows(self.delays, self.pulse, self.max_delay + 1)
        products = rows @ np.swapaxes(rows, -1, -2).conj()
        return max(float(np.mean(np.sum((products * coherence).real, (-1, -2)))), 0.0)

    @functools.cached_property
    def mean_power(self) -> float:  # type: ignore[override]
        """The power over a long time, in which only paths of equal Doppler shift interfere.

        With angles, this is the power at antenna 0. ``power_on`` takes the mean over the antennas.
        """
        return self._power(self.gains, self.dopplers[..., None] == self.dopplers[..., None, :])

    def power_on(self, frame: Frame, num_frames: int) -> float:
        """The power over ``num_frames`` frames. Paths of similar Doppler shift interfere too."""
        samples = num_frames * frame.num_samples
        turns = (self.dopplers[..., None] - self.dopplers[..., None, :]) / frame.num_subcarriers
        turns -= np.round(turns)
        at_middle = np.exp(-2j * np.pi * turns * ((samples - 1) / 2 - frame.prefix_length))
        coherence = at_middle * np.sinc(turns * samples) / np.sinc(turns)
        return self._power(self._gains_on(frame), coherence)

    def check_frame(self, frame: Frame) -> None:
        """Also check that the model's antennas match the frame's."""
        if self.angles is None:
            fix = "give gains [rx, tx, P]" + " or angles" * (frame.antennas.tx == 1)
            check_antennas("FixedPaths", self.gains.shape[:-1], frame, fix)
        elif not frame.antenna_shape:
            raise ValueError(
                "FixedPaths has angles, but the frame has no receive antennas, so the angles have "
                "no effect. Use Frame(..., num_rx_ant=2) or more, or leave angles out."
            )
        elif frame.antennas.tx > 1:
            raise ValueError(
                "FixedPaths with angles is for one transmit antenna, but the frame has "
                f"num_tx_ant={frame.num_tx_ant}. Use num_tx_ant=1, or give gains [rx, tx, P] in "
                "place of angles."
            )
        super().check_frame(frame)

    def sample(
        self, count: Any, dtype: tf.DType, frame: Frame | None = None, span: float = math.inf
    ) -> PathSet:
        """The same paths for each channel."""

        def tensor(x: np.ndarray, kind: tf.DType) -> tf.Tensor:
            return as_tensor(x.reshape(1, -1, x.shape[-1]), kind)

        delays = self.delays if self.delays.ndim == 1 else tensor(self.delays, tf.float64)
        gains = tf.tile(tensor(self._gains_on(frame), dtype), [count, 1, 1])
        return PathSet(gains, delays, tensor(self.dopplers, tf.float64))

    def moments(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """The gains, with no variance."""
        gains = self._gains_on(frame)
        return gains, np.zeros(gains.shape)
