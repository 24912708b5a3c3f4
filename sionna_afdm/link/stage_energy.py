"""Measures the energy that a user's stages and front ends send, so that Eb/N0 can count it."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import checks, trial_run, weights_of
from sionna_afdm.core.inspection.members import generators_of
from sionna_afdm.core.randomness import stream_of
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.scheme import Stage
from sionna_afdm.link.transmitter import Transmitter

_SENDING = ("mapper", "inserter", "modulator", "guard")
#: This many symbols give the energy of any QAM to 0.02 dB.
_SYMBOLS = 2**14
#: The receivers assume unit gain. A fixed stage may scale its signal by this much.
_MOST_SCALE_DB = 0.1
#: A stage whose weights start at zero must still meet some noise.
_LEAST_GAIN = 1e-12
#: A gain this close to 1 may come from the choice of the trial words.
_LEAST_CHANGE = 5e-3
Result = TypeVar("Result")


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


def without_stages(
    transmitter: Transmitter, names: Sequence[str], front_end: Sequence[Stage] | None = None
) -> Transmitter:
    """The transmitter with built-in stages under these ``names``, and with another front end."""
    scheme = copy.copy(transmitter.scheme)
    scheme.stages = {name: x for name, x in scheme.stages.items() if name not in names}
    options = {"num_devices": transmitter.num_devices, "precision": transmitter.precision}
    return Transmitter(scheme, tx_front_end=front_end, **options)


class EnergyGain:
    """The energy that Eb/N0 counts, divided by what the built-in stages would send.

    It counts the energy that enters the front end, or that which leaves it if that is more. If
    these parts have weights, each call measures anew. So training gains nothing by sending more.
    """

    def __init__(self, transmitter: Transmitter) -> None:
        self._transmitter = transmitter
        given = {name: x for name, x in transmitter.scheme.stages.items() if name in _SENDING}
        self._has_weights = bool(weights_of([given, transmitter.front_end]))
        self._gain: tf.Tensor | None = None
        if not given and not transmitter.front_end:
            return
        self._generators = generators_of(transmitter)
        with trial_run(self._generators):
            self._words = trial_words(transmitter)
            usual = without_stages(transmitter, _SENDING)
            expected, _ = self._seeded(usual.modulate)
            self._usual_energy = _energy(expected)
            gain = self._seeded(self._measure)
            self._gain = gain if abs(float(gain) - 1) > _LEAST_CHANGE else None
            self._check_scale(given, usual, expected)

    def _check_scale(
        self, given: dict[str, Stage], usual: Transmitter, expected: tf.Tensor
    ) -> None:
        """Refuse fixed stages that give the symbols or the samples another scale."""
        if "mapper" in given and not weights_of(given["mapper"]):
            sent, nominal = (_energy(self._seeded(x.symbols)) for x in (self._transmitter, usual))
            _refuse_scale("the link's mapper changes", float(sent / nominal))
        if given and not weights_of(given):
            s, _ = self._seeded(self._transmitter.modulate)
            if abs(np.vdot(s, expected)) ** 2 > 0.999 * _energy(s) * self._usual_energy:
                _refuse_scale("the link's stages scale", float(_energy(s) / self._usual_energy))

    def _seeded(self, send: Callable[[tf.Tensor], Result]) -> Result:
        """``send`` on the trial words, with the same random numbers each time."""
        with stream_of(tf.zeros([3], tf.int64), self._generators):
            return send(self._words)

    def _measure(self, words: tf.Tensor) -> tf.Tensor:
        entering, leaving = map(_energy, self._transmitter.rehearse(words))
        # The margin keeps the gradient defined at a gain of 1, where training usually starts.
        energy = tf.maximum(entering, leaving / (1 + _LEAST_CHANGE))
        gain = tf.maximum(energy / self._usual_energy, _LEAST_GAIN)
        return tf.cast(gain, self._transmitter.rdtype)

    def __call__(self) -> tf.Tensor | None:
        """The gain, or ``None`` if it is 1."""
        return self._seeded(self._measure) if self._has_weights else self._gain
