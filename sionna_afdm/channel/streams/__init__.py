"""The channel and the front ends for a stream of samples, which comes in pieces of any length."""

from sionna_afdm.channel.streams.channel import StreamChannel
from sionna_afdm.channel.streams.front_end import StreamFrontEnd
