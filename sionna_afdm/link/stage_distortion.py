"""Lets a receiver count what a user's modulator or guard changes in the samples."""

import numpy as np
import tensorflow as tf

from sionna_afdm.core import trial_run, weights_of
from sionna_afdm.frame.stages import AFDMDemodulator
from sionna_afdm.link.stage_energy import trial_words, without_stages
from sionna_afdm.link.transmitter import SHAPING, Transmitter

#: Stages that change a smaller share of the power only round differently.
_LEAST_CHANGE = 1e-9


def with_stages_as_front_end(transmitter: Transmitter) -> Transmitter:
    """A transmitter that sends the same, but has the usual modulator and guard.

    What the user's stages do differently becomes the first part of its front end.
    """
    frame, given = transmitter.frame, transmitter.scheme.stages
    if not given.keys() & SHAPING:
        return transmitter

    demodulate = AFDMDemodulator(frame, transmitter.precision)

    def shaped_again(s: tf.Tensor) -> tf.Tensor:
        return transmitter.shape(demodulate(frame.remove_guard(s)))

    front_end = [shaped_again, *(transmitter.front_end or ())]
    usual = without_stages(transmitter, SHAPING, front_end)
    with trial_run():
        s, _ = usual.modulate(trial_words(usual))
        change = np.sum(np.abs(shaped_again(s) - s) ** 2) / np.sum(np.abs(s) ** 2)
    may_change = weights_of([given.get(name) for name in SHAPING])
    return usual if change > _LEAST_CHANGE or may_change else transmitter
