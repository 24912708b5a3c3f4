"""Channel models, and the layer that applies them."""

from sionna_afdm.channel.diagnosis import SeparabilityWarning
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.models.base import ChannelModel
from sionna_afdm.channel.models.fixed_paths import FixedPaths
from sionna_afdm.channel.models.fixed_taps import FixedTaps
from sionna_afdm.channel.models.random_paths import RandomPaths
from sionna_afdm.channel.models.rayleigh_paths import RayleighPaths
from sionna_afdm.channel.models.uplink import Uplink
from sionna_afdm.channel.pulses import RaisedCosine

__all__ = [
    "ChannelModel",
    "DoublySelectiveChannel",
    "FixedPaths",
    "FixedTaps",
    "RaisedCosine",
    "RandomPaths",
    "RayleighPaths",
    "SeparabilityWarning",
    "Uplink",
]
