"""The frequency offset of the local oscillator, and the I/Q imbalance of the mixer."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.front_end.base import FrontEnd
from sionna_afdm.core import as_tensor, checks, register
from sionna_afdm.frame import Frame


@register
class FrequencyOffset(FrontEnd):
    """A carrier frequency offset: ``y[n] = x[n] exp(j2π ε n / N)``.

    The phase is 0 at the first sample after any prefix of a block's first frame, and runs on from
    there. A positive offset moves the signal up in frequency, as a Doppler shift of -ε does.

    Args:
        offset: The frequency offset ε, in subcarrier spacings. If each user has a separate
            oscillator, give a list with one entry per user.
    """

    def __init__(
        self, frame: Frame, offset: Any, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(checks.instance("frame", frame, Frame, "a Frame"), precision, **kwargs)
        self.offset = (checks.vector if np.ndim(offset) else checks.real)("offset", offset)
        checks.doppler("offset", np.abs(self.offset).max(), frame.num_subcarriers)

    def apply(self, x: tf.Tensor, start: float | tf.Tensor = 0, oversampling: int = 1) -> tf.Tensor:
        """Rotate the phase of the samples."""
        frame, antennas = self.frame, x.shape[1] if x.shape.rank == 3 else 1
        if antennas % np.size(self.offset):
            raise ValueError(
                f"there are {np.size(self.offset)} offsets for {antennas} antennas. Give one "
                "number, or one for each user."
            )
        offsets = np.repeat(self.offset, antennas // np.size(self.offset))
        cycles = offsets[:, None] / frame.num_subcarriers
        time = np.arange(x.shape[-1]) / oversampling - frame.prefix_length
        at_start = tf.cast(kernels.phasor(as_tensor(start, tf.float64) * cycles), self.cdtype)
        return x * (at_start * as_tensor(np.exp(2j * np.pi * cycles * time), self.cdtype))


@register
class IQImbalance(FrontEnd):
    """A mismatch in gain and phase between the I and Q branches of a mixer.

    ``y = μ x + ν x*``, with ``μ = (1 + g exp(jφ)) / 2`` and ``ν = (1 - g exp(jφ)) / 2``.

    The Q branch has the gain g and the phase error φ. The result is scaled to the power of ``x``.
    The image rejection ratio is ``|μ / ν|²``.

    Args:
        gain_db: The gain of the Q branch in dB, ``20 log10 g``.
        phase_deg: The phase error φ, in degrees.
    """

    distorts = True

    def __init__(
        self,
        gain_db: float = 0.0,
        phase_deg: float = 0.0,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(None, precision, **kwargs)
        self.gain_db = checks.real("gain_db", gain_db)
        self.phase_deg = checks.real("phase_deg", phase_deg)

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """Add the image to the samples."""
        branch = 10 ** (self.gain_db / 20) * np.exp(1j * math.radians(self.phase_deg))
        weights = np.array([1 + branch, 1 - branch])
        direct, image = tf.unstack(as_tensor(weights / np.linalg.norm(weights), self.cdtype))
        return direct * x + image * tf.math.conj(x)
