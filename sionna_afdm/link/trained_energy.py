"""Keeps a trained front end from lowering the loss with energy that Eb/N0 does not count."""

import math

import keras
import numpy as np

from sionna_afdm.core import trial_run
from sionna_afdm.link.stage_energy import trial_words
from sionna_afdm.link.transmitter import Transmitter

_TOLERANCE_DB = 0.1


def front_end_gain_db(transmitter: Transmitter) -> float:
    """The energy after the front end over that before it, for a fixed set of random bits."""
    if not transmitter.front_end:
        return 0.0
    with trial_run():
        s, _ = transmitter.modulate(trial_words(transmitter))
        before, after = (float(np.sum(np.abs(x) ** 2)) for x in (s, transmitter.impair(s)))
    return 10 * math.log10(after / before) if before and after else 0.0


class EnergyCheck(keras.callbacks.Callback):
    """Refuses trained weights that raise the front end's gain, and restores the last that did not.

    Eb/N0 counts the energy that enters the front end. So its gain may be at most 1, or what it was
    before training.

    Args:
        untrained_db: ``front_end_gain_db`` before training.
        weights: The weights to restore.
    """

    def __init__(
        self, transmitter: Transmitter, untrained_db: float, weights: list[keras.Variable]
    ) -> None:
        super().__init__()
        self._transmitter, self._weights = transmitter, weights
        self._most_db = max(untrained_db, 0)
        self._fair_values = [weight.numpy() for weight in weights]

    def on_epoch_end(self, epoch: int, logs: dict[str, float] | None = None) -> None:
        """Keras's method."""
        self.check()

    def check(self) -> None:
        """Keep the present weights, or else restore the last fair ones and raise an error."""
        change_db = front_end_gain_db(self._transmitter) - self._most_db
        if change_db > _TOLERANCE_DB:
            for weight, value in zip(self._weights, self._fair_values, strict=True):
                weight.assign(value)
            raise ValueError(
                f"training has changed the sent energy by {change_db:+.2f} dB, which Eb/N0 does "
                "not count, so the weights were set back to their last fair values. Have the "
                "front end scale its output to the energy of its input."
            )
        self._fair_values = [weight.numpy() for weight in self._weights]
