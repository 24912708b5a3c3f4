"""The layers between bits and samples."""

from sionna_afdm.modulation.base import Modulation
from sionna_afdm.modulation.constellation import TrainableConstellation
from sionna_afdm.modulation.guards import GuardRemover, Prefixer, ZeroPadder
from sionna_afdm.modulation.index import IndexModulation
from sionna_afdm.modulation.mapping import Demapper, Mapper
from sionna_afdm.modulation.modulators import AFDMDemodulator, AFDMModulator
from sionna_afdm.modulation.phases import PhaseSelector
from sionna_afdm.modulation.pilots import DataExtractor, PilotInserter

__all__ = [
    "AFDMDemodulator",
    "AFDMModulator",
    "DataExtractor",
    "Demapper",
    "GuardRemover",
    "IndexModulation",
    "Mapper",
    "Modulation",
    "PhaseSelector",
    "PilotInserter",
    "Prefixer",
    "TrainableConstellation",
    "ZeroPadder",
]
