"""The channel on a stream."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel import clock, consecutive
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.models.adapter import AnyModel
from sionna_afdm.channel.streams.base import StreamLayer
from sionna_afdm.core import Batch, checks, pad_last_axis, register, reshape
from sionna_afdm.core.batch import check_variance
from sionna_afdm.core.checks import SeparabilityWarning
from sionna_afdm.core.tensors import fused
from sionna_afdm.frame import OFDM, Frame

#: The stream is convolved in frames of about one period of the largest Doppler shift, within these
#: numbers of samples.
_SHORTEST_FRAME, _LONGEST_FRAME = 256, 2048
#: The taps are drawn for many frames at once, with about this many entries in all. A model without
#: a compact form computes each entry, and may need far more memory for it.
_TAPS_AT_ONCE, _DENSE_TAPS_AT_ONCE, _MOST_FRAMES = 2**23, 2**18, 256
#: A call convolves a power of this number of frames, as each new shape is compiled.
_GROWTH = 4


def _layer_on(
    frame: Frame, length: int, model: AnyModel | DoublySelectiveChannel, precision: str
) -> DoublySelectiveChannel:
    """The channel for consecutive frames of ``length`` samples, in the units of ``frame``."""
    n, antennas = frame.num_subcarriers, (frame.num_tx_ant, frame.num_rx_ant)
    plain = Frame(OFDM(n), "zp", length - n, bandwidth=frame.bandwidth, allow_overlap=True)
    options: dict[str, Any] = {
        "frame": plain.with_antennas(*antennas),
        "continuous": True,
        "precision": precision,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SeparabilityWarning)  # No waveform is sent.
        if not isinstance(model, DoublySelectiveChannel):
            return DoublySelectiveChannel(model=model, **options)
        return model.replace(l_min=model.l_min, l_max=model.l_max, **options)


def _layer_for(
    frame: Frame, model: AnyModel | DoublySelectiveChannel, precision: str
) -> DoublySelectiveChannel:
    """The channel, on frames of the length that is the fastest."""
    n = frame.num_subcarriers
    layer = _layer_on(frame, min(frame.num_samples, 2 * n + _LONGEST_FRAME), model, precision)
    clock.check_runs_on(layer.source, 1, math.inf, "a stream needs a channel that runs on")
    shift = max(map(abs, layer.doppler_range or (0,)))
    length = np.clip(n / shift if shift else math.inf, _SHORTEST_FRAME, _LONGEST_FRAME)
    length = min(length, clock.length_of(layer.source) * layer.frame.num_samples)
    return _layer_on(frame, max(int(length), n), layer, precision)


def _part(x: tf.Tensor, start: int, count: int) -> tf.Tensor:
    """``x[..., start : start + count]`` for three axes, at a tenth of its cost in eager mode."""
    return tf.slice(x, np.array([0, 0, start], np.int32), np.array([-1, -1, count], np.int32))


def _echoes(
    signal: tf.Tensor, first: tf.Tensor, *tensors: tf.Tensor, form: Any, count: int, backend: str
) -> tf.Tensor:
    """The output ``[B, rx, n]`` for ``signal [B, tx, Q + n]``, from the frame ``first`` on.

    The taps ``[B, frames, ...]`` are ``form`` with the ``tensors`` in its open places.
    """
    given = iter(tensors)
    taps = kernels.Taps(*tf.nest.map_structure(lambda x: next(given) if x is ... else x, form))
    taps = taps.rebatch(lambda x, _: tf.gather(x, first + tf.range(count), axis=1))
    *antennas, length, num_taps = taps.shape[2:]
    s = tf.reshape(
        consecutive.cut(signal, count, length), [-1, *antennas[1:], num_taps - 1 + length]
    )
    r = consecutive.convolve(s, taps.split_pairs(antennas))
    return consecutive.join(tf.reshape(r, [signal.shape[0], count, -1, length]), length)


@dataclasses.dataclass
class _Chunk:
    """The taps ``[B, frames, ...]`` of the frames that were drawn at once, and their noise."""

    index: int
    taps: kernels.Taps
    noise_key: tf.Tensor

    @functools.cached_property
    def echoes(self) -> Callable[..., tf.Tensor]:
        """``_echoes`` for these taps, compiled."""
        parts = self.taps.smallest().tensor, self.taps.compact
        tensors = list(filter(tf.is_tensor, tf.nest.flatten(parts)))
        form = tf.nest.map_structure(lambda x: ... if tf.is_tensor(x) else x, parts)
        options = {"form": form, "backend": kernels.get_backend()}
        return lambda x, first, count: fused(_echoes, x, first, *tensors, count=count, **options)

    @functools.cached_property
    def noise(self) -> tf.Tensor:
        """``[B, rx, samples]``, of unit variance."""
        count, frames, *antennas, samples, _ = self.taps.shape
        rx = antennas[0] if antennas else 1
        rows = tf.zeros([count * rx * frames, samples], self.taps.dtype)
        ones = tf.ones([len(rows)], rows.dtype.real_dtype)
        return tf.reshape(kernels.add_noise(rows, ones, self.noise_key), [count, rx, -1])


@dataclasses.dataclass
class _State:
    """The channels of one stream, and the last Q samples ``[B, tx, Q]`` that entered them."""

    key: tf.Tensor
    history: tf.Tensor
    num_frames: int
    chunk: _Chunk | None = None


@register
class StreamChannel(StreamLayer):
    """Sends a stream through one evolving channel, and goes on where the last call ended.

    ``r[n] = Σ_l h[n, l] x[n - l] + w[n]``, where n counts the samples of all calls.

    Called ``(x, no=None) -> r``. ``x`` holds any number of complex samples ``[..., n]``, and ``r``
    holds as many. With antennas, they are ``[..., tx, n]`` and ``[..., rx, n]``. Each entry of the
    leading axes has a channel of its own, which the first call draws. ``no`` is the variance of the
    noise w. However the stream is cut into calls, the output is the same, and so is its noise.

    Args:
        frame: It gives the sample rate, the unit of Doppler shifts, and the antennas.
        model: Any channel model that runs on in time. To set options such as ``normalize``, give a
            ``DoublySelectiveChannel``. A recording plays from its start.

    Attributes:
        num_taps: Q + 1.

    >>> frame = afdm.Frame(afdm.OFDM(64), guard_length=0)
    >>> channel = afdm.StreamChannel(frame, afdm.FixedPaths([1], [2], [0]))
    >>> np.real(channel([1, 2, 3])), np.real(channel([4]))
    (array([0., 0., 1.], dtype=float32), array([2.], dtype=float32))
    """

    _state: _State | None

    def __init__(
        self,
        frame: Frame,
        model: AnyModel | DoublySelectiveChannel,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.frame = checks.instance("frame", frame, Frame, "a Frame")
        if isinstance(model, DoublySelectiveChannel) and model.chosen_continuity is False:
            raise checks.ArgumentError(
                "a stream has no frames that could be independent. Leave out continuous=False.",
                "model",
            )
        self.model = model
        self._layer = _layer_for(frame, model, self.precision)
        self.num_taps = self._layer.num_taps
        self._length = clock.length_of(self._layer.source) * self._layer.frame.num_samples
        self._forget()

    def _forget(self) -> None:
        self._state = None

    def _pass_silence(self, count: int) -> None:
        if self._state is not None:
            ringing = min(count, self.num_taps - 1)
            self._state.history = pad_last_axis(self._state.history[..., ringing:], after=ringing)

    def _started(self, count: int) -> _State:
        """The state of ``count`` new channels."""
        frame = self._layer.frame
        is_dense = self._layer.source.trials(1, lambda h: h.compact is None)[0]
        entries = _DENSE_TAPS_AT_ONCE if is_dense else _TAPS_AT_ONCE
        fitting = entries / (count * frame.num_pairs * frame.num_samples * self.num_taps)
        num_frames = _GROWTH ** int(math.log(np.clip(fitting, 1, _MOST_FRAMES), _GROWTH) + 1e-9)
        history = tf.zeros([count, frame.antennas.tx, self.num_taps - 1], self.cdtype)
        return _State(self._layer.draw_key(), history, num_frames)

    def _chunk(self, state: _State, index: int) -> _Chunk:
        if state.chunk is None or state.chunk.index != index:
            frames = [len(state.history), state.num_frames]
            start = tf.constant(index * state.num_frames * self._layer.frame.duration, tf.float64)
            taps = self._layer.draw_for(frames, start_time=start, key=state.key)
            seeds = np.random.SeedSequence([*state.key.numpy().view(np.uint64).tolist(), index])
            state.chunk = _Chunk(index, taps, tf.constant(seeds.generate_state(2)))
        return state.chunk

    def _convolve(self, state: _State, chunk: _Chunk, x: tf.Tensor, offset: int) -> tf.Tensor:
        """The echoes of ``x [B, tx, n]``, which begins at the sample ``offset`` of the chunk."""
        length, n = self._layer.frame.num_samples, x.shape[-1]
        needed = (offset + n - 1) // length - offset // length + 1
        count = _GROWTH ** math.ceil(math.log(needed, _GROWTH) - 1e-9)
        first = min(offset // length, state.num_frames - count)
        lead = offset - first * length
        signal = tf.concat([state.history, x], -1)
        state.history = _part(signal, n, self.num_taps - 1)
        signal = pad_last_axis(signal, lead, count * length - lead - n)
        return _part(chunk.echoes(signal, tf.constant(first), count), lead, n)

    def _check_length(self, count: int) -> None:
        length = self._length
        if self._position + count > length + 0.5:
            raise ValueError(
                f"the recording ends after {length:,.0f} samples, but the stream would reach "
                f"{self._position + count:,}. Give a longer recording, or call reset()."
            )

    def _deviations(self, batch: Batch, no: tf.Tensor) -> tf.Tensor:
        no = reshape(batch.variance(no), [-1, 1, 1]) if no.shape.rank else check_variance("no", no)
        return tf.cast(tf.sqrt(no), self.cdtype)

    def call(self, x: tf.Tensor, no: tf.Tensor | None = None) -> tf.Tensor:
        """Send the next samples."""
        frame = self.frame
        if tuple(x.shape[-2:-1]) != frame.tx_shape and frame.tx_shape:
            raise ValueError(
                f"x has the shape {list(x.shape)}, but the frame's antennas require "
                f"[..., {frame.num_tx_ant}, n]. Give it that axis, or use a frame without antennas."
            )
        x = self._checked(x)
        batch, n = Batch(x, 1 + len(frame.tx_shape)), x.shape[-1]
        count = math.prod(batch.shape)
        deviations = None if no is None else self._deviations(batch, no)
        self._check_length(n)
        state = self._state = self._state or self._started(count)
        x = reshape(x, [count, frame.antennas.tx, n])
        size = state.num_frames * self._layer.frame.num_samples
        pieces, done = [] if n else [tf.zeros([count, frame.antennas.rx, 0], self.cdtype)], 0
        while done < n:
            index, offset = divmod(self._position, size)
            chunk, step = self._chunk(state, index), min(size - offset, n - done)
            r = self._convolve(state, chunk, _part(x, done, step), offset)
            if deviations is not None:
                r += _part(chunk.noise, offset, step) * deviations
            pieces.append(r)
            done, self._position = done + step, self._position + step
        r = pieces[0] if len(pieces) == 1 else tf.concat(pieces, -1)
        return reshape(r, [*batch.shape, *frame.rx_shape, n])
