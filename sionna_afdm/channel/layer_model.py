"""A channel layer used as a model, so that each user of an uplink can have the layer's options."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.models.base import ChannelModel
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps


class LayerModel(ChannelModel):
    """The taps of a ``DoublySelectiveChannel``, after its normalisation."""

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

    @property
    def states_power(self) -> bool:
        """``True``, because the layer has already checked its model's power."""
        return True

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
