"""Sends a few blocks through a link, to build its layers and to find mistakes in its parts."""

import numpy as np
import tensorflow as tf

from sionna_afdm.coding.modulation import Demapper
from sionna_afdm.core import checks, name_of, trial_run
from sionna_afdm.core.compat.keras_state import layers_in
from sionna_afdm.core.inspection.members import generators_of
from sionna_afdm.core.inspection.parts import constellation_of
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.path import SignalPath
from sionna_afdm.link.stage_energy import trial_words
from sionna_afdm.receiver.equalization.base import ReceiverLayer
from sionna_afdm.receiver.equalization.detector import Detector

_WEAK_NOISE = 1e-4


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
    if scheme.frame.has_superimposed_pilots and not isinstance(receiver.equalizer, ReceiverLayer):
        _check_pilots_are_removed(path)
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


def _check_pilots_are_removed(path: SignalPath) -> None:
    """Refuse a function whose decisions are those of the data with the pilots still on them."""
    scheme, transmitter, layout = path.scheme, path.transmitter, path.scheme.layout
    if scheme.constellation is None or scheme.grid is not None or not path.receiver.gives_llrs:
        return
    with trial_run(generators_of([path.channel, path.receiver])):
        count = (path.fixed_batch_size or 2) * layout.words_per_block
        words = random_bits(count, layout.n, transmitter.rdtype)
        taps = path.channel.draw_for(layout.frames_of(words))
        s, phases = transmitter.modulate(words)
        r = path.channel.apply(s, taps, None)
        told = path.receiver.replace(csi="perfect", rx_front_end=None, transmitter=None)
        found = told.receive(r, taps, tf.constant(_WEAK_NOISE, told.rdtype), True, phases) > 0
        with_pilots = transmitter.stages["inserter"](transmitter.symbols(words))
        nearest = Demapper("app", None, None, scheme.constellation, True, scheme.precision)
        misled = layout.to_words(nearest(with_pilots, _WEAK_NOISE)) > 0
    if np.mean(found != misled) < np.mean(found != (words > 0)) / 2:
        checks.refuse(
            f"{name_of(path.receiver.equalizer)} demaps symbols that still hold the superimposed "
            "pilots. Pass x_hat and no_eff through DataExtractor(frame) before the demapper.",
            "equalizer",
        )
