"""The mean power of each sample of a frame."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from sionna_afdm.frame.frame import Frame

_TRIAL_SYMBOLS = 2**19


def _with_guard(frame: "Frame", powers: np.ndarray) -> np.ndarray:
    by_block, length = powers.reshape(frame.num_blocks, -1), frame.guard_length
    if frame.guard == "zp":
        return np.pad(by_block, [(0, 0), (0, length)]).ravel()
    return np.pad(by_block, [(0, 0), (length, 0)], "wrap").ravel()


def _mean_powers(frame: "Frame", x: np.ndarray) -> np.ndarray:
    return np.mean(abs(frame.transform.evaluate(x, inverse=True)) ** 2, 0)


class SamplePowers(NamedTuple):
    """The powers ``[T]`` that the data and the pilots send, as means over the antennas."""

    data: np.ndarray
    pilots: np.ndarray

    @classmethod
    def of(cls, frame: "Frame") -> "SamplePowers":
        """Where some symbols are reserved, random data show the powers."""
        n = frame.num_subcarriers
        data = np.ones(n)
        if frame.has_reserved_symbols:
            shape = int(np.clip(_TRIAL_SYMBOLS // n, 4, 4096)), n
            x = 1j ** np.random.default_rng(0).integers(0, 4, shape)
            data = _mean_powers(frame, x * frame.data_mask)
        pilots = _mean_powers(frame, frame.pilot_symbols.reshape(-1, n))
        return cls(_with_guard(frame, frame.data_power * data), _with_guard(frame, pilots))
