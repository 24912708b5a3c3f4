"""An oscillator's phase noise, from its linewidth or from the mask in its data sheet."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.front_end.base import FrontEnd
from sionna_afdm.core import Batch, as_tensor, checks, register
from sionna_afdm.core.compat.fft import fft
from sionna_afdm.core.randomness import random_words
from sionna_afdm.frame import Frame

#: The steps of the phase are drawn over this many frames, so that slow noise is resolved too.
_FRAMES_A_PERIOD = 4
_POINTS_A_BIN = 64


def _checked_mask(mask: Any) -> np.ndarray:
    """Rows of an offset in Hz and a level in dBc/Hz, by rising offset."""
    rows = list(mask.items()) if isinstance(mask, Mapping) else mask
    if np.ndim(rows) != 2 or np.shape(rows)[1] != 2:
        raise ValueError(
            f"mask is {mask!r}. Give offsets in Hz with their levels in dBc/Hz, as in "
            "{1e3: -80, 1e5: -100}, or a list of such pairs."
        )
    table = checks.vector("mask", np.ravel(rows)).reshape(-1, 2)
    table = table[np.argsort(table[:, 0])]
    if table[0, 0] <= 0 or not np.diff(table[:, 0]).all() or table[-1, 1] >= 0:
        raise ValueError(
            f"mask is {table.tolist()}. Each pair is an offset above 0 Hz, given once, and then "
            "its level in dBc/Hz, such as -90."
        )
    table.flags.writeable = False
    return table


def _step_spectrum(mask: np.ndarray, frame: Frame) -> np.ndarray:
    """The variance of the phase's steps, in turns², that falls into each bin of an FFT."""
    size = 2 ** math.ceil(math.log2(_FRAMES_A_PERIOD * frame.num_samples))
    within_bin = (np.arange(_POINTS_A_BIN) + 0.5) / _POINTS_A_BIN - 0.5
    turns = abs(np.fft.fftfreq(size)[:, None] + within_bin / size)
    levels_db = np.interp(np.log(turns * frame.bandwidth), np.log(mask[:, 0]), mask[:, 1])
    densities = 10 ** (levels_db / 10) * (np.sin(np.pi * turns) / np.pi) ** 2
    return densities.mean(1) * frame.bandwidth / size


@register
class PhaseNoise(FrontEnd):
    """Phase noise, ``y[n] = x[n] exp(jφ[n])``, with a Gaussian φ that is drawn for each frame.

    φ is 0 at the first sample after any prefix. The antennas of one device share an oscillator. In
    a link with several users, each user has a separate oscillator.

    Args:
        linewidth: For a free-running oscillator, the full width of its spectrum at half its height,
            in Hz. φ is then a Wiener process, with steps of variance ``2π linewidth / bandwidth``.
        mask: In place of ``linewidth``, the single-sideband noise L(f) of a data sheet: a dict from
            offsets in Hz to levels in dBc/Hz, or a list of such pairs. φ has the two-sided spectrum
            L(|f|), up to half the frame's bandwidth. L is a straight line over log f between the
            offsets, and flat before the first and after the last.

    >>> frame = afdm.Frame(afdm.AFDM(64, max_doppler=1), guard_length=4)
    >>> afdm.PhaseNoise(frame, mask={1e3: -80, 1e5: -100, 1e6: -125})(tf.ones([3, 68])).shape
    TensorShape([3, 68])
    """

    distorts = True

    alternative_arguments = ((("linewidth",), ("mask",)),)

    def __init__(
        self,
        frame: Frame,
        linewidth: float | None = None,
        precision: str | None = None,
        *,
        mask: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(checks.instance("frame", frame, Frame, "a Frame"), precision, **kwargs)
        frame.check_bandwidth()
        if (linewidth is None) == (mask is None):
            raise ValueError("give either a linewidth in Hz, or a mask in dBc/Hz.")
        self.linewidth = (
            None if mask is not None else checks.real("linewidth (in Hz)", linewidth, 0)
        )
        self.mask = None if mask is None else _checked_mask(mask)
        self._spectrum = None if self.mask is None else _step_spectrum(self.mask, frame)
        if self.linewidth and self.linewidth < 1e-5 * frame.subcarrier_spacing:
            checks.warn(
                f"linewidth is {self.linewidth:g} Hz, which has almost no effect. If it is in "
                "subcarrier spacings, multiply it by frame.subcarrier_spacing."
            )

    def _noise(self, rows: tf.Tensor, length: int, variance: float) -> tf.Tensor:
        """White noise for each of the ``rows``, whose real part has this variance."""
        batch = Batch(rows)
        zeros = tf.zeros([*batch.shape, length], self.cdtype)
        variances = batch.flatten(tf.constant(2 * variance, self.rdtype), 0)
        return kernels.add_noise(zeros, variances, random_words([2], tf.uint32))

    def _steps(self, rows: tf.Tensor) -> tf.Tensor:
        """``φ[n] - φ[n - 1]`` in turns, for each of the ``rows [B, T]``."""
        frame = self.frame
        if self._spectrum is None:
            variance = (self.linewidth or 0) / (2 * math.pi * frame.bandwidth)
            return tf.math.real(self._noise(rows, frame.num_samples, variance))
        white = self._noise(rows, len(self._spectrum), 1.0)
        shaped = kernels.scale(white, as_tensor(np.sqrt(self._spectrum), self.rdtype))
        return tf.math.real(fft(shaped)[:, : frame.num_samples])

    def apply(self, x: tf.Tensor, num_devices: int = 1) -> tf.Tensor:
        """Rotate the phase of the samples."""
        frame, antennas = self.frame, x.shape[1] if x.shape.rank == 3 else 1
        by_device = tf.reshape(x, [-1, antennas // num_devices, frame.num_samples])
        turns = tf.cumsum(self._steps(by_device[:, 0]), 1)
        turns -= turns[:, frame.prefix_length, None]
        return tf.reshape(by_device * kernels.phasor(turns)[:, None], [-1, *x.shape[1:]])
