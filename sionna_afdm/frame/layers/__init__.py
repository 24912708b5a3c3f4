"""The layers between symbols and samples."""

from sionna_afdm.frame.layers.guards import GuardRemover, Prefixer, ZeroPadder
from sionna_afdm.frame.layers.modulators import AFDMDemodulator, AFDMModulator
from sionna_afdm.frame.layers.phases import PhaseSelector
from sionna_afdm.frame.layers.pilots import DataExtractor, PilotInserter

__all__ = [
    "AFDMDemodulator",
    "AFDMModulator",
    "DataExtractor",
    "GuardRemover",
    "PhaseSelector",
    "PilotInserter",
    "Prefixer",
    "ZeroPadder",
]
