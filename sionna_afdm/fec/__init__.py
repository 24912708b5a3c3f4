"""Channel codes: ours, and the adapter for Sionna's."""

from sionna_afdm.fec.code import Code
from sionna_afdm.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

__all__ = ["Code", "LDPC5GDecoder", "LDPC5GEncoder"]
