"""Several users who send at once."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.models.adapter import TapSource
from sionna_afdm.channel.models.base import ChannelModel
from sionna_afdm.core import Size, checks, pad_last_axis, register
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.kernels.compact_taps import BasisCoefficients


class LayerModel(ChannelModel):
    """The taps of a ``DoublySelectiveChannel``, after its normalisation."""

    states_power = True  # The layer has already checked its model's power.

    def __init__(self, channel: DoublySelectiveChannel) -> None:
        if channel.continuous:
            raise ValueError(
                "a user's channel in an Uplink cannot be continuous. Wrap the whole Uplink in a "
                "DoublySelectiveChannel, and make that layer continuous."
            )
        self.channel, source = channel, channel.source
        self.max_delay, self.delay_spread = channel.num_taps - 1, source.delay_spread
        self.doppler_range, self.is_random = channel.doppler_range, source.model.is_random
        self.wrapped_model = channel.model

    @property
    def fixed_batch_size(self) -> int | None:  # type: ignore[override]
        """The fixed batch size of the layer's model."""
        return self.channel.source.model.fixed_batch_size

    @property
    def settings_key(self) -> Any:  # type: ignore[override]
        """The ``settings_key`` of the layer."""
        return self.channel.settings_key

    def power_on(self, frame: Frame, num_frames: int) -> float:
        """1 if the layer normalises, and otherwise the mean power of its model."""
        channel = self.channel
        return 1.0 if channel.normalize else float(np.mean(channel.source.mean_powers(num_frames)))

    def check_frame(self, frame: Frame) -> None:
        """Refuse a frame whose timing or antennas differ from those of the layer's frame."""
        if not frame.shares_channels_with(self.channel.frame):
            raise ValueError(
                "a user's channel was built for another frame. Build it for "
                "frame.with_antennas(1, frame.num_rx_ant)."
            )

    def draw_taps(
        self,
        frame: Frame,
        batch_size: Any,
        num_frames: int | None = None,
        start_time: tf.Tensor | None = None,
        tf_rng: Any = None,
    ) -> Taps:
        """The layer's taps."""
        # Calls that continue one channel must scale it alike, as they do with a key.
        needs_key = start_time is not None and self.channel.normalize
        key = self.channel.draw_key() if needs_key else None
        h = self.channel.draw(batch_size, num_frames, start_time, key, tf_rng)
        return h.split_pairs(frame.antenna_shape)


def as_model(model: Any) -> Any:
    """Wrap a channel layer as a model. Any other ``model`` is returned unchanged."""
    return LayerModel(model) if isinstance(model, DoublySelectiveChannel) else model


