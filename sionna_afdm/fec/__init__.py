"""Channel codes."""

from sionna_afdm.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

__all__ = ["LDPC5GDecoder", "LDPC5GEncoder"]
