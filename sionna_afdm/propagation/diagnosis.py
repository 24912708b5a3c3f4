"""Warnings about a channel that runs, but may not do what was meant."""

import math
import warnings

from sionna_afdm.adapters.channel import TapSource
from sionna_afdm.core import checks
from sionna_afdm.core.checks import SeparabilityWarning
from sionna_afdm.frame import Frame

_MOST_UNANNOUNCED_DB = 1.0


def warn_if_inseparable(frame: Frame, source: TapSource) -> None:
    """Where the Doppler range is unknown, only the delays are judged."""
    low, high = source.doppler_range or (0, 0)
    if problem := frame.waveform.path_overlap(source.delay_spread, (high - low) / 2):
        warnings.warn(problem, SeparabilityWarning, stacklevel=3)


def warn_of_power(source: TapSource) -> None:
    """Tell of a mean power that the model does not state, and that is clearly not 1."""
    if source.model.states_power:
        return
    power, deviation = source.measure_power(64)
    most = 10 ** (_MOST_UNANNOUNCED_DB / 10)
    if power - 3 * deviation > most or power + 3 * deviation < 1 / most:
        level = 10 * math.log10(power) if power else -math.inf
        checks.warn(
            f"the channel's mean power is about {level:+.1f} dB, which moves the Eb/N0 axis by as "
            "much. DoublySelectiveChannel(..., normalize='mean') removes that and keeps the fading."
        )
