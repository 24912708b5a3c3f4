"""Impairments of the radio hardware, as layers on the samples."""

from sionna_afdm.channel.front_end.amplitude import ADC, Clipper, RappAmplifier
from sionna_afdm.channel.front_end.base import FrontEnd
from sionna_afdm.channel.front_end.clock_offset import ClockOffset
from sionna_afdm.channel.front_end.filters import MatchedFilter, PulseShaper, TimingOffset
from sionna_afdm.channel.front_end.oscillator import FrequencyOffset, IQImbalance
from sionna_afdm.channel.front_end.phase_noise import PhaseNoise
