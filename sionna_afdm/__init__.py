"""AFDM link simulation as Keras layers for Sionna.

The public interface is the names in ``__all__``. The modules behind them may change.
"""

from sionna_afdm import requirements as _requirements  # noqa: F401  (checks come first)

# isort: split
from sionna_afdm import plots, theory
from sionna_afdm.channel import DoublySelectiveChannel, FixedPaths, RayleighPaths, matrices
from sionna_afdm.channel.doubly_selective import SeparabilityWarning
from sionna_afdm.core.sionna_layer import SionnaLayer
from sionna_afdm.equalization import (
    BandedMMSEEqualizer,
    DenseMMSEEqualizer,
    EPEqualizer,
    MLDetector,
    MRCTDEqualizer,
)
from sionna_afdm.estimation import ChannelEstimator, DataExtractor, PilotInserter
from sionna_afdm.frame import AFDM, OCDM, OFDM, OTFS, EmbeddedPilots, Frame
from sionna_afdm.kernels import get_backend, set_backend, use_backend
from sionna_afdm.link import Link
from sionna_afdm.modulation import (
    AFDMDemodulator,
    AFDMModulator,
    GuardRemover,
    Prefixer,
    ZeroPadder,
)
from sionna_afdm.modulation.constellation import TrainableConstellation
from sionna_afdm.modulation.mapping import Demapper, Mapper
from sionna_afdm.simulation import CheckpointError, SweepResult, sweep
from sionna_afdm.version import __version__

__all__ = [
    "AFDM",
    "OCDM",
    "OFDM",
    "OTFS",
    "AFDMDemodulator",
    "AFDMModulator",
    "BandedMMSEEqualizer",
    "ChannelEstimator",
    "CheckpointError",
    "DataExtractor",
    "Demapper",
    "DenseMMSEEqualizer",
    "DoublySelectiveChannel",
    "EPEqualizer",
    "EmbeddedPilots",
    "FixedPaths",
    "Frame",
    "GuardRemover",
    "Link",
    "MLDetector",
    "MRCTDEqualizer",
    "Mapper",
    "PilotInserter",
    "Prefixer",
    "RayleighPaths",
    "SeparabilityWarning",
    "SionnaLayer",
    "SweepResult",
    "TrainableConstellation",
    "ZeroPadder",
    "__version__",
    "get_backend",
    "matrices",
    "plots",
    "set_backend",
    "sweep",
    "theory",
    "use_backend",
]
