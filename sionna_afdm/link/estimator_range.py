"""Warns if the front ends shift the channel beyond the range that the estimator covers."""

import math
import warnings

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.link.front_ends import FrontEnds
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.overconfidence import DistortionWarning, Measurement
from sionna_afdm.receiver.estimation import Estimator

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
