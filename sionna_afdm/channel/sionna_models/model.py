"""Adapts Sionna's channel models to this package's ``ChannelModel``."""

import contextlib
import math

import numpy as np
import tensorflow as tf
from sionna.phy import channel as sionna_channel

from sionna_afdm import kernels
from sionna_afdm.channel.models.base import ChannelModel, check_antennas, samples_spanned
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
    2**17, "The model is asked for every sample from time 0. Use fewer frames, or a path model."
)

#: Later than this many seconds, a model in single precision would blur the phases of fast paths.
_LATE = 0.1
#: Where the guard sets no bound, the lag window covers this many times the delays of a trial draw.
_RESERVE_WITH_OVERLAP = 4

Responses = tuple[tf.Tensor, tf.Tensor]


def path_powers(gains: tf.Tensor) -> tf.Tensor:
    """The mean of ``|gains|²`` over their last axis, the time."""
    return tf.reduce_mean(kernels.abs2(gains), -1)


def _first_sample(start_time: tf.Tensor | None, frame: Frame) -> int:
    """``start_time`` in whole samples, for a model that runs from time 0."""
    seconds = 0.0 if start_time is None else tf.get_static_value(start_time)
    if seconds is None or seconds < 0:
        raise ValueError(
            "this model runs from time 0, so start_time must be a Python number >= 0. The path "
            "models have no such limit."
        )
    return round(float(seconds) * frame.bandwidth)


class SionnaModel(ChannelModel):
    """Any Sionna model, as taps ``h[n, l] = Σ_i a_i[n] sinc(l_min + l - τ_i W)``.

    ``a_i[n]`` is the gain of path i at sample n, ``τ_i`` its delay, and W the bandwidth, as in
    Sionna's ``cir_to_time_channel``. This class assumes nothing about the model. It asks for the
    gains at every sample, and checks each realisation.
    """

    can_be_steered = False

    def __init__(
        self, frame: Frame, model: sionna_channel.ChannelModel, l_min: int | None, l_max: int | None
    ) -> None:
        self._frame, self._model = frame, model
        self.starts_anywhere = sionna_channels.takes_any_times(model)
        self._twin: tuple[object, sionna_channel.ChannelModel] | None = None
        with tf.init_scope():
            frame.check_bandwidth()
            self._check_units()
            powers, delays = self._survey()
            longest = float(latest_delay(powers, delays))
            first = -MARGIN if l_min is None else checks.integer("l_min", l_min, -(2**31))
            last = self._default_last_lag(first, longest) if l_max is None else l_max
            self.window = LagWindow(first, checks.integer("l_max", last, first))
            self.max_delay = self.window.last - first
            self.delay_spread, self.num_precursors = round(longest), -first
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
            gains, delays = self._responses(count, 1)
        return path_powers(gains), delays

    def _default_last_lag(self, first: int, longest: float) -> int:
        """The default ``l_max``: as late as the guard allows, as later draws may be longer."""
        longest_lag = min(self._frame.guard_length, self._frame.block_size - 1)
        reserve = _RESERVE_WITH_OVERLAP if self._frame.allow_overlap else 1
        return max(math.ceil(reserve * longest) + MARGIN, first + longest_lag)

    def _model_for(self, span: float) -> sionna_channel.ChannelModel:
        """The model, or a copy in double precision if it must run for so many samples."""
        topology = sionna_channels.topology(self._model)
        is_precise = self._model.rdtype == tf.float64 or span <= _LATE * self._frame.bandwidth
        if is_precise or (topology and topology.is_in_graph):
            return self._model
        if self._twin is None or self._twin[0] != self.settings_key:
            with tf.init_scope():
                self._twin = self.settings_key, sionna_channels.in_double_precision(self._model)
        return self._twin[1]

    def _responses_at(self, count: Size, places: tf.Tensor, span: float) -> Responses:
        """Like ``_responses``, at the samples ``places``, which may be fractional and late."""
        model = self._model_for(span)
        rates = sionna_channels.rates_for(places / self._frame.bandwidth, model.rdtype)
        draws = sionna_channels.drawing_from(sionna_channels.SingleDraws())
        with contextlib.nullcontext() if model is self._model else draws:
            outputs = self._call(model, count, places.shape[0] + 1, rates)
        gains, delays = self._by_pair(outputs, count)
        return gains[..., 1:], delays

    def _call(
        self, model: sionna_channel.ChannelModel, count: Size, steps: int, rate: float | tf.Tensor
    ) -> object:
        size = self.fixed_batch_size
        if size is not None:
            count = require(
                tf.convert_to_tensor(count),
                tf.equal(count, size),
                f"the model's topology has a batch size of {size}, but {{}} channels are needed. "
                "Use that batch size, or call set_topology with another.",
                count,
            )
        return guarded(model)(count, steps, rate)

    def _responses(self, count: Size, steps: int) -> Responses:
        """Gains ``[count, pairs, P, steps or 1]``, and delays in samples ``[count, pairs, P]``."""
        gains, delays = self._by_pair(
            self._call(self._model, count, steps, self._frame.bandwidth), count
        )
        self._check_steps(gains.shape[-1], steps)
        return gains[..., :steps], delays

    def _check_steps(self, given: int | None, steps: int) -> None:
        if given is not None and 1 < given < steps:
            raise ValueError(
                f"the model gives {given} time steps, but {steps} samples are sent. Give {steps} "
                f"steps at frame.bandwidth = {self._frame.bandwidth:g} Hz, or 1 if it is static."
            )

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
        duration: float | None = None,
    ) -> tf.Tensor:
        """The taps, from the model's gains at every sample."""
        samples = num_frames * frame.num_samples
        if start_time is not None and self.starts_anywhere:
            places = start_time * frame.bandwidth + tf.range(samples, dtype=tf.float64)
            span = samples_spanned(frame, num_frames, start_time, duration)
            return self._dense(self._responses_at(batch_size, places, span), num_frames, dtype)
        first = _first_sample(start_time, frame)
        steps = STEPS.check("the number of time steps", first + samples)
        gains, delays = self._responses(batch_size, steps)
        if gains.shape[-1] != 1:
            gains = tf.broadcast_to(gains, tf.concat([tf.shape(gains)[:3], [steps]], 0))[
                ..., first:
            ]
        return self._dense((gains, delays), num_frames, dtype)

    def _dense(self, responses: Responses, num_frames: int, dtype: tf.DType) -> tf.Tensor:
        """The taps, for gains at each sample of the frames, or for static gains."""
        frame, (gains, delays) = self._frame, responses
        pulses = as_tensor(self._pulses(gains, delays), dtype.real_dtype)
        gains = as_tensor(gains, dtype)
        if gains.shape[-1] == 1:
            h = self._taps(tf.tile(gains, [1, 1, 1, num_frames]), pulses, num_frames, 1)
        else:
            h = self._taps(gains, pulses, num_frames, frame.num_samples)
        return kernels.reshape(h, [-1, *frame.antenna_shape, *h.shape[1:]])
