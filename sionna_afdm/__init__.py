"""AFDM link simulation as Keras layers for Sionna.

The public interface is the names in ``__all__``. The modules behind them may change.
"""

import sys as _sys

from sionna_afdm import requirements as _requirements  # noqa: F401  (checks come first)

# isort: split
from sionna_afdm import sensing
from sionna_afdm.analysis import plots, theory
from sionna_afdm.channel import (
    ChannelModel,
    FixedPaths,
    FixedTaps,
    RaisedCosine,
    RandomPaths,
    RayleighPaths,
    matrices,
)
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.front_end import (
    ADC,
    Clipper,
    ClockOffset,
    FrequencyOffset,
    FrontEnd,
    IQImbalance,
    MatchedFilter,
    PhaseNoise,
    PulseShaper,
    RappAmplifier,
    TimingOffset,
)
from sionna_afdm.channel.streams import StreamChannel, StreamFrontEnd
from sionna_afdm.channel.uplink import Uplink
from sionna_afdm.coding.fec import Code, LDPC5GDecoder, LDPC5GEncoder, TransportBlock
from sionna_afdm.coding.modulation import (
    Demapper,
    IndexModulation,
    Mapper,
    Modulation,
    TrainableConstellation,
)
from sionna_afdm.core.checks import SeparabilityWarning, SimulationWarning
from sionna_afdm.core.sionna_layer import SionnaLayer
from sionna_afdm.frame import (
    AFDM,
    OCDM,
    OFDM,
    OTFS,
    BlockPilots,
    BlockWaveform,
    ChirpPhases,
    DFTsOFDM,
    EmbeddedPilots,
    Frame,
    Pilots,
    SingleCarrier,
    SparsePilots,
    SuperimposedPilots,
    UnitaryWaveform,
    Waveform,
)
from sionna_afdm.frame.stages import (
    AFDMDemodulator,
    AFDMModulator,
    DataExtractor,
    GuardRemover,
    PhaseSelector,
    PilotInserter,
    Prefixer,
    ZeroPadder,
)
from sionna_afdm.kernels import compile_kernels, get_backend, set_backend, use_backend
from sionna_afdm.link import Link, OFDMSlot, Receiver, Transmitter
from sionna_afdm.receiver.equalization import (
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
from sionna_afdm.receiver.estimation import ChannelEstimator, Estimator, NoisyCSI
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
    "BlockPilots",
    "BlockWaveform",
    "ChannelEstimator",
    "ChannelModel",
    "CheckpointError",
    "ChirpPhases",
    "Clipper",
    "ClockOffset",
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
    "IndexModulation",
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
    "PhaseSelector",
    "PilotInserter",
    "Pilots",
    "Prefixer",
    "PulseShaper",
    "RaisedCosine",
    "RandomPaths",
    "RappAmplifier",
    "RayleighPaths",
    "Receiver",
    "Reception",
    "SeparabilityWarning",
    "SimulationWarning",
    "SingleCarrier",
    "SionnaLayer",
    "SparsePilots",
    "StreamChannel",
    "StreamFrontEnd",
    "SuperimposedPilots",
    "SweepResult",
    "TimingOffset",
    "TrainableConstellation",
    "Transmitter",
    "TransportBlock",
    "UnitaryWaveform",
    "Uplink",
    "Waveform",
    "ZFEqualizer",
    "ZeroPadder",
    "__version__",
    "compile_kernels",
    "get_backend",
    "matrices",
    "plots",
    "sensing",
    "set_backend",
    "sweep",
    "theory",
    "use_backend",
]

# The public modules can be imported by their public names, as ``os.path`` can.
for _module in (matrices, plots, theory):
    _sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module
