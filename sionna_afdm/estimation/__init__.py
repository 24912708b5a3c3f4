"""What the receiver knows of the channel."""

from sionna_afdm.estimation.base import Estimator
from sionna_afdm.estimation.estimator import ChannelEstimator
from sionna_afdm.estimation.noisy import NoisyCSI

__all__ = ["ChannelEstimator", "Estimator", "NoisyCSI"]
