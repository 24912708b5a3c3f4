"""The transmitter, the receiver and the link that joins them, and 5G's link for comparison."""

from sionna_afdm.link.base import LinkBase
from sionna_afdm.link.link import Link
from sionna_afdm.link.ofdm_slot import OFDMSlot

__all__ = ["Link", "LinkBase", "OFDMSlot"]
