"""The channel layer, its models, and the front ends at both of its ends."""

from sionna_afdm.channel.models.base import ChannelModel
from sionna_afdm.channel.models.fixed_paths import FixedPaths
from sionna_afdm.channel.models.fixed_taps import FixedTaps
from sionna_afdm.channel.models.random_paths import RandomPaths
from sionna_afdm.channel.models.rayleigh_paths import RayleighPaths
from sionna_afdm.channel.pulses import RaisedCosine
