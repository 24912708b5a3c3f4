"""Channel models, and the layer that applies them."""

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.models.paths import FixedPaths, RayleighPaths

__all__ = ["DoublySelectiveChannel", "FixedPaths", "RayleighPaths"]
