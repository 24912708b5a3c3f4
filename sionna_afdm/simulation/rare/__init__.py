"""Estimates rare errors by splitting: failed blocks are copied, changed and sent at higher Eb/N0.

This is multilevel splitting. Its *levels* are rising Eb/N0 values that end at the point to be
measured. A *walker* is a wrong block with the random numbers that caused it. An *initial sample* is
a new block that fails on the first level, and its copies descend from it. A *run* is one pass
through the levels. *Plain* frames are ordinary Monte Carlo frames, without weights.
"""
