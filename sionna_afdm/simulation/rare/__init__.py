"""Rare errors, by splitting: blocks that fail are copied, changed, and sent at a higher Eb/N0."""
