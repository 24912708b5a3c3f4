"""Channel codes."""

from sionna_afdm.coding.fec.base import Code
from sionna_afdm.coding.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna_afdm.coding.fec.transport_block import TransportBlock
