"""Sends a few blocks through a link, to build its layers and to find mistakes in its parts."""

import numpy as np
import tensorflow as tf

from sionna_afdm.coding.modulation import Demapper
from sionna_afdm.core import checks, name_of, trial_run, weights_of
from sionna_afdm.core.compat.keras_state import layers_in
from sionna_afdm.core.inspection.members import generators_of, layers_of
from sionna_afdm.core.inspection.parts import constellation_of
from sionna_afdm.link import agreement
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.path import SignalPath
from sionna_afdm.link.stage_energy import trial_words
from sionna_afdm.receiver.equalization.base import ReceiverLayer
from sionna_afdm.receiver.equalization.detector import Detector

_WEAK_NOISE, _MOST_WRONG = 1e-5, 0.05
_PILOTS_LEFT = (
    "it demaps symbols that still hold the superimposed pilots. Pass x_hat and no_eff through "
    "DataExtractor(frame) before the demapper."
)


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
    if not isinstance(receiver.equalizer, ReceiverLayer):
        _check_function(path)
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


def _disagreement(path: SignalPath) -> str | None:
    """Why a receiver inside the user's function does not suit the link, if there is a reason."""
    scheme = path.scheme
    for layer in layers_of(path.receiver.equalizer):
        try:
            if isinstance(layer, ReceiverLayer):
                agreement.check_part(layer, scheme.frame, scheme.constellation)
        except ValueError as error:
            return str(error)
    return None


def _decide_without_noise(path: SignalPath) -> tuple[tf.Tensor, tf.Tensor]:
    """Some codewords, and the decisions on them of a receiver that knows the taps."""
    transmitter, layout = path.transmitter, path.scheme.layout
    count = (path.fixed_batch_size or 4) * layout.words_per_block
    words = random_bits(count, layout.n, transmitter.rdtype)
    taps = path.channel.draw_for(layout.frames_of(words))
    s, phases = transmitter.modulate(words)
    told = path.receiver.replace(csi="perfect", rx_front_end=None, transmitter=None)
    no = tf.constant(_WEAK_NOISE, told.rdtype)
    return words, told.receive(path.channel.apply(s, taps, None), taps, no, True, phases) > 0


def _check_function(path: SignalPath) -> None:
    """Refuse a receiver function that fails without noise, where the cause can be named.

    A function may well use a layer for another frame, so that alone is no reason.
    """
    scheme, transmitter, function = path.scheme, path.transmitter, path.receiver.equalizer
    problem = _disagreement(path)
    has_pilots_on_data = scheme.frame.has_superimposed_pilots and scheme.constellation is not None
    if not (problem or has_pilots_on_data) or not path.receiver.gives_llrs:
        return
    with trial_run(generators_of([path.channel, path.receiver])):
        words, found = _decide_without_noise(path)
        wrong = np.mean(found != (words > 0))
        if has_pilots_on_data and not problem:
            with_pilots = transmitter.stages["inserter"](transmitter.symbols(words))
            nearest = Demapper("app", None, None, scheme.constellation, True, scheme.precision)
            misled = scheme.layout.to_words(nearest(with_pilots, _WEAK_NOISE)) > 0
            if np.mean(found != misled) < wrong / 2:
                problem = _PILOTS_LEFT
    may_be_untrained = any(weight.trainable for weight in weights_of(layers_of(function)))
    if problem and wrong > _MOST_WRONG and not may_be_untrained:
        message = f"without noise, {name_of(function)} gets {wrong:.0%} of the bits wrong"
        checks.refuse(f"{message}: {problem}", "equalizer")
