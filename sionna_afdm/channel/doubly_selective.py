"""The channel layer."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel import diagnosis
from sionna_afdm.channel.devices import by_device, by_pair
from sionna_afdm.channel.models.adapter import TapSource
from sionna_afdm.core import checks
from sionna_afdm.core.assignment import assignable, num_assignments
from sionna_afdm.core.batch import Batch
from sionna_afdm.core.inspection.parts import users_objects
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.randomness import random_words, stream_of
from sionna_afdm.core.saving import register, weights_of
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layers.base import FrameLayer
from sionna_afdm.kernels import Taps


@register
@assignable("model", "continuous", "l_min", "l_max")
class DoublySelectiveChannel(FrameLayer):
    """Send frames through a time-varying multipath channel, and add white Gaussian noise.

    ``r[n] = Σ_l h[n, l] s[n - l] + w[n]``, where h[n, l] is tap l at sample n, and w is the noise.
    The Q+1 taps are drawn anew for each frame of T samples.

    Inputs: ``s``, complex ``[..., T]``; ``no``, the variance of w, as one number for all frames or
    as values along the leading axes of ``s``, or ``None`` for no noise.
    Outputs: ``r``, complex ``[..., T]``, and the taps ``h``, complex ``[..., T, Q+1]``.
    With antennas, ``s`` is ``[..., tx, T]``, ``r`` is ``[..., rx, T]`` and ``h`` is
    ``[..., rx, tx, T, Q+1]``.

    The keyword ``start_time`` is the time of the first frame, in seconds. To use the same channels
    in several calls, get a key from ``draw_key`` and pass it as the keyword ``key``. Calls with the
    same key and the same batch shape see the same channels, but new noise.

    Args:
        frame: The frame.
        model: A ``ChannelModel`` of this library or of Sionna, or a function
            ``(frame, batch_size) -> h``.
        continuous: Treat the last batch axis of ``s`` as consecutive frames, over one evolving
            channel.
        l_min: For Sionna's models, the lag of the first tap, in samples. The default is -6.
        l_max: For Sionna's models, the lag of the last tap, in samples. The default is 6 after the
            last path of a TDL or CDL model, and as late as the guard allows for any other model.
        normalize: ``"mean"`` divides by the model's mean power, and keeps the fading. ``True``
            scales each realisation to unit power, which removes the fading of the total power. If
            the model has several users, each user's channel is scaled separately. With a ``key``,
            the frame at time 0 sets the scale.
        precision: ``"single"`` or ``"double"``.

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

    def __init__(
        self,
        frame: Frame,
        model: Any,
        *,
        continuous: bool = False,
        l_min: int | None = None,
        l_max: int | None = None,
        normalize: bool | str = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, precision, **kwargs)
        self.model = model
        self.continuous = checks.flag("continuous", continuous)
        self.normalize = checks.choice("normalize", normalize, (False, True, "mean"))
        self.source = TapSource(frame, model, l_min, l_max)
        self.l_min, self.l_max = self.source.lags
        self.num_taps, self.doppler_range = self.source.num_taps, self.source.doppler_range
        self._track_weights([frame, *users_objects([model]), *self.weights_of_users()])
        diagnosis.warn_if_inseparable(frame, self.source)
        diagnosis.warn_of_hertz(frame, self.source)
        if not normalize:
            diagnosis.warn_of_power(self.source)
        elif self.normalize == "mean" and not self.source.mean_powers().all():
            raise ValueError("the model has no power, so it cannot be normalised. Check its gains.")

    def weights_of_users(self) -> list[Any]:
        """The variables of the models inside an uplink."""
        models = [user.innermost_model for user in self.source.model.user_sources]
        return weights_of(users_objects(models))

    def load_own_variables(self, store: Any) -> None:
        """Load the weights. An uplink's users keep their current weights if the file lacks them."""
        of_frame = weights_of(self.frame)
        if not self.weights_of_users() or len(store.keys()) != len(of_frame):
            return super().load_own_variables(store)
        for index, weight in enumerate(of_frame):
            weight.assign(store[str(index)])

    @property
    def mean_power(self) -> float:
        """The model's mean ``Σ_l |h[n, l]|²``, before ``normalize``.

        The value is exact for this library's models and for data sets. For a model that does not
        state its power, it is the mean of 4,096 draws.
        """
        return float(self.source.mean_powers().mean())

    @property
    def settings_key(self) -> Any:
        """A value that changes when an assignment or a setter changes the taps."""
        return num_assignments(self), self.source.model.settings_key

    @property
    def is_its_model(self) -> bool:
        """Whether the layer only applies its model's taps and white noise.

        This is false for a subclass that overrides how the layer draws or sends.
        """
        return self.inherits(DoublySelectiveChannel, "call", "__call__", "build", "send", "draw")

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
        self, count: Any, num_frames: int | None = None, start_time: Any = None, key: Any = None
    ) -> Taps:
        """The taps of ``count`` channels, each over ``num_frames`` consecutive frames."""
        if key is None:
            h = reference = self.source.draw(count, self.cdtype, num_frames, start_time)
        else:
            h = reference = self._draw_with(key, count, num_frames, start_time)
            is_first_frame = num_frames is None and start_time is None
            if self.normalize is True and not is_first_frame:
                reference = self._draw_with(key, count, None, None)
        # With a key, the first frame sets the scale, so that each call gets the same one.
        return self._normalized(h, num_frames, reference, 1 if key is not None else num_frames)

    def draw_from(self, tf_rng: Any, count: Any, num_frames: int | None = None) -> Taps:
        """``draw``, with the random numbers of ``tf_rng``."""
        h = self.source.draw(count, self.cdtype, num_frames, tf_rng=tf_rng)
        return self._normalized(h, num_frames, h, num_frames)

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
        elif self.source.num_devices != (1, 1):
            count = h.batch_shape[0] // self.frame.num_pairs
            factors = tf.tile(by_pair(factors, self.frame), [count, 1])
        return h.scale(kernels.as_complex(tf.reshape(factors, [-1])))

    def _draw(self, count: Any, num_frames: int | None, start_time: Any, key: Any) -> Taps:
        if start_time is not None:
            start_time = tf.cast(start_time, tf.float64)
            if (known := tf.get_static_value(start_time)) is not None:
                checks.real("start_time", known)
        if key is not None and not (
            tf.is_tensor(key) and key.dtype == tf.int64 and key.shape == [3]
        ):
            raise TypeError(f"key is {key!r}. Get one from channel.draw_key().")
        return self.draw(count, num_frames, start_time, key)

    def _convolve(self, s: tf.Tensor, h: Taps, num_frames: int) -> tf.Tensor:
        """Apply the taps to a flat batch of frames ``s``.

        With ``num_frames`` consecutive frames, each frame's echoes reach into the next frame.
        """
        frame, samples = self.frame, self.frame.num_samples
        if num_frames == 1:
            return kernels.propagate(s, h)
        reach = self.num_taps - 1
        frames = tf.reshape(s, [-1, num_frames, frame.num_streams, samples])
        before = tf.pad(frames[:, :-1, :, samples - reach :], [(0, 0), (1, 0), (0, 0), (0, 0)])
        longer = tf.reshape(tf.concat([before, frames], -1), [-1, *frame.tx_shape, reach + samples])
        return kernels.propagate(longer, h.start_earlier(reach))[..., reach:]

    def call(
        self,
        s: tf.Tensor,
        no: tf.Tensor | None = None,
        *,
        start_time: tf.Tensor | None = None,
        key: tf.Tensor | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Draw the taps, convolve, and add noise."""
        r, h = self._send(s, no, start_time, key)
        return r, h.to_tensor()

    def send(
        self, s: tf.Tensor, no: tf.Tensor | None, tf_rng: Any = None
    ) -> tuple[tf.Tensor, Taps]:
        """The layer's output for a link. The taps stay in compact form where that is possible.

        With ``tf_rng``, the model draws its random numbers from that generator. Give ``tf_rng``
        only if ``is_its_model`` is true.
        """
        if self.inherits(DoublySelectiveChannel, "call", "__call__", "build"):
            return self._send(self._convert(s), self._convert(no), None, None, tf_rng)
        r, h = self(s, no)
        return r, Taps.of(self._complex(h))

    def _send(
        self, s: tf.Tensor, no: Any, start_time: Any, key: Any, tf_rng: Any = None
    ) -> tuple[tf.Tensor, Taps]:
        frame = self.frame
        s = self._samples("s", s, "Apply ZeroPadder or Prefixer first.")
        self._check_antennas("s", s, frame.tx_shape)
        item_rank = 1 + len(frame.tx_shape)
        batch, num_frames = Batch(s, item_rank), None
        if self.continuous:
            num_frames = s.shape[-item_rank - 1] if batch.shape else None
            if num_frames is None:
                raise ValueError(
                    f"s has the shape {list(s.shape)}, but a continuous channel takes "
                    f"[..., num_frames, {frame.num_samples}], with a fixed number of frames."
                )
        s = batch.flatten(s, item_rank)
        count = Batch(s, item_rank).shape[0] // (num_frames or 1)
        if tf_rng is None:
            h = self._draw(count, num_frames, start_time, key)
        else:
            h = self.draw_from(tf_rng, count, num_frames)
        r = self._convolve(s, h, num_frames or 1)
        if no is not None:
            rows = kernels.reshape(r, [-1, frame.num_samples])
            variances = batch.variance(no)
            if frame.rx_shape:
                variances = tf.repeat(variances, frame.num_rx_ant)
            rows = kernels.add_noise(rows, variances, random_words([2], tf.uint32))
            r = kernels.reshape(rows, [-1, *frame.rx_shape, frame.num_samples])
        return batch.restore(r), h.rebatch(lambda x, _: batch.restore(x))