@register
class Uplink(ChannelModel):
    """A multi-user uplink: each transmit antenna is a user with its own channel model and power.

    Each user is a separate device. So the channel layer's ``normalize`` scales each user's channel
    separately, and keeps ``powers_db``. ``PhaseNoise`` at the transmitter gives each user a
    separate oscillator.

    Args:
        frame: The frame, with one transmit antenna per user.
        models: One channel model per user, for one transmit antenna and the frame's receive
            antennas. To set options such as ``normalize`` for one user, give a
            ``DoublySelectiveChannel`` that is built for
            ``frame.with_antennas(1, frame.num_rx_ant)``.
        powers_db: Each user's received power in dB, which is 0 by default. Eb/N0 refers to a user
            at 0 dB.
    """

    def __init__(self, frame: Frame, models: Sequence[Any], powers_db: Any = None) -> None:
        self.frame = checks.instance("frame", frame, Frame, "a Frame")
        self.models = tuple(checks.instance("models", models, Iterable, "a list, one per user"))
        if len(self.models) != frame.num_tx_ant:
            raise ValueError(
                f"there are {len(self.models)} users, but the frame has "
                f"num_tx_ant={frame.num_tx_ant}. Use Frame(..., "
                f"num_tx_ant={len(self.models)})."
            )
        powers_db = np.zeros(len(self.models)) if powers_db is None else powers_db
        self.powers_db = checks.vector("powers_db (one per user)", powers_db, len(self.models))
        self.device_powers = 10 ** (self.powers_db[None] / 10)
        single = frame.with_antennas(1, frame.num_rx_ant)
        self.user_sources = users = tuple(TapSource(single, as_model(x)) for x in self.models)
        self.max_delay = max(user.num_taps for user in users) - 1
        self.delay_spread = max(user.delay_spread for user in users)
        ranges = [user.doppler_range for user in users if user.doppler_range]
        is_known = len(ranges) == len(users)
        self.doppler_range = (float(np.min(ranges)), float(np.max(ranges))) if is_known else None
        self.is_random = any(user.model.is_random for user in users)

    @property
    def fixed_batch_size(self) -> int | None:  # type: ignore[override]
        """The largest fixed batch size among the users. Each model checks it when it draws."""
        return max(user.model.fixed_batch_size or 0 for user in self.user_sources) or None

    @property
    def settings_key(self) -> Any:  # type: ignore[override]
        """A value that changes with any user's settings."""
        return [user.model.settings_key for user in self.user_sources]

    @property
    def mean_power(self) -> float:  # type: ignore[override]
        """The mean power, averaged over the users."""
        return float(self.power_on(self.frame, 1).mean())

    def power_on(self, frame: Frame, num_frames: int) -> np.ndarray:
        """The mean power of each user, including ``powers_db``."""
        powers = [user.mean_powers(num_frames).mean() for user in self.user_sources]
        return np.array(powers) * self.device_powers

    def in_units_of(self, frame: Frame) -> "Uplink":
        """The same users, with their models in the units of this frame."""
        checks.instance("frame", frame, Frame, "a Frame")
        return self if frame.shares_channels_with(self.frame) else self.replace(frame=frame)

    def check_frame(self, frame: Frame) -> None:
        """Refuse a frame whose timing or antennas differ from those of the uplink's frame."""
        if not frame.shares_channels_with(self.frame):
            raise ValueError(
                "the Uplink was built for another frame. Use uplink.in_units_of(frame)."
            )

    def draw_taps(self, frame: Frame, batch_size: Size, *args: Any, **options: Any) -> tf.Tensor:
        """The users' taps side by side. The options are those of ``draw_compact``."""
        uplink = self.in_units_of(frame)
        return Uplink.draw_compact(uplink, frame, batch_size, *args, **options).to_tensor()

    def draw_compact(
        self,
        frame: Frame,
        batch_size: Any,
        dtype: tf.DType = tf.complex64,
        num_frames: int | None = None,
        start_time: tf.Tensor | None = None,
        tf_rng: Any = None,
    ) -> Taps:
        """``draw_taps``, without a dense tensor if all users' channels have many taps."""
        if tf_rng is not None and any(x != self.models[0] for x in self.models):
            raise ValueError(
                "rare=True concentrates on the user with the most errors at a low Eb/N0, and "
                "could miss a user with another kind of channel. Give all users the same model. "
                "Their powers may differ."
            )
        options = dtype, num_frames, start_time, tf_rng
        users = [x.draw(batch_size, *options) for x in self.user_sources]
        amplitudes, width = (10 ** (self.powers_db / 20)).tolist(), max(x.shape[-1] for x in users)

        def side_by_side(parts: Iterable[tf.Tensor]) -> tf.Tensor:
            scaled = (x * amplitude for x, amplitude in zip(parts, amplitudes, strict=True))
            return tf.concat([pad_last_axis(x, after=width - x.shape[-1]) for x in scaled], 2)

        if not all(user.suits_fft for user in users):
            return Taps(side_by_side(user.dense for user in users))
        # The users' basis functions are interleaved, so that the weak terms of all users come last.
        terms = max(user.operands[1].shape[1] for user in users)
        coefficients, bases = [], []
        for own, (c, basis) in zip(np.eye(len(users)), (x.operands for x in users), strict=True):
            c = tf.pad(c, [(0, 0)] * 3 + [(0, terms - basis.shape[1]), (0, 0)])
            spread = c[..., None, :] * own[:, None]
            coefficients.append(
                tf.reshape(spread, [-1, *c.shape[1:3], terms * len(users), c.shape[-1]])
            )
            bases.append(pad_last_axis(basis, after=terms - basis.shape[1]))
        basis = tf.reshape(tf.stack(bases, 2), [frame.num_samples, -1])
        return Taps(None, BasisCoefficients(side_by_side(coefficients), None, basis))
