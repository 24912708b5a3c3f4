"""Taps from one of Sionna's channel models, whose delays fall between the samples."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.constants import speed_of_light
from sionna.phy import config
from sionna.phy.channel import ChannelModel, CIRDataset
from sionna.phy.channel.tr38901 import CDL, TDL

from sionna_afdm import kernels
from sionna_afdm.core import checks
from sionna_afdm.frame import Frame

#: Sionna's number of lags before the first and after the last path, for the tails of the sinc.
_MARGIN = 6
#: The most energy that the window may drop in all, and in paths that lie outside it. With
#: Sionna's margin, the tails of a path halfway between two samples hold 3%.
_MOST_DROPPED, _MOST_OUTSIDE = 0.05, 1e-3
_LATEST_START = 2**16


class SionnaTaps:
    """Draws ``h[n, l] = Σ_i a_i[n] sinc(l_min + l - τ_i W)``, like ``cir_to_time_channel``."""

    def __init__(
        self,
        frame: Frame,
        model: ChannelModel,
        l_min: int | None,
        l_max: int | None,
        normalize: bool,
    ) -> None:
        self._frame, self._model, self._normalize = frame, model, normalize
        with tf.init_scope():
            a, tau = self._probe()
            longest = float(tf.reduce_max(tau)) * frame.bandwidth
            self.l_min = -_MARGIN if l_min is None else checks.integer("l_min", l_min, -(2**31))
            if l_max is None:
                l_max = math.ceil(longest) + _MARGIN
                if not isinstance(model, TDL | CDL):  # Later draws may hold longer delays.
                    room = min(frame.guard_length, frame.num_subcarriers - 1)
                    l_max = max(l_max, self.l_min + room)
            self.l_max = checks.integer("l_max", l_max, self.l_min)
            self.num_taps = self.l_max - self.l_min + 1
            frame._check_delay(
                self.num_taps - 1,
                f"the lag window from l_min = {self.l_min} to l_max = {self.l_max}",
            )
            self._check_window(a, tau)
        self.delay_spread = round(longest)
        speed = float(getattr(model, "_max_speed", 0))
        hertz = speed / speed_of_light * float(getattr(model, "_carrier_frequency", 0))
        self.doppler_spread = self.max_doppler = hertz / frame.subcarrier_spacing

    def _probe(self) -> tuple[tf.Tensor, tf.Tensor]:
        """A few responses, without a trace in Sionna's random numbers."""
        state = tf.identity(config.tf_rng.state)
        fixed_delays = isinstance(self._model, TDL | CDL)
        size = 256 if fixed_delays else getattr(self._model, "batch_size", None) or 1
        try:
            config.tf_rng.reset_from_seed(0)
            return self._responses(size, 1)
        finally:
            config.tf_rng.reset(state)

    def _responses(self, count: Any, steps: int) -> tuple[tf.Tensor, tf.Tensor]:
        """Gains ``[count, P, steps]`` and delays ``[count, P]``."""
        model = self._model
        if isinstance(model, CIRDataset):  # It ignores its arguments.
            batches = tf.range((count + model.batch_size - 1) // model.batch_size)
            types = (model.cdtype, model.rdtype)
            drawn = tf.map_fn(lambda _: model(), batches, 1, fn_output_signature=types)
            a, tau = (tf.reshape(x, [-1, *x.shape[2:]])[:count] for x in drawn)
        else:
            a, tau = model(count, steps, self._frame.bandwidth)
        ends = a.shape.as_list()[1:5] if a.shape.rank else []
        if any(size not in (1, None) for size in ends):
            raise ValueError(
                f"the model has (receivers, antennas, transmitters, antennas) = {tuple(ends)}, but "
                "only single-antenna links are supported. Use one antenna, with a single "
                "polarization, at each end."
            )
        given = a.shape[-1] if a.shape.rank else None
        if given is not None and 1 < given < steps:
            raise ValueError(
                f"the model gives {given} time steps, but {steps} samples are sent. Give {steps} "
                f"steps at frame.bandwidth = {self._frame.bandwidth:g} Hz, or 1 if it is static."
            )
        tau = tf.reshape(tau, [tf.shape(tau)[0], -1])
        a = tf.reshape(a, [tf.shape(tau)[0], tf.shape(tau)[1], -1])[..., :steps]
        return tf.broadcast_to(a, [tf.shape(tau)[0], tf.shape(tau)[1], steps]), tau

    def _pulses(self, tau: tf.Tensor) -> tf.Tensor:
        lags = tf.range(self.l_min, self.l_max + 1, dtype=tau.dtype)
        return tf.experimental.numpy.sinc(lags - tau[..., None] * self._frame.bandwidth)

    def _check_window(self, a: tf.Tensor, tau: tf.Tensor) -> None:
        power = kernels.abs2(a[..., 0])
        share = tf.math.divide_no_nan(power, tf.reduce_sum(power))
        kept = tf.reduce_sum(tf.square(self._pulses(tau)), -1)
        dropped = tf.reduce_sum(share * (1 - kept))
        outside = tf.reduce_sum(share * tf.cast(kept < 0.25, share.dtype))
        fits = (dropped <= _MOST_DROPPED) & (outside <= _MOST_OUTSIDE)
        window = f"the lag window from l_min = {self.l_min} to l_max = {self.l_max}"
        fix = f"Leave {_MARGIN} lags before the first and after the last path"
        if not tf.executing_eagerly():
            tf.debugging.Assert(fits, [f"{window} drops some of the channel's energy. {fix}."])
        elif not fits:
            latest = float(np.max(tau)) * self._frame.bandwidth
            raise ValueError(
                f"{window} drops {float(dropped):.1%} of the channel's energy. {fix}, which is at "
                f"{latest:.1f} samples, and use guard_length >= l_max - l_min."
            )

    def __call__(
        self, count: Any, num_frames: int, start_time: tf.Tensor, dtype: tf.DType
    ) -> tf.Tensor:
        """``[count num_frames, T, Q+1]``: ``count`` channels, each over consecutive frames."""
        frame, seconds = self._frame, tf.get_static_value(start_time)
        if seconds is None or not 0 <= seconds * frame.bandwidth <= _LATEST_START:
            raise ValueError(
                "Sionna's models run from time 0, so start_time must be a Python number from 0 "
                f"to {_LATEST_START / frame.bandwidth:g} s. The path models have no such limit."
            )
        skipped, samples = round(float(seconds) * frame.bandwidth), num_frames * frame.num_samples
        a, tau = self._responses(count, skipped + samples)
        a, tau = tf.cast(a[..., skipped:], dtype), tf.cast(tau, dtype.real_dtype)
        if not isinstance(self._model, TDL | CDL):
            self._check_window(a, tau)
        pulses = self._pulses(tau)
        parts = (tf.math.real(a), tf.math.imag(a))
        h = tf.complex(*(tf.matmul(part, pulses, transpose_a=True) for part in parts))
        h = tf.reshape(h, [count, samples, self.num_taps])
        if self._normalize:
            power = tf.reduce_sum(kernels.abs2(h), [1, 2], keepdims=True) / samples
            h = tf.math.divide_no_nan(h, kernels.as_complex(tf.sqrt(power)))
        return tf.reshape(h, [-1, frame.num_samples, self.num_taps])
