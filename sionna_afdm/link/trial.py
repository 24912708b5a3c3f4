"""Sends a few blocks through a link, to build its layers and to find mistakes in its parts."""

import math

import numpy as np
import tensorflow as tf

from sionna_afdm.core import checks, trial_run
from sionna_afdm.core.compat.keras_state import layers_in
from sionna_afdm.core.inspection.parts import constellation_of
from sionna_afdm.link.path import SignalPath
from sionna_afdm.link.stage_energy import trial_words
from sionna_afdm.link.transmitter import Transmitter
from sionna_afdm.receiver.equalization.detector import Detector

_MOST_UNANNOUNCED_DB = 0.3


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


def sent_energy(transmitter: Transmitter) -> float:
    """The energy that enters the channel after any front end, for a fixed set of random bits."""
    with trial_run():
        s, _ = transmitter.emit(trial_words(transmitter))
        return float(np.sum(np.abs(s) ** 2))


def check_trained_energy(before: float, after: float) -> None:
    """Warn if training has raised the sent energy, which would make its gain unfair."""
    if before and after and (level := 10 * math.log10(after / before)) > _MOST_UNANNOUNCED_DB:
        checks.warn(
            f"training has raised the sent energy by {level:.1f} dB, and Eb/N0 does not count "
            "that. For a fair gain, have the trained part keep the energy of its input."
        )
