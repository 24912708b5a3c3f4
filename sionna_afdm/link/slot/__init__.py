"""The preset ``OFDMSlot``: a link on a slot of OFDM, with Sionna's receiver."""
