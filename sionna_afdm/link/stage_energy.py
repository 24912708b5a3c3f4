"""Measures the energy that a user's stages send, so that Eb/N0 can count it."""

import copy
import math

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import checks, trial_run, weights_of
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.transmitter import Transmitter

_SENDING = ("mapper", "inserter", "modulator", "guard")
#: This many symbols give the energy of any QAM to 0.02 dB.
_SYMBOLS = 2**14
#: The receivers assume unit gain. A fixed stage may scale its signal by this much.
_MOST_SCALE_DB = 0.1
#: A stage whose weights start at zero must still meet some noise.
_LEAST_GAIN = 1e-12


def trial_words(transmitter: Transmitter) -> tf.Tensor:
    """Random codewords, enough to measure a mean energy."""
    layout = transmitter.layout
    return random_bits(layout.words_for(_SYMBOLS), layout.n, transmitter.rdtype)


def _energy(x: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(tf.cast(kernels.abs2(x), tf.float64))


def _refuse_scale(subject: str, gain: float) -> None:
    if gain and abs(level := 10 * math.log10(gain)) > _MOST_SCALE_DB:
        checks.refuse(
            f"{subject} the sent energy by {level:+.1f} dB, but the receivers expect symbols of "
            f"unit mean energy. Divide the stage's output by {math.sqrt(gain):.4g}. Points of any "
            "energy can be given as a constellation or a Modulation.",
            "stages",
        )


class EnergyGain:
    """The energy that a transmitter sends, divided by what its built-in stages would send.

    Both send the same trial words. If the user's stages have weights, each call measures anew. So
    training gains nothing by sending more energy.
    """

    def __init__(self, transmitter: Transmitter) -> None:
        self._transmitter = transmitter
        given = {name: x for name, x in transmitter.scheme.stages.items() if name in _SENDING}
        self._has_weights = bool(weights_of(given))
        self._gain: tf.Tensor | None = None
        if not given:
            return
        bare = copy.copy(transmitter.scheme)
        bare.stages = {}
        usual = Transmitter(bare, precision=transmitter.precision)
        with trial_run():
            self._words = trial_words(transmitter)
        with trial_run():
            expected, _ = usual.modulate(self._words)
        self._usual_energy = _energy(expected)
        with trial_run():
            s, _ = transmitter.modulate(self._words)
            self._gain = self._gain_of(s)
            if "mapper" in given and not weights_of(given["mapper"]):
                symbols = (_energy(end.symbols(self._words)) for end in (transmitter, usual))
                _refuse_scale("the link's mapper changes", np.divide(*symbols))
        overlap = abs(np.vdot(s, expected)) ** 2
        is_only_scaled = overlap > 0.999 * _energy(s) * self._usual_energy
        if is_only_scaled and not self._has_weights:
            _refuse_scale("the link's stages scale", float(self._gain))

    def _gain_of(self, s: tf.Tensor) -> tf.Tensor:
        gain = tf.maximum(_energy(s) / self._usual_energy, _LEAST_GAIN)
        return tf.cast(gain, self._transmitter.rdtype)

    def __call__(self) -> tf.Tensor | None:
        """The gain, or ``None`` if the transmitter has only its built-in stages."""
        if not self._has_weights:
            return self._gain
        s, _ = self._transmitter.modulate(self._words)
        return self._gain_of(s)
