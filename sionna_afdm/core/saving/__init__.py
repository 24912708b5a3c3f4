"""Converts objects to JSON and back, for Keras's files and for checkpoints. Nothing is pickled."""

from sionna_afdm.core.compat.sionna_blocks import rebuild
from sionna_afdm.core.saving.config import Configurable, decode, encode, register, weights_of
