"""Faults of the local oscillator and the mixer. All antennas of one end share the oscillator."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import checks
from sionna_afdm.core.assignment import assignable
from sionna_afdm.core.batch import Batch
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.randomness import random_words
from sionna_afdm.frame import Frame
from sionna_afdm.front_end.base import FrontEnd
from sionna_afdm.saving import register


@register
@assignable()
class FrequencyOffset(FrontEnd):
    """A carrier frequency offset: ``y[n] = x[n] exp(j2π ε n / N)``.

    The phase is 0 at the first sample after any prefix, in each frame. A positive offset moves
    the signal up in frequency, as a Doppler shift of -ε does.

    Args:
        frame: The frame.
        offset: ε, in subcarrier spacings.
        precision: ``"single"`` or ``"double"``.
    """

    def __init__(
        self, frame: Frame, offset: float, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(checks.instance("frame", frame, Frame, "a Frame"), precision, **kwargs)
        self.offset = checks.real("offset", offset)
        checks.doppler("offset", self.offset, frame.num_subcarriers)

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """Turn the samples."""
        frame = self.frame
        time = (np.arange(frame.num_samples) - frame.prefix_length) / frame.num_subcarriers
        phasors = as_tensor(np.exp(2j * np.pi * self.offset * time), self.cdtype)
        return x * phasors


@register
@assignable()
class PhaseNoise(FrontEnd):
    """Wiener phase noise: ``y[n] = x[n] exp(jφ[n])``, drawn for each frame.

    φ is 0 at the first sample after any prefix. Its steps are independent and Gaussian, with the
    variance ``2π linewidth / frame.bandwidth``.

    Args:
        frame: The frame.
        linewidth: The full width of the oscillator's spectrum at half its height, in Hz.
        precision: ``"single"`` or ``"double"``.
    """

    def __init__(
        self, frame: Frame, linewidth: float, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(checks.instance("frame", frame, Frame, "a Frame"), precision, **kwargs)
        self.linewidth = checks.real("linewidth (in Hz)", linewidth, 0)
        if 0 < self.linewidth < 1e-5 * frame.subcarrier_spacing:
            checks.warn(
                f"linewidth is {self.linewidth:g} Hz, which has next to no effect. If it is in "
                "subcarrier spacings, multiply it by frame.subcarrier_spacing."
            )

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """Turn the samples."""
        frame = self.frame
        first_antenna = x[..., :1, :] if frame.antenna_shape else x
        batch = Batch(first_antenna)
        zeros = tf.zeros_like(batch.flatten(first_antenna))
        # In turns, and twice over, as only the real part of the noise is used.
        variance = 2 * self.linewidth / (2 * math.pi * frame.bandwidth)
        variances = batch.flatten(tf.constant(variance, self.rdtype), 0)
        steps = kernels.add_noise(zeros, variances, random_words([2], tf.uint32))
        turns = tf.cumsum(tf.math.real(steps), 1)
        turns -= turns[:, frame.prefix_length, None]
        return x * batch.restore(kernels.phasor(turns))


@register
@assignable()
class IQImbalance(FrontEnd):
    """``y = μ x + ν x*``, with ``μ = (1 + g exp(jφ)) / 2`` and ``ν = (1 - g exp(jφ)) / 2``.

    The Q branch has the gain g and the phase error φ. The result is scaled to the power of ``x``.
    The image rejection ratio is ``|μ / ν|²``.

    Args:
        gain_db: ``20 log10 g``.
        phase_deg: φ, in degrees.
        precision: ``"single"`` or ``"double"``.
    """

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
