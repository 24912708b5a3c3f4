"""Converts objects to JSON and back, for Keras's files and for checkpoints. Nothing is pickled."""

from sionna_afdm.compat.sionna_blocks import rebuild
from sionna_afdm.saving.config import Configurable, decode, encode, register
from sionna_afdm.saving.weights import weights_of

__all__ = ["Configurable", "decode", "encode", "rebuild", "register", "weights_of"]
