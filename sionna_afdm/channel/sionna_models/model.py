"""Adapts Sionna's channel models to this package's ``ChannelModel``."""

import math

import numpy as np
import tensorflow as tf
from sionna.phy import channel as sionna_channel

from sionna_afdm import kernels
from sionna_afdm.channel.models.base import ChannelModel, check_antennas, first_sample
from sionna_afdm.channel.sionna_models.lag_window import MARGIN, LagWindow, latest_delay
from sionna_afdm.core import (
    Size,
    as_tensor,
    checked_output,
    checks,
    guarded,
    limits,
    name_of,
    require,
    trial_run,
    units,
)
from sionna_afdm.core.compat import sionna_channels
from sionna_afdm.frame import Frame

_CONTRACT = (
    "Sionna's ChannelModel asks for gains [batch_size, receivers, antennas, transmitters, "
    "antennas, paths, time steps] and delays [batch_size, receivers, transmitters, paths]"
)
STEPS = limits.Limit(
    2**17, "Sionna's models run from time 0. Use an earlier start_time, or a path model."
)

Responses = tuple[tf.Tensor, tf.Tensor]


def path_powers(gains: tf.Tensor) -> tf.Tensor:
    """The mean of ``|gains|²`` over their last axis, the time."""
    return tf.reduce_mean(kernels.abs2(gains), -1)


