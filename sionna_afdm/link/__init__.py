"""The transmitter, the receiver, the link that joins them, and a 5G-like link for comparison."""

from sionna_afdm.link.link import Link
from sionna_afdm.link.receiver import Receiver
from sionna_afdm.link.slot.preset import OFDMSlot
from sionna_afdm.link.transmitter import Transmitter
