"""A channel layer as the model of another layer."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.keyed_rng import Rng
from sionna_afdm.channel.models.base import ChannelModel
from sionna_afdm.core import Size
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps


class LayerModel(ChannelModel):
    """The taps of a ``DoublySelectiveChannel``, after its normalisation."""

    states_power = True  # The layer has already checked its model's power.

    def __init__(self, channel: DoublySelectiveChannel) -> None:
        self.channel, source = channel, channel.source
        self.max_delay, self.delay_spread = channel.num_taps - 1, source.delay_spread
        self.doppler_range, self.is_random = channel.doppler_range, source.is_random
        self.num_precursors, self.wrapped_source = source.model.num_precursors, source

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
        batch_size: Size,
        num_frames: int | None = None,
        start_time: tf.Tensor | None = None,
        tf_rng: Rng | None = None,
        duration: float | None = None,
    ) -> Taps:
        """The layer's taps."""
        # Calls that continue one channel without end must scale it alike, as they do with a key.
        needs_key = start_time is not None and duration is None and self.channel.normalize
        key = self.channel.draw_key() if needs_key else None
        h = self.channel.draw(batch_size, num_frames, start_time, key, tf_rng, duration)
        return h.split_pairs(frame.antenna_shape)
