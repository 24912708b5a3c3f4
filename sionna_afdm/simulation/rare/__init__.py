"""Estimates rare errors by splitting: failed blocks are copied, changed and sent at higher Eb/N0.

A *ladder* is a rising sequence of Eb/N0 values, its *rungs*, that ends at the point to be measured.
A *walker* is a wrong block with the random numbers that caused it. A *root* is a new block that
fails on the first rung, and its copies descend from it. A *climb* is one pass up the ladder.
*Plain* frames are ordinary Monte Carlo frames, without weights.
"""
