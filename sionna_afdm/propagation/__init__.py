"""The channel layer and the uplink of several users. Both work with any channel model."""

from sionna_afdm.propagation.doubly_selective import DoublySelectiveChannel
from sionna_afdm.propagation.uplink import Uplink

__all__ = ["DoublySelectiveChannel", "Uplink"]
