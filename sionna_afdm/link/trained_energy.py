"""Keeps training from lowering the loss with energy that Eb/N0 does not count."""

import math

import keras
import numpy as np

from sionna_afdm.core import trial_run
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.transmitter import Transmitter

#: With this many symbols, the measured energy of any constellation is well within the tolerance.
_SYMBOLS, _TOLERANCE_DB = 2**15, 0.1


def energies_db(transmitter: Transmitter) -> tuple[float, float]:
    """The energy before and after the front end, in dB, for a fixed set of random bits."""
    layout, front_end = transmitter.layout, transmitter.chain()
    with trial_run():
        words = random_bits(layout.words_for(_SYMBOLS), layout.n, transmitter.rdtype)
        shaped, _ = transmitter.modulate(words)
        sent = shaped if front_end is None else front_end(shaped)
    before, after = (float(np.sum(np.abs(s) ** 2)) for s in (shaped, sent))
    return 10 * math.log10(before or 1e-300), 10 * math.log10(after or 1e-300)


class EnergyCheck(keras.callbacks.Callback):
    """Refuses trained weights that change the sent energy, and restores the last that did not.

    Eb/N0 counts the energy that enters the front end. So training must keep that energy, and the
    front end must send no more than that, or than it sent before training.

    Args:
        untrained_db: ``energies_db`` of the transmitter before training.
        weights: The weights to restore.
    """

    def __init__(
        self,
        transmitter: Transmitter,
        untrained_db: tuple[float, float],
        weights: list[keras.Variable],
    ) -> None:
        super().__init__()
        self._transmitter, self._untrained_db, self._weights = transmitter, untrained_db, weights
        self._fair_values = [weight.numpy() for weight in weights]

    def on_epoch_end(self, epoch: int, logs: dict[str, float] | None = None) -> None:
        """Keras's method."""
        self.check()

    def check(self) -> None:
        """Keep the present weights, or else restore the last fair ones and raise an error."""
        shaped_db, sent_db = energies_db(self._transmitter)
        change_db = shaped_db - self._untrained_db[0]
        if abs(change_db) <= _TOLERANCE_DB:
            change_db = max(sent_db - max(self._untrained_db), 0)
        if abs(change_db) > _TOLERANCE_DB:
            for weight, value in zip(self._weights, self._fair_values, strict=True):
                weight.assign(value)
            raise ValueError(
                f"training has changed the sent energy by {change_db:+.2f} dB, which Eb/N0 does "
                "not count, so the weights were set back to their last fair values. Have the "
                "trained part scale its output to the energy of its input."
            )
        self._fair_values = [weight.numpy() for weight in self._weights]