class SionnaModel(ChannelModel):
    """Any Sionna model, as taps ``h[n, l] = Σ_i a_i[n] sinc(l_min + l - τ_i W)``.

    ``a_i[n]`` is the gain of path i at sample n, ``τ_i`` its delay, and W the bandwidth, as in
    Sionna's ``cir_to_time_channel``. This class assumes nothing about the model. It asks for the
    gains at every sample, and checks each realisation.
    """

    def __init__(
        self, frame: Frame, model: sionna_channel.ChannelModel, l_min: int | None, l_max: int | None
    ) -> None:
        self._frame, self._model = frame, model
        self._call_model = guarded(model)
        with tf.init_scope():
            frame.check_bandwidth()
            self._check_units()
            powers, delays = self._survey()
            longest = float(latest_delay(powers, delays))
            first = -MARGIN if l_min is None else checks.integer("l_min", l_min, -(2**31))
            last = self._default_last_lag(first, longest) if l_max is None else l_max
            self.window = LagWindow(first, checks.integer("l_max", last, first))
            self.max_delay = self.window.last - first
            self.delay_spread = round(longest)
            frame.check_delay(self.max_delay, str(self.window))
            for start in range(0, len(powers), 1024):
                chunk = slice(start, start + 1024)
                self.window.checked_pulses(powers[chunk], delays[chunk])

    @property
    def fixed_batch_size(self) -> int | None:  # type: ignore[override]
        """The batch size of a system-level model's topology."""
        return sionna_channels.topology_size(self._model)

    @property
    def settings_key(self) -> object:  # type: ignore[override]
        """A system-level model's topology."""
        return sionna_channels.topology(self._model)

    def power_on(self, frame: Frame, num_frames: int) -> np.ndarray | None:
        """``None``: the power must be measured, which needs a topology set outside a graph."""
        topology = sionna_channels.topology(self._model)
        if topology is not None and topology.is_in_graph:
            raise ValueError(
                "the topology was set inside a graph, where its mean power cannot be measured. "
                "Call set_topology outside the graph, or use normalize=True."
            )
        return None

    def _check_units(self) -> None:
        """Raise an error or warn if a setting of the model seems to be in the wrong unit."""
        settings = sionna_channels.physical_settings(self._model)
        for check in (units.carrier_frequency, units.speed, units.delay_spread):
            if check.__name__ in settings:
                check(settings[check.__name__])

    def _survey(self) -> Responses:
        """Path powers and delays in samples, ``[responses, pairs, paths]``, for the lag window."""
        with trial_run():
            count = self.fixed_batch_size or getattr(self._model, "batch_size", None) or 1
            gains, delays = self._responses(count, 1, self._frame.bandwidth)
        return path_powers(gains), delays

    def _default_last_lag(self, first: int, longest: float) -> int:
        """The default ``l_max``: as late as the guard allows, as later draws may be longer."""
        longest_lag = min(self._frame.guard_length, self._frame.block_size - 1)
        return max(math.ceil(longest) + MARGIN, first + longest_lag)

    def _call(self, count: Size, steps: int, rate: float) -> object:
        size = self.fixed_batch_size
        if size is not None:
            count = require(
                tf.convert_to_tensor(count),
                tf.equal(count, size),
                f"the model's topology has a batch size of {size}, but {{}} channels are needed. "
                "Use that batch size, or call set_topology with another.",
                count,
            )
        return self._call_model(count, steps, rate)

    def _responses(self, count: Size, steps: int, rate: float) -> Responses:
        """Gains ``[count, pairs, P, steps or 1]``, and delays in samples ``[count, pairs, P]``."""
        gains, delays = self._by_pair(self._call(count, steps, rate), count)
        given = gains.shape[-1]
        if given is not None and 1 < given < steps:
            raise ValueError(
                f"the model gives {given} time steps, but {steps} samples are sent. Give {steps} "
                f"steps at frame.bandwidth = {self._frame.bandwidth:g} Hz, or 1 if it is static."
            )
        return gains[..., :steps], delays

    def _by_pair(self, outputs: object, count: Size) -> Responses:
        """The model's outputs, checked, with one axis for all pairs of antennas."""
        model, pairs = self._model, self._frame.num_pairs
        if not isinstance(outputs, tuple | list) or len(outputs) < 2:
            raise TypeError(
                f"{name_of(model)} must return two tensors. The contract of {_CONTRACT}."
            )
        known = tf.get_static_value(count)
        size = None if known is None else int(known)
        real_type, complex_type = self._types()
        a = checked_output(outputs[0], model, _CONTRACT, [size] + [None] * 6, complex_type)
        # Sionna RT can give each pair of antennas delays of its own.
        rank = 6 if len(np.shape(outputs[1])) == 6 else 4
        tau_shape = [size, *[None] * (rank - 2), a.shape[5]]
        tau = checked_output(outputs[1], model, _CONTRACT, tau_shape, real_type)
        ends = a.shape.as_list()[1:5]
        if None not in ends:
            num_rx, num_rx_ant, num_tx, num_tx_ant = ends
            check_antennas("the model", (num_rx * num_rx_ant, num_tx * num_tx_ant), self._frame)
            if not self._is_built:
                self.device_powers = np.ones((num_rx, num_tx))
        tau = tf.broadcast_to(tau if rank == 6 else tau[:, :, None, :, None], tf.shape(a)[:6])
        paths, steps = [tf.shape(a)[i] if a.shape[i] is None else a.shape[i] for i in (5, 6)]
        delays = tf.reshape(tau, [-1, pairs, paths]) * self._frame.bandwidth
        return tf.reshape(a, [-1, pairs, paths, steps]), delays

    def _types(self) -> tuple[tf.DType, tf.DType]:
        model = self._model
        return getattr(model, "rdtype", tf.float32), getattr(model, "cdtype", tf.complex64)

    def _pulses(self, gains: tf.Tensor, delays: tf.Tensor) -> tf.Tensor:
        """Check these responses, and return the taps of each path for a gain of 1."""
        powers = path_powers(gains)
        powers = require(
            powers,
            tf.math.is_finite(tf.reduce_sum(powers) + tf.reduce_sum(delays)),
            f"{name_of(self._model)} returned gains or delays that are NaN or infinite. Remove "
            "those values.",
        )
        return self.window.checked_pulses(powers, delays)

    def _taps(self, gains: tf.Tensor, pulses: tf.Tensor, num_frames: int, steps: int) -> tf.Tensor:
        """``[count frames pairs, steps, Q+1]`` from ``steps`` instants of each frame."""
        h = kernels.real_product(tf.linalg.matrix_transpose(gains), pulses)
        h = tf.reshape(h, [-1, self._frame.num_pairs, num_frames, steps * pulses.shape[-1]])
        return tf.reshape(tf.transpose(h, [0, 2, 1, 3]), [-1, steps, pulses.shape[-1]])

    def draw_taps(
        self,
        frame: Frame,
        batch_size: Size,
        dtype: tf.DType = tf.complex64,
        num_frames: int = 1,
        start_time: tf.Tensor | None = None,
    ) -> tf.Tensor:
        """The taps, from the model's gains at every sample."""
        first = first_sample(start_time, frame)
        samples = num_frames * frame.num_samples
        steps = STEPS.check("the number of time steps", first + samples)
        gains, delays = self._responses(batch_size, steps, frame.bandwidth)
        pulses = as_tensor(self._pulses(gains, delays), dtype.real_dtype)
        gains = as_tensor(gains, dtype)
        if gains.shape[-1] == 1:
            h = self._taps(tf.tile(gains, [1, 1, 1, num_frames]), pulses, num_frames, 1)
        else:
            gains = tf.broadcast_to(gains, tf.concat([tf.shape(gains)[:3], [steps]], 0))
            h = self._taps(gains[..., first:], pulses, num_frames, frame.num_samples)
        return kernels.reshape(h, [-1, *frame.antenna_shape, *h.shape[1:]])
