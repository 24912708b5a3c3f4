"""AFDM link simulation as Keras layers for Sionna.

The public interface is the names in ``__all__``. The modules behind them may change.
"""

from sionna_afdm import requirements as _requirements  # noqa: F401  (checks come first)

# isort: split
from sionna_afdm import plots, sensing, theory
from sionna_afdm.adapters.sionna_layer import SionnaLayer
from sionna_afdm.channel import (
    ChannelModel,
    FixedPaths,
    FixedTaps,
    RaisedCosine,
    RandomPaths,
    RayleighPaths,
    matrices,
)
from sionna_afdm.core.checks import SeparabilityWarning, SimulationWarning
from sionna_afdm.equalization import (
    BandedMMSEEqualizer,
    DenseMMSEEqualizer,
    Detector,
    EPEqualizer,
    Equalizer,
    KBestDetector,
    MessagePassingDetector,
    MLDetector,
    MRCTDEqualizer,
    OneTapEqualizer,
    Reception,
    ZFEqualizer,
)
from sionna_afdm.estimation import ChannelEstimator, Estimator, NoisyCSI
from sionna_afdm.fec import Code, LDPC5GDecoder, LDPC5GEncoder
from sionna_afdm.frame import (
    AFDM,
    OCDM,
    OFDM,
    OTFS,
    DFTsOFDM,
    EmbeddedPilots,
    Frame,
    Pilots,
    SingleCarrier,
    SparsePilots,
    UnitaryWaveform,
    Waveform,
)
from sionna_afdm.front_end import (
    ADC,
    Clipper,
    FrequencyOffset,
    FrontEnd,
    IQImbalance,
    MatchedFilter,
    PhaseNoise,
    PulseShaper,
    RappAmplifier,
    TimingOffset,
)
from sionna_afdm.kernels import get_backend, set_backend, use_backend
from sionna_afdm.link import Link, OFDMSlot
from sionna_afdm.modulation import (
    AFDMDemodulator,
    AFDMModulator,
    DataExtractor,
    Demapper,
    GuardRemover,
    Mapper,
    Modulation,
    PilotInserter,
    Prefixer,
    TrainableConstellation,
    ZeroPadder,
)
from sionna_afdm.propagation import DoublySelectiveChannel, Uplink
from sionna_afdm.simulation import CheckpointError, SweepResult, sweep
from sionna_afdm.version import __version__

__all__ = [
    "ADC",
    "AFDM",
    "OCDM",
    "OFDM",
    "OTFS",
    "AFDMDemodulator",
    "AFDMModulator",
    "BandedMMSEEqualizer",
    "ChannelEstimator",
    "ChannelModel",
    "CheckpointError",
    "Clipper",
    "Code",
    "DFTsOFDM",
    "DataExtractor",
    "Demapper",
    "DenseMMSEEqualizer",
    "Detector",
    "DoublySelectiveChannel",
    "EPEqualizer",
    "EmbeddedPilots",
    "Equalizer",
    "Estimator",
    "FixedPaths",
    "FixedTaps",
    "Frame",
    "FrequencyOffset",
    "FrontEnd",
    "GuardRemover",
    "IQImbalance",
    "KBestDetector",
    "LDPC5GDecoder",
    "LDPC5GEncoder",
    "Link",
    "MLDetector",
    "MRCTDEqualizer",
    "Mapper",
    "MatchedFilter",
    "MessagePassingDetector",
    "Modulation",
    "NoisyCSI",
    "OFDMSlot",
    "OneTapEqualizer",
    "PhaseNoise",
    "PilotInserter",
    "Pilots",
    "Prefixer",
    "PulseShaper",
    "RaisedCosine",
    "RandomPaths",
    "RappAmplifier",
    "RayleighPaths",
    "Reception",
    "SeparabilityWarning",
    "SimulationWarning",
    "SingleCarrier",
    "SionnaLayer",
    "SparsePilots",
    "SweepResult",
    "TimingOffset",
    "TrainableConstellation",
    "UnitaryWaveform",
    "Uplink",
    "Waveform",
    "ZFEqualizer",
    "ZeroPadder",
    "__version__",
    "get_backend",
    "matrices",
    "plots",
    "sensing",
    "set_backend",
    "sweep",
    "theory",
    "use_backend",
]
