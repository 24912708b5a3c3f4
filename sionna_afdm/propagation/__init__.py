"""What takes any channel model: the channel layer, and the uplink of several users."""

from sionna_afdm.propagation.doubly_selective import DoublySelectiveChannel
from sionna_afdm.propagation.uplink import Uplink

__all__ = ["DoublySelectiveChannel", "Uplink"]
