"""Sends a few blocks through a link, to build its layers and to find mistakes in its parts."""

import numpy as np
import tensorflow as tf

from sionna_afdm.core import checks, trial_run
from sionna_afdm.core.compat.keras_state import layers_in
from sionna_afdm.core.inspection.parts import constellation_of
from sionna_afdm.link.path import SignalPath
from sionna_afdm.link.stage_energy import trial_words
from sionna_afdm.receiver.equalization.detector import Detector


def try_out(path: SignalPath) -> None:
    """Build the layers that make their weights in their first call, and check the user's stages."""
    scheme, receiver = path.scheme, path.receiver
    stations = (path.transmitter, path.channel, receiver)
    if not all(layer.built for station in stations for layer in layers_in(station)):
        words = (path.fixed_batch_size or 1) * scheme.layout.words_per_block
        with trial_run():
            codewords = scheme.code.encode(tf.zeros([words, scheme.code.k], receiver.rdtype))
            path.send(codewords, tf.constant(0.1, receiver.rdtype), soft=False)
    if "mapper" in scheme.stages:
        _check_points(path)
    if "demapper" in scheme.stages and isinstance(receiver.equalizer, Detector):
        checks.refuse(
            "a detector gives LLRs itself, so the link would never run your demapper. Leave it "
            "out, or use an equalizer.",
            "stages",
        )


def _check_points(path: SignalPath) -> None:
    """Refuse a mapper that sends other points than the receiver searches."""
    transmitter, receiver = path.transmitter, path.receiver
    assumed = constellation_of(receiver.equalizer) or constellation_of(receiver.estimator)
    if assumed is None:
        return
    with trial_run():
        sent = np.ravel(transmitter.symbols(trial_words(transmitter)))[:256]
        points = np.asarray(assumed())
    points = points / np.sqrt(np.mean(abs(points) ** 2))
    distances = abs(sent[:, None] - points).min(1)
    if distances.max() > 1e-3:
        checks.refuse(
            "the link's mapper sends other points than its receiver searches. Give those "
            "points as the constellation, or use BandedMMSEEqualizer and csi='estimated'.",
            "stages",
        )
