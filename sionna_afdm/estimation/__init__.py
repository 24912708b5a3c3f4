"""Pilots in the signal path, and channel estimation from them."""

from sionna_afdm.estimation.estimator import ChannelEstimator
from sionna_afdm.modulation.pilots import DataExtractor, PilotInserter

__all__ = ["ChannelEstimator", "DataExtractor", "PilotInserter"]
