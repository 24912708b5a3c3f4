"""Adapts Sionna's TDL and CDL to this package's ``ChannelModel``, using the fast kernels."""

import math

import numpy as np
import tensorflow as tf
from sionna.phy import channel as sionna_channel
from sionna.phy.channel.tr38901 import TDL

from sionna_afdm import kernels
from sionna_afdm.channel import smooth
from sionna_afdm.channel.keyed_rng import Rng
from sionna_afdm.channel.models.base import samples_spanned
from sionna_afdm.channel.sionna_models.lag_window import MARGIN
from sionna_afdm.channel.sionna_models.model import Responses, SionnaModel, path_powers
from sionna_afdm.core import Size, as_tensor, checks, name_of, trial_run, units
from sionna_afdm.core.compat import sionna_channels
from sionna_afdm.core.compat.tracing import stored_draws
from sionna_afdm.frame import Frame


class SionnaProfile(SionnaModel):
    """A TDL or CDL. Its gains are sums of slow sinusoids, so a few instants determine them."""

    def __init__(
        self, frame: Frame, model: sionna_channel.ChannelModel, l_min: int | None, l_max: int | None
    ) -> None:
        super().__init__(frame, model, l_min, l_max)
        with tf.init_scope():
            self._checked_spread = self.settings_key
            self._shift = sionna_channels.largest_shift(model) / frame.subcarrier_spacing
        checks.doppler("the model's largest Doppler shift", self._shift, 4 * frame.num_subcarriers)
        self.doppler_range = -self._shift, self._shift

    @property
    def states_power(self) -> bool:
        """A TDL has unit power. A CDL's depends on its antennas."""
        return isinstance(self._model, TDL)

    @property
    def settings_key(self) -> float:  # type: ignore[override]
        """The delay spread, which the user can set after the model is built."""
        with tf.init_scope():
            return float(self._model.delay_spread)

    def _survey(self) -> Responses:
        """All realisations have the same delays, so the window is fitted to the mean powers."""
        with trial_run():
            count = max(256 // self._frame.num_pairs, 16)
            gains, delays = self._responses(count, 1)
        units.warn_if_flat(name_of(self._model), float(np.max(delays)), 0.02, self._frame.bandwidth)
        return tf.reduce_mean(path_powers(gains), [0, 1], keepdims=True), delays[:1, :1]

    def _default_last_lag(self, first: int, longest: float) -> int:
        return math.ceil(longest) + MARGIN

    def _follow_setters(self) -> None:
        """Check the window again if the model's delay spread has changed since the last check."""
        with tf.init_scope():
            if (spread := self.settings_key) != self._checked_spread:
                self._check_units()
                self.window.checked_pulses(*self._survey())
                self._checked_spread = spread

    def draw_taps(
        self,
        frame: Frame,
        batch_size: Size,
        dtype: tf.DType = tf.complex64,
        num_frames: int = 1,
        start_time: tf.Tensor | None = None,
        duration: float | None = None,
        tf_rng: Rng | None = None,
    ) -> kernels.Taps:
        """The taps, as polynomials through the model's gains at a few instants."""
        self._follow_setters()
        samples = frame.num_samples
        error = max(map(smooth.tolerance, (dtype, self._model.cdtype)))
        frequency = self._shift / frame.num_subcarriers
        instants, basis = smooth.frame_instants(samples, frequency, error)
        few, to_frames = smooth.block_instants(samples, num_frames, frequency, error)
        places = tf.constant(few)
        if start_time is not None:
            places += start_time * frame.bandwidth
        span = samples_spanned(frame, num_frames, start_time, duration)
        with stored_draws() if tf_rng is None else sionna_channels.drawing_from(tf_rng):
            gains, delays = self._responses_at(batch_size, places, span)
        pulses = as_tensor(self.window.pulses(delays[0, 0]), dtype.real_dtype)
        gains = as_tensor(gains, dtype)
        if to_frames is not None:
            gains = kernels.real_product(gains, as_tensor(to_frames, dtype.real_dtype))
        values = self._taps(gains, pulses, num_frames, len(instants))
        h = smooth.taps_from_instants(values, basis)
        return h.split_pairs(frame.antenna_shape)
