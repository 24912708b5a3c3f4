"""Waveforms, one family per file. Each is a unitary matrix A: symbols x are sent as s = Aᴴ x."""

from sionna_afdm.frame.waveforms.afdm import AFDM, OFDM
from sionna_afdm.frame.waveforms.base import Waveform
from sionna_afdm.frame.waveforms.block import BlockWaveform
from sionna_afdm.frame.waveforms.ocdm import OCDM
from sionna_afdm.frame.waveforms.otfs import OTFS
from sionna_afdm.frame.waveforms.single_carrier import DFTsOFDM, SingleCarrier
from sionna_afdm.frame.waveforms.unitary import UnitaryWaveform
