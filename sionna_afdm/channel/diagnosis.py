"""Warnings about a channel that runs, but may not do what was meant."""

import warnings

from sionna_afdm.channel.models.adapter import TapSource
from sionna_afdm.core import checks
from sionna_afdm.core.checks import SeparabilityWarning
from sionna_afdm.frame import Frame

_MOST_BLOCK_SPACINGS = 2


def warn_if_inseparable(frame: Frame, source: TapSource) -> None:
    """Warn if the waveform cannot separate the paths. An unknown Doppler range is taken as 0."""
    for each in (source, *source.model.user_sources):
        low, high = each.doppler_range or (0, 0)
        if problem := frame.waveform.path_overlap(each.delay_spread, (high - low) / 2):
            warnings.warn(problem, SeparabilityWarning, stacklevel=4)
            return


def warn_of_hertz(frame: Frame, source: TapSource) -> None:
    """Warn of a Doppler shift that is so large for one segment that it may have been given in Hz.

    A long frame of many segments has so many subcarriers that such a value passes the usual check.
    """
    low, high = source.doppler_range or (0, 0)
    if frame.num_blocks > 1 and (high - low) / 2 > _MOST_BLOCK_SPACINGS * frame.num_blocks:
        checks.warn(
            f"the Doppler shifts reach {(high - low) / 2 / frame.num_blocks:.3g} subcarrier "
            "spacings of one segment. If max_doppler is in Hz, divide it by "
            "frame.subcarrier_spacing."
        )
