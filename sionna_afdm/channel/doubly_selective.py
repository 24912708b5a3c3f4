"""The channel layer."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf
from sionna.phy import channel as sionna_channel

from sionna_afdm import kernels
from sionna_afdm.channel import clock, consecutive, diagnosis, statements
from sionna_afdm.channel.antennas import by_device, by_pair
from sionna_afdm.channel.keyed_rng import Rng
from sionna_afdm.channel.models.adapter import AnyModel, TapSource
from sionna_afdm.core import (
    Batch,
    Size,
    as_tensor,
    checks,
    final,
    pad_last_axis,
    register,
    require,
    sizes,
    weights_of,
)
from sionna_afdm.core.inspection.parts import users_objects
from sionna_afdm.core.randomness import random_words, stream_of
from sionna_afdm.core.saving import migration
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layer import FrameLayer
from sionna_afdm.kernels import Taps


@register
class DoublySelectiveChannel(FrameLayer):
    """Send frames through a time-varying multipath channel, and add white Gaussian noise.

    ``r[n] = Σ_l h[n, l] s[n - l] + w[n]``, where h[n, l] is tap l at sample n, and w is the noise.
    There are Q+1 taps, and a frame has T samples. The layer knows only the samples that it is
    given, so the signal is zero before the first frame.

    Inputs: ``s``, complex ``[..., T]``; ``no``, the variance of w, as one number for all frames or
    as values along the leading axes of ``s``, or ``None`` for no noise.
    Outputs: ``r``, complex ``[..., T]``, and the taps ``h``, complex ``[..., T, Q+1]``.
    With antennas, ``s`` is ``[..., tx, T]``, ``r`` is ``[..., rx, T]`` and ``h`` is
    ``[..., rx, tx, T, Q+1]``.

    The keyword ``start_time`` is the time of the first frame, in seconds. To use the same channels
    in several calls, get a key from ``draw_key`` and pass it as the keyword ``key``. Calls with the
    same key and the same batch shape see the same channels, but new noise.

    Args:
        model: A ``ChannelModel`` of this library or of Sionna, or a function
            ``(frame, batch_size) -> h``.
        continuous: With ``True``, the last batch axis of ``s`` holds consecutive frames, over one
            evolving channel. With ``False``, all frames have independent channels, in a link too.
            By default, a link lets the channel evolve over a block's frames and retransmissions,
            and a direct call draws a new channel for each frame.
        l_min: For Sionna's models, the lag of the first tap, in samples. The default is -6.
        l_max: For Sionna's models, the lag of the last tap, in samples. The default is 6 after the
            last path of a TDL or CDL model, and as late as the guard allows for any other model.
        normalize: ``"mean"`` divides by the model's mean power, and keeps the fading. ``True``
            scales each realisation to unit power, which removes the fading of the total power.
            ``False`` keeps the model's gain, which moves the Eb/N0 axis. The default scales nothing
            either, but refuses a model whose mean power is over 1 dB from 1, unless the model
            states that power. If the model has several users, each user's channel is scaled
            separately. With a ``key``, the frame at time 0 sets the scale.

    Attributes:
        num_taps: Q + 1.
        doppler_range: The lowest and the highest Doppler shift, or ``None`` if they are unknown.

    >>> frame = afdm.Frame(afdm.AFDM(64, max_doppler=1), guard_length=4)
    >>> channel = afdm.DoublySelectiveChannel(frame, afdm.RayleighPaths([0, 2], max_doppler=1))
    >>> r, h = channel(tf.zeros([5, 68]), 0.1)
    >>> r.shape, h.shape
    (TensorShape([5, 68]), TensorShape([5, 68, 3]))
    """

    _always_double = ("start_time",)  # Single precision would blur the phase.
    _unconverted = ("key",)
    final_methods: ClassVar = final(
        "Put the change into a ChannelModel, or into a front end.", "build", "draw", "apply"
    )

    def __init__(
        self,
        frame: Frame,
        model: AnyModel,
        *,
        continuous: bool | None = None,
        l_min: int | None = None,
        l_max: int | None = None,
        normalize: bool | str | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, precision, **kwargs)
        self.continuous = None if continuous is None else checks.flag("continuous", continuous)
        scaling = False if normalize is None else normalize
        self.normalize = checks.choice("normalize", scaling, (False, True, "mean"))
        self.source = TapSource(frame, model, l_min, l_max)
        self.model = self.source.given_model
        self.l_min, self.l_max = self.source.lags
        self.num_taps, self.doppler_range = self.source.num_taps, self.source.doppler_range
        of_users = [user.innermost_model for user in self.source.model.user_sources]
        self._track_weights([frame, *users_objects([self.model, *of_users])])
        diagnosis.warn_if_inseparable(frame, self.source)
        diagnosis.warn_of_hertz(frame, self.source)
        statements.check(self.source)
        if normalize is None:
            statements.check_unit_power(self.source)
        elif self.normalize == "mean" and not self.source.mean_powers().all():
            raise ValueError("the model has no power, so it cannot be normalised. Check its gains.")

    def load_own_variables(self, store: Any) -> None:
        """Keras's method. The files of release 0.2 lack the weights of an uplink's users."""
        if not self.source.model.user_sources:
            return super().load_own_variables(store)
        migration.load_own_weights(self, store, weights_of(self.frame))

    @property
    def mean_power(self) -> float:
        """The model's mean ``Σ_l |h[n, l]|²``, before ``normalize``.

        The value is exact for this library's models and for data sets. For a model that does not
        state its power, it is the mean of 4,096 draws.
        """
        return float(self.source.mean_powers().mean())

    @property
    def has_default_options(self) -> bool:
        """Whether the frame and the model alone give this layer, with no other argument."""
        if self._kept_arguments().keys() & {"l_min", "l_max", "continuous"} or self.normalize:
            return False
        return statements.unstated_gain(self.source) is None

    @property
    def overlaps(self) -> bool:
        """Whether the channel is longer than the frame's guard."""
        return self.num_taps - 1 > self.frame.guard_length

    @property
    def chosen_continuity(self) -> bool | None:
        """``continuous`` as the user gave it, without what a link has filled in."""
        return self._kept_arguments().get("continuous")

    def with_default_continuity(self, continuous: bool | None) -> "DoublySelectiveChannel":
        """A layer with this value of ``continuous`` as its default, which ``replace`` forgets."""
        if continuous == self.continuous and self.chosen_continuity is None:
            return self
        layer = self.replace(continuous=continuous)
        layer._restate({"continuous": None})  # noqa: SLF001
        return layer

    @property
    def settings_key(self) -> object:
        """A value that changes when a setter of one of Sionna's models changes the taps."""
        return self.source.model.settings_key

    def replace(self, **changes: Any) -> "DoublySelectiveChannel":
        """A new layer with these arguments changed. Only Sionna's models keep the lag window."""
        if not isinstance(changes.get("model", self.model), sionna_channel.ChannelModel):
            changes = {"l_min": None, "l_max": None} | changes
        return super().replace(**changes)

    def trial_taps(self) -> Taps:
        """Taps ``[draws, T, Q+1]`` for inspection. The random state is not advanced."""
        with tf.init_scope():
            h = Taps.concatenate(self.source.trials(64, lambda chunk: chunk))
            if not self.normalize:
                return h
            h = h.astype(self.cdtype)
            return self._scaled(h, self._factors(h, 1), 1)

    def draw_key(self) -> tf.Tensor:
        """A random ``key``, which holds the channels fixed over several calls."""
        return random_words([3], tf.int64)

    def draw_taps(self, batch_size: Any) -> tf.Tensor:
        """The taps ``[batch_size, T, Q+1]`` of independent frames, with any antenna axes."""
        return self.draw(batch_size).to_tensor()

    def draw(
        self,
        count: Size,
        num_frames: int | None = None,
        start_time: tf.Tensor | None = None,
        key: tf.Tensor | None = None,
        tf_rng: Rng | None = None,
        duration: float | None = None,
    ) -> Taps:
        """The taps of ``count`` channels, each over ``num_frames`` consecutive frames.

        ``tf_rng`` and ``duration`` are those of ``ChannelModel.draw_taps``.
        """
        if key is None:
            h = self.source.draw(count, self.cdtype, num_frames, start_time, tf_rng, duration)
            return self._normalized(h, num_frames, h, num_frames)
        h = reference = self._draw_with(key, count, num_frames, start_time)
        is_first_frame = num_frames is None and start_time is None
        if self.normalize is True and not is_first_frame:
            reference = self._draw_with(key, count, None, None)
        # With a key, the first frame sets the scale, so that each call gets the same one.
        return self._normalized(h, num_frames, reference, 1)

    def draw_for(self, frames: Sequence[Size], **options: Any) -> Taps:
        """Taps with the batch axes ``frames``. The ``options`` are those of ``draw``."""
        if self.continuous:
            h = self.draw(math.prod(frames[:-1]), int(frames[-1]), **options)
        else:
            h = self.draw(math.prod(frames), **options)
        return h.rebatch(lambda x, _: kernels.reshape(x, [*frames, *sizes(x)[1:]]))

    def _normalized(
        self, h: Taps, num_frames: int | None, reference: Taps, reference_frames: int | None
    ) -> Taps:
        """``h``, at the scale that ``normalize`` gives the ``reference``."""
        if not self.normalize:
            return h
        factors = self._factors(reference.merge_pairs(), reference_frames or 1)
        pairs = self._scaled(h.merge_pairs(), factors, num_frames or 1)
        return pairs.split_pairs(self.frame.antenna_shape)

    def _draw_with(self, key: tf.Tensor, count: Any, num_frames: int | None, start: Any) -> Taps:
        # A later call may continue this channel. A start time makes the model draw a channel that
        # is valid beyond one frame.
        start = tf.constant(0.0, tf.float64) if start is None else start
        with stream_of(key, self.source.generators()):
            return self.source.draw(count, self.cdtype, num_frames, start)

    def _factors(self, h: Taps, num_frames: int) -> tf.Tensor:
        """The scale factors for the taps ``[B frames pairs, T, Q+1]``: ``[B or 1, *devices]``."""
        frame, wanted = self.frame, np.asarray(self.source.model.device_powers)
        if self.normalize == "mean":
            return as_tensor([np.sqrt(wanted / self.source.mean_powers(num_frames))], self.rdtype)
        energies = tf.reshape(h.energy(), [-1, num_frames, frame.num_pairs])
        powers = tf.reduce_mean(by_device(energies, frame, wanted.shape), -1) / frame.num_samples
        return tf.math.reciprocal_no_nan(tf.sqrt(powers)) * np.sqrt(wanted)

    def _scaled(self, h: Taps, factors: tf.Tensor, num_frames: int) -> Taps:
        """The taps ``[B frames pairs, T, Q+1]``, times the ``factors``."""
        if self.normalize is True:
            factors = tf.tile(by_pair(factors, self.frame), [1, num_frames])
        elif self.source.devices != (1, 1):
            count = h.batch_shape[0] // self.frame.num_pairs
            factors = tf.tile(by_pair(factors, self.frame), [count, 1])
        return h.scale(kernels.as_complex(tf.reshape(factors, [-1])))

    def _convolve(self, s: tf.Tensor, h: Taps, num_frames: int) -> tf.Tensor:
        """Apply the taps to a flat batch of frames ``s``.

        With ``num_frames`` consecutive frames, each frame's echoes reach into the next frames.
        """
        frame, samples = self.frame, self.frame.num_samples
        if num_frames > 1 and s.shape[-1] == samples:
            frames = tf.reshape(s, [-1, num_frames, frame.antennas.tx, samples])
            signal = pad_last_axis(consecutive.join(frames, samples), before=self.num_taps - 1)
            s = consecutive.cut(signal, num_frames, samples)
            s = tf.reshape(s, [-1, *frame.tx_shape, s.shape[-1]])
        return consecutive.convolve(s, h)

    def apply(
        self, s: tf.Tensor, h: Taps, no: tf.Tensor | None, unit_noise: tf.Tensor | None = None
    ) -> tf.Tensor:
        """Convolve ``s`` with the taps that ``draw_for`` gave for its batch axes, and add noise.

        Before its T samples, each frame of ``s`` may have the Q samples that were sent before it.
        The noise is drawn, unless it is given at unit variance as ``unit_noise``.
        """
        frame, item_rank = self.frame, 1 + len(self.frame.tx_shape)
        batch = Batch(s, item_rank)
        num_frames = batch.shape[-1] if self.continuous else 1
        flat = batch.flatten(self._complex(s), item_rank)
        r = self._convolve(flat, self._flat_taps(batch, h), num_frames)
        if no is None:
            return batch.restore(r)
        rows = kernels.reshape(r, [-1, frame.num_samples])
        variances = batch.variance(as_tensor(no, self.rdtype))
        if frame.rx_shape:
            variances = tf.repeat(variances, frame.num_rx_ant)
        if unit_noise is None:
            rows = kernels.add_noise(rows, variances, random_words([2], tf.uint32))
        else:
            noise = tf.reshape(self._complex(unit_noise), rows.shape)
            rows += kernels.scale(noise, tf.sqrt(variances)[:, None])
        return kernels.reshape(rows, [*batch.shape, *frame.rx_shape, frame.num_samples])

    def _frames_of(self, s: tf.Tensor) -> list[Size]:
        """The batch axes of the samples ``s``, which are checked."""
        self._check_antennas("s", s, self.frame.tx_shape)
        frames = Batch(s, 1 + len(self.frame.tx_shape)).shape
        if self.continuous and not (frames and isinstance(frames[-1], int)):
            raise ValueError(
                f"s has the shape {list(s.shape)}, but a continuous channel takes "
                f"[..., num_frames, {self.frame.num_samples}], with a fixed number of frames."
            )
        return frames

    def _within_recording(
        self, s: tf.Tensor, num_frames: int, start_time: tf.Tensor | None
    ) -> tf.Tensor:
        """``s``, or an error if the model is a recording that does not cover these frames."""
        samples = self.frame.num_samples
        length = clock.length_of(self.source) * samples
        if length == math.inf:
            return s
        first = (
            as_tensor(0 if start_time is None else start_time, tf.float64) * self.frame.bandwidth
        )
        end = tf.round(first) + num_frames * samples
        message = (
            f"the recording has time steps for {length:,.0f} samples, but the frames end at sample "
            "{}. Give a longer recording, fewer frames, or an earlier start_time from 0 on."
        )
        return require(s, (first > -0.5) & (end < length + 0.5), message, end)

    def call(
        self,
        s: tf.Tensor,
        no: tf.Tensor | None = None,
        *,
        start_time: tf.Tensor | None = None,
        key: tf.Tensor | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Draw the taps, convolve, and add noise."""
        s = self._samples("s", s, "Apply ZeroPadder or Prefixer first.")
        if start_time is not None and (known := tf.get_static_value(start_time)) is not None:
            checks.real("start_time", known)
        is_key = tf.is_tensor(key) and key.dtype == tf.int64 and key.shape == [3]  # type: ignore[union-attr]
        if key is not None and not is_key:
            raise TypeError(f"key is {key!r}. Get one from channel.draw_key().")
        frames = self._frames_of(s)
        s = self._within_recording(s, int(frames[-1]) if self.continuous else 1, start_time)
        h = self.draw_for(frames, start_time=start_time, key=key)
        return self.apply(s, h, no), h.to_tensor()
