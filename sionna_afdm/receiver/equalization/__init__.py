"""Equalizers and detectors, each in its own file."""

from sionna_afdm.receiver.equalization.banded_mmse import BandedMMSEEqualizer
from sionna_afdm.receiver.equalization.base import Equalizer
from sionna_afdm.receiver.equalization.dense_mmse import DenseMMSEEqualizer
from sionna_afdm.receiver.equalization.detector import Detector
from sionna_afdm.receiver.equalization.ep import EPEqualizer
from sionna_afdm.receiver.equalization.k_best import KBestDetector
from sionna_afdm.receiver.equalization.message_passing import MessagePassingDetector
from sionna_afdm.receiver.equalization.ml import MLDetector
from sionna_afdm.receiver.equalization.mrc_td import MRCTDEqualizer
from sionna_afdm.receiver.equalization.one_tap import OneTapEqualizer
from sionna_afdm.receiver.equalization.reception import Reception
from sionna_afdm.receiver.equalization.zero_forcing import ZFEqualizer
