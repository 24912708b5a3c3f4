"""The transmitter, the receiver, and the link that joins them."""

from sionna_afdm.link.link import Link

__all__ = ["Link"]
