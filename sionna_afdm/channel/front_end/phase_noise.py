"""An oscillator's phase noise, from its linewidth or from the mask in its data sheet."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.front_end.base import FrontEnd, StreamStage
from sionna_afdm.channel.front_end.phase_spectrum import EndlessPhase, PhaseSpectrum
from sionna_afdm.channel.keyed_rng import KeyedRng
from sionna_afdm.core import Batch, as_tensor, checks, register, sizes
from sionna_afdm.core.compat.fft import fft
from sionna_afdm.core.randomness import draw_seed, random_words
from sionna_afdm.frame import Frame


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


@register
class PhaseNoise(FrontEnd):
    """Phase noise, ``y[n] = x[n] exp(jφ[n])``, with a Gaussian φ.

    φ is 0 at the first sample after any prefix of a block's first frame, and runs on from there.
    The antennas of one device share an oscillator. In a link with several users, each user has a
    separate oscillator.

    Args:
        linewidth: For a free-running oscillator, the full width of its spectrum at half its height,
            in Hz. φ is then a Wiener process, with steps of variance ``2π linewidth / bandwidth``.
        mask: In place of ``linewidth``, the single-sideband noise L(f) of a data sheet: a dict from
            offsets in Hz to levels in dBc/Hz, or a list of such pairs. φ has the two-sided spectrum
            L(|f|), up to half the sample rate. L is a straight line over log f between the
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

    def _spectrum(self, oversampling: int) -> PhaseSpectrum:
        return PhaseSpectrum(self.linewidth, self.mask, self.frame.bandwidth * oversampling)

    def _steps(self, rows: tf.Tensor, spectrum: PhaseSpectrum) -> tf.Tensor:
        """``φ[n] - φ[n - 1]`` in turns, for each of the ``rows [B, T]``."""
        length = rows.shape[-1]
        if self.mask is None:
            return tf.math.real(self._noise(rows, length, spectrum.step_variance))
        deviations = as_tensor(np.sqrt(spectrum.of_steps(length)), self.rdtype)
        white = self._noise(rows, deviations.shape[0], 1.0)
        return tf.math.real(fft(kernels.scale(white, deviations))[:, :length])

    def apply(
        self,
        x: tf.Tensor,
        num_devices: int = 1,
        start: float | tf.Tensor = 0,
        oversampling: int = 1,
        tf_rng: KeyedRng | None = None,
    ) -> tf.Tensor:
        """Rotate the phase of the samples.

        ``tf_rng`` gives the same numbers in each transmission of a block. They decide the phases at
        the first and the last sample, and new numbers decide the way between those two.
        """
        length, antennas = x.shape[-1], x.shape[1] if x.shape.rank == 3 else 1
        by_device = tf.reshape(x, [-1, antennas // num_devices, length])
        spectrum = self._spectrum(oversampling)
        turns = tf.cumsum(self._steps(by_device[:, 0], spectrum), 1)
        first = (as_tensor(start, tf.float64) - self.frame.prefix_length) * oversampling
        if tf_rng is None:
            origin = tf.cast(tf.clip_by_value(tf.round(-first), 0, length - 1), tf.int32)
            turns -= tf.gather(turns, origin, axis=1)[:, None]
        else:
            ends = spectrum.at(first + np.array([0.0, length - 1]), sizes(turns)[0], tf_rng)
            missing = tf.cast(ends[:, 1:] - ends[:, :1], self.rdtype) - turns[:, -1:] + turns[:, :1]
            turns += tf.cast(ends[:, :1] % 1, self.rdtype) - turns[:, :1]
            turns += missing * as_tensor(spectrum.bridge(length), self.rdtype)
        return tf.reshape(by_device * kernels.phasor(turns)[:, None], [-1, *x.shape[1:]])

    def on_stream(self, oversampling: int) -> StreamStage:
        """Each entry of the batch has an oscillator, which its antennas share."""
        seed = draw_seed()
        oscillators = functools.cache(
            lambda count: EndlessPhase(self._spectrum(oversampling), count, seed)
        )

        def run(x: tf.Tensor, first: int, outputs: range) -> tf.Tensor:
            shape = [*x.shape[:-2], 1] if self.frame.antenna_shape else x.shape[:-1]
            turns = oscillators(int(np.prod(shape))).read(outputs).reshape(*shape, -1)
            return self._complex(x) * kernels.phasor(as_tensor(turns % 1, self.rdtype))

        return StreamStage(run)
