"""What transmitter and receiver agree on: the waveform, the guard and the pilots."""

from sionna_afdm.frame.block_pilots import BlockPilots
from sionna_afdm.frame.frame import Frame
from sionna_afdm.frame.phases import ChirpPhases
from sionna_afdm.frame.pilots import EmbeddedPilots, Pilots, SparsePilots
from sionna_afdm.frame.superimposed_pilots import SuperimposedPilots
from sionna_afdm.frame.waveforms import (
    AFDM,
    OCDM,
    OFDM,
    OTFS,
    BlockWaveform,
    DFTsOFDM,
    SingleCarrier,
    UnitaryWaveform,
    Waveform,
)
