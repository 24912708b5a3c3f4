"""Several users who send at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.adapters.channel import TapSource
from sionna_afdm.channel.models.base import ChannelModel
from sionna_afdm.core import checks
from sionna_afdm.core.tensors import pad_last_axis
from sionna_afdm.frame import Frame
from sionna_afdm.propagation import diagnosis
from sionna_afdm.saving import register


@register
class Uplink(ChannelModel):
    """Each transmit antenna is a user, with a channel model and a power of its own.

    Args:
        frame: The frame, with one transmit antenna a user.
        models: For each user, any model of one transmit antenna and the frame's receive antennas.
        powers_db: Each user's received power in dB, which is 0 by default. Eb/N0 is that of a user
            at 0 dB.
    """

    def __init__(self, frame: Frame, models: Sequence[Any], powers_db: Any = None) -> None:
        self.frame, self.models = checks.instance("frame", frame, Frame, "a Frame"), list(models)
        if len(self.models) != frame.num_tx_ant:
            raise ValueError(
                f"there are {len(self.models)} users. Use Frame(..., "
                f"num_tx_ant={len(self.models)})."
            )
        powers_db = np.zeros(len(self.models)) if powers_db is None else powers_db
        self.powers_db = checks.vector("powers_db (one a user)", powers_db, len(self.models))
        single = frame.with_antennas(1, frame.num_rx_ant)
        self._users = [TapSource(single, model) for model in self.models]
        self.max_delay = max(user.num_taps for user in self._users) - 1
        self.delay_spread = max(user.delay_spread for user in self._users)
        ranges = [user.doppler_range for user in self._users if user.doppler_range]
        if len(ranges) == len(self._users):
            self.doppler_range = float(np.min(ranges)), float(np.max(ranges))
        self.is_random = any(user.model.is_random for user in self._users)
        for user in self._users:
            diagnosis.warn_of_power(user)

    @property
    def fixed_batch_size(self) -> int | None:  # type: ignore[override]
        """That of any user who has one. The others check it against their own when they draw."""
        return max(user.model.fixed_batch_size or 0 for user in self._users) or None

    @property
    def mean_power(self) -> float:  # type: ignore[override]
        """The mean over the users."""
        return float(
            np.mean([user.mean_power for user in self._users] * 10 ** (self.powers_db / 10))
        )

    @property
    def states_power(self) -> bool:
        """``powers_db`` is meant, and each user's model has been checked on its own."""
        return True

    def check_frame(self, frame: Frame) -> None:
        """Refuse another frame than its own."""
        if frame != self.frame:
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
        width, taps = max(user.num_taps for user in self._users), []
        for user, power_db in zip(self._users, self.powers_db.tolist(), strict=True):
            h = user.draw(batch_size, dtype, num_frames, start_time).dense * 10 ** (power_db / 20)
            taps.append(pad_last_axis(h, after=width - user.num_taps))
        return tf.concat(taps, 2)
