"""Several users who send at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.adapters.channel import TapSource
from sionna_afdm.channel.models.base import ChannelModel
from sionna_afdm.core import checks
from sionna_afdm.core.assignment import Assignable, assignable, num_assignments
from sionna_afdm.core.tensors import pad_last_axis
from sionna_afdm.frame import Frame
from sionna_afdm.propagation.layer_model import as_model
from sionna_afdm.saving import register


@register
@assignable("models")
class Uplink(Assignable, ChannelModel):
    """Each transmit antenna is a user, with a channel model and a power of its own.

    Each user is a device of its own. So ``normalize`` scales each user's channel separately, and
    keeps ``powers_db``. ``PhaseNoise`` at the transmitter gives each user an oscillator.

    Args:
        frame: The frame, with one transmit antenna a user.
        models: For each user, any model of one transmit antenna and the frame's receive antennas.
            To set a model's options, give a ``DoublySelectiveChannel`` for such a frame.
        powers_db: Each user's received power in dB, which is 0 by default. Eb/N0 is that of a user
            at 0 dB.
    """

    def __init__(self, frame: Frame, models: Sequence[Any], powers_db: Any = None) -> None:
        self.frame, self.models = checks.instance("frame", frame, Frame, "a Frame"), tuple(models)
        if len(self.models) != frame.num_tx_ant:
            raise ValueError(
                f"there are {len(self.models)} users. Use Frame(..., "
                f"num_tx_ant={len(self.models)})."
            )
        powers_db = np.zeros(len(self.models)) if powers_db is None else powers_db
        self.powers_db = checks.vector("powers_db (one a user)", powers_db, len(self.models))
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
        """That of any user who has one. The others check it against their own when they draw."""
        return max(user.model.fixed_batch_size or 0 for user in self.user_sources) or None

    @property
    def settings_key(self) -> Any:  # type: ignore[override]
        """It changes with ``powers_db``, and with any user's settings."""
        return num_assignments(self), [user.model.settings_key for user in self.user_sources]

    @property
    def mean_power(self) -> float:  # type: ignore[override]
        """The mean over the users."""
        return float(self.power_on(self.frame, 1).mean())

    def power_on(self, frame: Frame, num_frames: int) -> np.ndarray:
        """Each user's own, with ``powers_db``."""
        powers = [user.mean_powers(num_frames).mean() for user in self.user_sources]
        return np.array(powers) * self.device_powers

    def check_frame(self, frame: Frame) -> None:
        """Refuse a frame with other samples or antennas than its own."""
        if not frame.shares_channels_with(self.frame):
            raise ValueError("the Uplink was built for another frame. Pass the same Frame to both.")

    def draw_taps(
        self,
        frame: Frame,
        batch_size: Any,
        dtype: tf.DType = tf.complex64,
        num_frames: int | None = None,
        start_time: tf.Tensor | None = None,
    ) -> tf.Tensor:
        """The users' taps side by side."""
        width, taps = max(user.num_taps for user in self.user_sources), []
        for user, power_db in zip(self.user_sources, self.powers_db.tolist(), strict=True):
            h = user.draw(batch_size, dtype, num_frames, start_time).dense * 10 ** (power_db / 20)
            taps.append(pad_last_axis(h, after=width - user.num_taps))
        return tf.concat(taps, 2)
