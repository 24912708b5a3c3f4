"""The receiver's antennas, and the angles that they tell apart."""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.antennas import array_response, checked_spacing
from sionna_afdm.core import as_tensor, checks
from sionna_afdm.frame import Frame


class LinearArray(NamedTuple):
    """A uniform linear array. Directions are sines of angles, as the phases are linear in these.

    Attributes:
        size: The number of antennas.
        spacing: The distance between neighbouring antennas, in wavelengths.
        wraps: Whether a search covers a whole period of the sine, and wraps around at its ends.
            Otherwise the search covers the sines from -1 to 1.
    """

    size: int
    spacing: float
    wraps: bool

    @property
    def period(self) -> float:
        """Sines that differ by this much look the same."""
        return 1 / self.spacing

    @property
    def cell(self) -> float:
        """The resolution in the sine."""
        return self.period / self.size

    @property
    def bound(self) -> float:
        """The largest sine that a fit may take."""
        return np.inf if self.wraps else 1.0

    @property
    def width(self) -> float:
        """The range of sines that a search covers."""
        return self.period if self.wraps else 2.0

    @property
    def most_targets(self) -> int:
        """How many targets can share a delay and a Doppler shift. Each adds 3 real unknowns."""
        return min(math.floor(self.width / self.cell) + 1, 2 * self.size // 3)

    @property
    def path_length(self) -> float:
        """The angle through which the array's response turns, over the sines of a search."""
        return 2 * math.pi * self.spacing * self.width * math.sqrt((self.size**2 - 1) / 12)

    def sines(self, width: float, oversampling: int) -> np.ndarray:
        """A grid over ``width`` around 0, with at least ``oversampling`` points per cell."""
        steps = max(math.ceil(oversampling * width / self.cell - 1e-9), 2)
        return np.linspace(-width / 2, width / 2, steps + 1)

    def beams(self, oversampling: int) -> np.ndarray:
        """The sines at which a search starts."""
        sines = self.sines(self.width, oversampling)
        return sines[:-1] if self.wraps else sines

    def weights(self, sines: np.ndarray) -> np.ndarray:
        """``[size, sines]``: beams of unit norm."""
        return array_response(sines, self.size, self.spacing).conj() / math.sqrt(self.size)

    def nearest(self, sines: tf.Tensor, to: tf.Tensor | float) -> tf.Tensor:
        """The aliases of ``sines`` that lie nearest ``to``, if the search wraps around."""
        return sines - self.period * tf.round((sines - to) / self.period) if self.wraps else sines

    def responses(self, sines: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The gains ``[B, P, size]`` of unit waves, and their derivatives by the sine.

        The middle antenna has the gain 1. The reference is an actual antenna, not a point between
        two, so adding a period to the sine does not change the sign of the gains.
        """
        turns = self.spacing * (self.size // 2 - np.arange(self.size))
        unit = kernels.phasor(sines[..., None] * as_tensor(turns, sines.dtype))
        return unit, unit * as_tensor(2j * np.pi * turns, unit.dtype)

    def turn_to_middle(self, sines: tf.Tensor) -> tf.Tensor:
        """The factor that converts a gain at antenna 0 to the gain at the middle antenna."""
        return kernels.phasor(-sines * (self.spacing * (self.size // 2)))

    def strongest_beam(self, r: tf.Tensor, oversampling: int) -> tf.Tensor:
        """``[B]``: the most energy that ``r [B, size * samples]`` has in any one direction."""
        by_antenna = tf.reshape(r, [-1, self.size, r.shape[1] // self.size])
        covariance = tf.matmul(by_antenna, by_antenna, adjoint_b=True)
        weights = as_tensor(self.weights(self.beams(oversampling)), r.dtype)
        energies = tf.reduce_sum(weights * tf.tensordot(covariance, tf.math.conj(weights), 1), 1)
        return tf.reduce_max(tf.math.real(energies), 1)


def check_one_sender(frame: Frame) -> None:
    """Refuse several transmit antennas."""
    if checks.instance("frame", frame, Frame, "a Frame").antennas.tx > 1:
        raise ValueError(
            f"sensing is for one transmit antenna, but the frame has num_tx_ant={frame.num_tx_ant}"
            ". Use num_tx_ant=1."
        )


def check_unambiguous(array: LinearArray) -> None:
    """Refuse an array to which different angles look the same."""
    if array.spacing > 0.5 + 1e-9:
        widest = math.degrees(math.asin(0.5 / array.spacing))
        raise checks.ArgumentError(
            f"antenna_spacing is {array.spacing:g} wavelengths, so angles are ambiguous: a target "
            f"beyond ±{widest:.3g}° looks like one within that range. Use at most 0.5. If no "
            "target lies beyond that range, give antenna_spacing=0.5, and divide the sines of the "
            f"results by {2 * array.spacing:g}.",
            "antenna_spacing",
        )


def array_of(frame: Frame, antenna_spacing: float | None) -> LinearArray | None:
    """The frame's receive antennas, or ``None`` for a frame without antenna axes."""
    check_one_sender(frame)
    size = frame.num_rx_ant or 1
    if antenna_spacing is None:
        if frame.antenna_shape:
            fix = "Give antenna_spacing in wavelengths, such as 0.5"
            raise ValueError(
                f"the frame has num_rx_ant={size}, but there is no antenna_spacing. "
                f"{fix if size > 1 else 'Angles need that, and num_rx_ant >= 2'}. For one "
                "antenna, use a frame without antenna counts."
            )
        return None
    spacing = checked_spacing(antenna_spacing)
    if size < 2:
        raise ValueError(
            f"antenna_spacing is {spacing:g}, but the frame has one receive antenna, which cannot "
            "measure an angle. Use Frame(..., num_rx_ant=2) or more, or leave antenna_spacing out."
        )
    # If the sines -1 and 1 look nearly the same, a fit can start at the wrong end of the range. The
    # search must then wrap around, so that the fit can reach the other end.
    gap_in_cells = size * (1 - 2 * spacing)
    return LinearArray(size, spacing, wraps=gap_in_cells < 0.5)
