"""Range, speed and angle of targets, from the frames that carry the data.

A target is a path of ``FixedPaths``: a gain, a delay in samples and a Doppler shift in subcarrier
spacings. With a uniform linear array at the receiver, it also has an angle in radians.
"""

from sionna_afdm.sensing.bound import cramer_rao_bound
from sionna_afdm.sensing.estimator import PathEstimator
from sionna_afdm.sensing.maps import (
    DelayDopplerAngleMap,
    DelayDopplerMap,
    ambiguity_function,
    delay_doppler_map,
)
from sionna_afdm.sensing.radar import Radar

__all__ = [
    "DelayDopplerAngleMap",
    "DelayDopplerMap",
    "PathEstimator",
    "Radar",
    "ambiguity_function",
    "cramer_rao_bound",
    "delay_doppler_map",
]
