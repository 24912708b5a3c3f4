"""The channel layer."""

import math
import warnings
from typing import Any

import tensorflow as tf
from sionna.phy.channel import ChannelModel

from sionna_afdm import kernels
from sionna_afdm.channel.models.paths import Paths
from sionna_afdm.channel.path_taps import PathTaps
from sionna_afdm.channel.sionna_taps import SionnaTaps
from sionna_afdm.core import checks
from sionna_afdm.core.batch import Batch
from sionna_afdm.core.randomness import random_words
from sionna_afdm.core.saving import register
from sionna_afdm.frame import AFDM, Frame
from sionna_afdm.frame.layer import FrameLayer


class SeparabilityWarning(UserWarning):
    """AFDM cannot keep this channel's paths apart, so it may fall short of full diversity."""


def _warn_if_inseparable(frame: Frame, delay_spread: int, doppler_spread: float) -> None:
    waveform, n = frame.waveform, frame.num_subcarriers
    if not isinstance(waveform, AFDM) or waveform._is_ofdm:
        return
    shift, needed = round(waveform._shift_per_delay, 9), 2 * math.ceil(doppler_spread - 1e-9) + 1
    # A rate that wraps around the frame counts as it was given.
    span = (delay_spread + 1) * max(round(abs(2 * n * waveform.c1), 9), needed)
    if delay_spread and span > n:
        cause = f"{delay_spread + 1} delays need {span:g} bins, but N is {n}. Use N >= {span:g}"
    elif delay_spread and shift < needed:
        cause = (
            f"2N c1 is {shift:g}, but their Doppler shifts span {needed} bins. "
            f"Use AFDM({n}, max_doppler={doppler_spread:.3g})"
        )
    else:
        return
    message = f"AFDM cannot separate this channel's paths, which may cost diversity: {cause}."
    warnings.warn(message, SeparabilityWarning, stacklevel=3)


@register
class DoublySelectiveChannel(FrameLayer):
    """``r[n] = Σ_l h[n, l] s[n - l] + w[n]``, with new taps for each frame.

    Inputs: ``s``, complex ``[..., T]``; ``no``, the variance of w, for all frames or along the
    leading axes, or ``None`` for no noise; the keyword ``start_time``, the time of the first
    frame in seconds.
    Outputs: ``r``, complex ``[..., T]``, and the taps ``h``, complex ``[..., T, Q+1]``.

    Args:
        frame: The frame.
        model: ``FixedPaths``, ``RayleighPaths``, or a single-antenna ``ChannelModel`` of Sionna.
        continuous: Treat axis -2 of ``s`` as consecutive frames, over one evolving channel.
        l_min: For Sionna's models, the lag of the first tap. The default is -6.
        l_max: For Sionna's models, the lag of the last tap. The default is 6 after the last path
            of a TDL or CDL model, and as late as the guard allows for any other.
        normalize: For Sionna's models, scale each realisation to unit power. That removes the
            fading of the total power.
        precision: ``"single"`` or ``"double"``.

    Attributes:
        num_taps: Q + 1.

    >>> frame = afdm.Frame(afdm.AFDM(64, max_doppler=1), guard_length=4)
    >>> channel = afdm.DoublySelectiveChannel(frame, afdm.RayleighPaths([0, 2], max_doppler=1))
    >>> r, h = channel(tf.zeros([5, 68]), 0.1)
    >>> r.shape, h.shape
    (TensorShape([5, 68]), TensorShape([5, 68, 3]))
    """

    _always_double = ("start_time",)  # Single precision would blur the phase.

    def __init__(
        self,
        frame: Frame,
        model: Paths | ChannelModel,
        *,
        continuous: bool = False,
        l_min: int | None = None,
        l_max: int | None = None,
        normalize: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, precision, **kwargs)
        self.model = model
        self.continuous = checks.flag("continuous", continuous)
        self.normalize = checks.flag("normalize", normalize)
        self.l_min, self.l_max = l_min, l_max
        self._taps: PathTaps | SionnaTaps
        if isinstance(model, Paths):
            if normalize or l_min is not None or l_max is not None:
                raise ValueError("l_min, l_max and normalize are for Sionna's models. Omit them.")
            self._taps = PathTaps(frame, model)
        else:
            kinds = "FixedPaths, RayleighPaths or one of Sionna's channel models"
            checks.instance("model", model, ChannelModel, kinds)
            self._taps = taps = SionnaTaps(frame, model, l_min, l_max, normalize)
            self.l_min, self.l_max = taps.l_min, taps.l_max
        self.num_taps = self._taps.num_taps
        _warn_if_inseparable(frame, self._taps.delay_spread, self._taps.doppler_spread)

    def draw_taps(self, batch_size: Any) -> tf.Tensor:
        """The taps ``[batch_size, T, Q+1]`` of independent frames."""
        return self._taps(batch_size, 1, tf.constant(0, tf.float64), self.cdtype)

    def call(
        self, s: tf.Tensor, no: tf.Tensor | None = None, *, start_time: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Draw the taps, convolve, and add noise."""
        samples = self.frame.num_samples
        s = self._samples("s", s, "Apply ZeroPadder or Prefixer first.")
        if self.continuous and (s.shape.rank < 2 or s.shape[-2] is None):
            raise ValueError(
                f"s has the shape {list(s.shape)}, but a continuous channel takes "
                f"[..., num_frames, {samples}], with a fixed number of frames."
            )
        start = (
            tf.constant(0, tf.float64) if start_time is None else tf.cast(start_time, tf.float64)
        )
        if (known := tf.get_static_value(start)) is not None:
            checks.real("start_time", known)
        num_frames = s.shape[-2] if self.continuous else 1
        batch, streams = Batch(s), kernels.reshape(s, [-1, num_frames * samples])
        h = self._taps(Batch(streams).shape[0], num_frames, start, self.cdtype)
        joined = h if num_frames == 1 else kernels.reshape(h, [-1, streams.shape[1], self.num_taps])
        r = kernels.reshape(kernels.convolve(streams, joined), [-1, samples])
        if no is not None:
            key = random_words([2], tf.uint32)
            r = kernels.add_noise(r, batch.variance(no), key)
        return batch.restore(r), kernels.rebatch(h, lambda x, _: batch.restore(x))
