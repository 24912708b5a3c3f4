"""Sionna's channel models as a ``ChannelModel``."""
