"""Warns if a decoder's LLRs ignore a distortion that is stronger than the noise."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.core.checks import SimulationWarning
from sionna_afdm.core.inspection.members import generators_of
from sionna_afdm.core.randomness import trial_run
from sionna_afdm.link.front_ends import FrontEnds

#: At this ratio of distortion to noise, the LLRs are three times too large.
_MOST_OVER_NOISE = 2.0
#: An equalizer that expects no distortion amplifies it in the channel's notches. On three paths,
#: blocks start to fail as if that gain were ``max(_LEAST_GAIN, _GAIN_AT_UNIT_NOISE / √no)``.
_LEAST_GAIN, _GAIN_AT_UNIT_NOISE = 16.0, 0.25


class DistortionWarning(SimulationWarning):
    """The front ends do something that the receiver does not allow for."""


class Measurement:
    """Caches the result of a trial run, until a setter changes the channel's model."""

    def __init__(
        self, measure: Callable[[], Any], front_ends: FrontEnds, channel: DoublySelectiveChannel
    ) -> None:
        self._measure, self._channel = measure, channel
        self._transmitter, self._parts = front_ends.transmitter, front_ends.filters.parts
        self._result: tuple[Any, Any] | None = None

    def __call__(self) -> Any:
        """The result."""
        key = self._channel.settings_key
        if self._result is None or self._result[0] != key:
            with trial_run(generators_of([self._transmitter, self._parts, self._channel])):
                self._result = key, self._measure()
        return self._result[1]


class Overconfidence:
    """Checks a coded link whose receiver ignores the front ends."""

    def __init__(self, front_ends: FrontEnds, channel: DoublySelectiveChannel) -> None:
        self._front_ends, self._channel = front_ends, channel
        self._levels = Measurement(self._measure, front_ends, channel)

    def _measure(self) -> tuple[float, float]:
        """The channel's mean power, and the ratio of the distortion's power to the signal's."""
        energy = float(np.mean(self._channel.trial_taps().energy()))
        power = energy / self._channel.frame.num_samples or 1.0
        return power, self._front_ends.ignored_share(power)

    def _limit_db(self, share: float, no_at_0_db: float) -> float:
        """The Eb/N0 above which the distortion outweighs the noise, and causes errors."""
        layout = self._front_ends.transmitter.layout
        no = share * layout.frame.num_streams / _MOST_OVER_NOISE
        # At this SNR, about one bit in a thousand of a square QAM is wrong.
        load = share * 3.3 * (2**layout.bits_per_symbol - 1)
        if load * _LEAST_GAIN < 1:
            no = min(no, (load * _GAIN_AT_UNIT_NOISE) ** 2)
        return 10 * math.log10(no_at_0_db / no) if no else math.inf

    def check(self, highest_db: float, no_at_0_db: float) -> None:
        """Warn if the distortion spoils the decoding at this Eb/N0."""
        power, share = self._levels()
        limit_db = self._limit_db(share, no_at_0_db / power)
        if highest_db > limit_db:
            warnings.warn(
                f"the front ends' distortion is {10 * math.log10(share):.0f} dB of the signal, and "
                f"the receiver ignores it. Above an Eb/N0 of about {limit_db:.0f} dB the decoder "
                "then trusts wrong bits, and the BLER may rise. Use distortion='known'.",
                DistortionWarning,
                stacklevel=2,
            )
