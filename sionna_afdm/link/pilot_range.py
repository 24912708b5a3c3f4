"""Refuses front ends that move the channel beyond what the pilots can measure."""

import math

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.front_end.chain import Filters
from sionna_afdm.core import checks, trial_run
from sionna_afdm.core.inspection.members import generators_of
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.path import SignalPath
from sionna_afdm.receiver.estimation import Estimator

_TRIAL_SAMPLES = 2**12
#: The noise variance given to the estimator, relative to the received power. No noise is added.
_ASSUMED_NOISE = 1e-4
#: With front ends, the unexplained share of the power may be at most ``_MOST_FACTOR`` times the
#: share without them, plus ``_MOST_ADDED``.
_MOST_FACTOR, _MOST_ADDED = 4.0, 2e-3


def _unexplained(
    estimator: Estimator, s: tf.Tensor, r: tf.Tensor, phases: tf.Tensor | None
) -> float:
    """The share of the power in ``r`` that ``s`` and the estimated taps do not explain."""
    frame, power = estimator.frame, tf.reduce_mean(kernels.abs2(r))
    h, _ = estimator.for_link(r, _ASSUMED_NOISE * power, None, phases=phases)
    s = tf.reshape(s, [-1, *frame.tx_shape, frame.num_samples])
    r = tf.reshape(r, [-1, *frame.rx_shape, frame.num_samples])
    echoes = kernels.propagate(s, h.split_pairs(frame.antenna_shape).astype(s.dtype))
    rest = frame.on_blocks(lambda x: x[..., frame.prefix_length :], r - echoes)
    return float(np.mean(kernels.abs2(rest)) / (float(power) or 1))


def _shares(path: SignalPath, estimator: Estimator, filters: Filters) -> tuple[float, float]:
    """The unexplained share without the ``filters``, and with them."""
    transmitter, channel, layout = path.transmitter, path.channel, path.scheme.layout
    wanted = max(math.ceil(_TRIAL_SAMPLES / layout.frame.num_sent), 4)
    frames = channel.source.model.fixed_batch_size or wanted
    words = math.ceil(frames / layout.num_frames) * layout.words_per_block
    codewords = random_bits(words, layout.n, transmitter.rdtype)
    taps = channel.draw_for(layout.frames_of(codewords))
    s, phases = transmitter.modulate(codewords)
    plain = channel.apply(s, taps, None)
    filtered = filters.around(lambda x: channel.apply(x, taps, None), s)
    return _unexplained(estimator, s, plain, phases), _unexplained(estimator, s, filtered, phases)


def check_pilot_range(path: SignalPath) -> None:
    """Refuse linear front ends that the link's estimator cannot follow."""
    transmitter, receiver = path.transmitter, path.receiver
    filters, estimator = Filters(transmitter.chain(), receiver.chain()), receiver.sample_estimator()
    if estimator is None or not filters.parts or receiver.distortion == "ignored":
        return
    with trial_run(generators_of([transmitter, filters.parts, path.channel])):
        without, behind = _shares(path, estimator, filters)
    if behind > _MOST_FACTOR * without + _MOST_ADDED:
        checks.refuse(
            "the front ends move the channel beyond the pilots' bounds. The estimate misses "
            f"{min(behind, 1):.1%} of the received power, which causes an error floor. Add the "
            "frequency offset to the pilots' max_doppler, and the timing offset to their "
            "max_delay. An early or fractional timing needs a few samples of delay in the channel "
            "too. To simulate a receiver that does not expect the offset, give "
            "distortion='ignored'."
        )
