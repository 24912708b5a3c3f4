"""What the receiver knows of the channel."""

from sionna_afdm.receiver.estimation.base import Estimator
from sionna_afdm.receiver.estimation.estimator import ChannelEstimator
from sionna_afdm.receiver.estimation.noisy import NoisyCSI
