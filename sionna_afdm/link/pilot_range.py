"""Warns if the front ends spoil the decoder's LLRs, or the channel estimate."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.core import trial_run
from sionna_afdm.core.checks import SimulationWarning
from sionna_afdm.core.inspection.members import generators_of
from sionna_afdm.link.distortion import FrontEnds
from sionna_afdm.link.layout import random_bits
from sionna_afdm.receiver.estimation import Estimator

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


_TRIAL_SAMPLES = 2**12
#: The noise variance given to the estimator, relative to the received power. No noise is added.
_ASSUMED_NOISE = 1e-4
#: With front ends, the unexplained share of the power may be at most ``_MOST_FACTOR`` times the
#: share without them, plus ``_MOST_ADDED``.
_MOST_FACTOR, _MOST_ADDED = 4.0, 2e-3


class EstimatorRange:
    """Checks a link that has front ends and estimates its channel."""

    def __init__(
        self, front_ends: FrontEnds, channel: DoublySelectiveChannel, estimator: Estimator
    ) -> None:
        self._front_ends, self._channel, self._estimator = front_ends, channel, estimator
        self._shares = Measurement(self._measure, front_ends, channel)

    def _unexplained(self, s: tf.Tensor, r: tf.Tensor, phases: tf.Tensor | None) -> float:
        """The share of the power in ``r`` that ``s`` and the estimated taps do not explain."""
        frame, power = self._channel.frame, tf.reduce_mean(kernels.abs2(r))
        h, _ = self._estimator.for_link(r, _ASSUMED_NOISE * power, None, phases=phases)
        s = tf.reshape(s, [-1, *frame.tx_shape, frame.num_samples])
        r = tf.reshape(r, [-1, *frame.rx_shape, frame.num_samples])
        echoes = kernels.propagate(s, h.split_pairs(frame.antenna_shape).astype(s.dtype))
        rest = frame.on_blocks(lambda x: x[..., frame.prefix_length :], r - echoes)
        return float(np.mean(kernels.abs2(rest)) / (float(power) or 1))

    def _measure(self) -> tuple[float, float]:
        """The unexplained share without the front ends' filters, and with them."""
        ends, channel = self._front_ends, self._channel
        transmitter, layout = ends.transmitter, ends.transmitter.layout
        wanted = max(math.ceil(_TRIAL_SAMPLES / layout.active_length), 4)
        frames = channel.source.model.fixed_batch_size or wanted
        words = math.ceil(frames / layout.num_frames) * layout.words_per_block
        codewords = random_bits(words, layout.n, transmitter.rdtype)
        taps = channel.draw_for(layout.frames_of(codewords))
        s, phases = transmitter.modulate(codewords)
        filtered = ends.filters.around(lambda x: channel.apply(x, taps, None), s)
        plain = channel.apply(s, taps, None)
        return self._unexplained(s, plain, phases), self._unexplained(s, filtered, phases)

    def check(self, highest_db: float, no_at_0_db: float) -> None:
        """Warn of an error floor."""
        without, behind = self._shares()
        if behind > _MOST_FACTOR * without + _MOST_ADDED:
            warnings.warn(
                "the front ends move the channel beyond the pilots' bounds. The estimate misses "
                f"{min(behind, 1):.1%} of the received power, which causes an error floor. Add "
                "the frequency offset to the pilots' max_doppler, and the timing offset to their "
                "max_delay. An early or fractional timing needs a few samples of delay in the "
                "channel too.",
                DistortionWarning,
                stacklevel=2,
            )
