"""Channel codes."""

from sionna_afdm.fec.base import Code
from sionna_afdm.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

__all__ = ["Code", "LDPC5GDecoder", "LDPC5GEncoder"]
