"""The layers between symbols and samples."""

from sionna_afdm.modulation.guards import GuardRemover, Prefixer, ZeroPadder
from sionna_afdm.modulation.modulators import AFDMDemodulator, AFDMModulator

__all__ = ["AFDMDemodulator", "AFDMModulator", "GuardRemover", "Prefixer", "ZeroPadder"]
