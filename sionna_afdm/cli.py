"""Runs the ``sionna-afdm`` command from Python."""

from sionna_afdm_cli import main

__all__ = ["main"]
