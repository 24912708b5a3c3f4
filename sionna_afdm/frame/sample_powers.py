"""The mean power of each sample of a frame."""

from typing import NamedTuple

import numpy as np

from sionna_afdm.frame.waveforms.transform import Transform

_TRIAL_SYMBOLS = 2**19


class SamplePowers(NamedTuple):
    """The powers that the data and the pilots send in each sample, as means over the antennas."""

    data: np.ndarray
    pilots: np.ndarray

    @classmethod
    def of(cls, transform: Transform, powers: np.ndarray, pilots: np.ndarray) -> "SamplePowers":
        """Those of the N samples, for data symbols of these ``powers [N]``, and ``pilots``."""

        def mean_powers(x: np.ndarray) -> np.ndarray:
            return np.mean(abs(transform.evaluate(x.reshape(-1, n), inverse=True)) ** 2, 0)

        n = len(powers)
        if np.ptp(powers):  # Random data show where the symbols' energy goes.
            shape = int(np.clip(_TRIAL_SYMBOLS // n, 4, 4096)), n
            powers = mean_powers(1j ** np.random.default_rng(0).integers(0, 4, shape) * powers**0.5)
        return cls(powers, mean_powers(pilots))
