"""Equalizers and detectors, each in its own file."""

from sionna_afdm.equalization.banded_mmse import BandedMMSEEqualizer
from sionna_afdm.equalization.base import Equalizer
from sionna_afdm.equalization.dense_mmse import DenseMMSEEqualizer
from sionna_afdm.equalization.detector import Detector
from sionna_afdm.equalization.ep import EPEqualizer
from sionna_afdm.equalization.k_best import KBestDetector
from sionna_afdm.equalization.message_passing import MessagePassingDetector
from sionna_afdm.equalization.ml import MLDetector
from sionna_afdm.equalization.mrc_td import MRCTDEqualizer
from sionna_afdm.equalization.one_tap import OneTapEqualizer
from sionna_afdm.equalization.reception import Reception
from sionna_afdm.equalization.zero_forcing import ZFEqualizer

__all__ = [
    "BandedMMSEEqualizer",
    "DenseMMSEEqualizer",
    "Detector",
    "EPEqualizer",
    "Equalizer",
    "KBestDetector",
    "MLDetector",
    "MRCTDEqualizer",
    "MessagePassingDetector",
    "OneTapEqualizer",
    "Reception",
    "ZFEqualizer",
]
