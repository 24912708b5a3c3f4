"""The union bound on the BER of ML detection, and its slope."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sionna_afdm.channel import RandomPaths, RayleighPaths
from sionna_afdm.core import checks
from sionna_afdm.frame import Frame
from sionna_afdm.modulation.constellation import default_constellation
from sionna_afdm.theory.distances import Distances, path_responses
from sionna_afdm.theory.draws import noise_levels

_MOST_ERROR_VECTORS = 2**23
_TOO_MANY = (
    "there are {} error vectors, and the limit is 2^23. Use a smaller frame, or "
    "matched_filter_ber and mmse_ber, which enclose the ML's BER."
)
_AT_ONCE = 2**14
_DEFAULT_WORK = 2**20


class _ErrorVectors:
    """The distinct differences of two frames, each with the bit errors of all pairs behind it."""

    def __init__(self, frame: Frame, bits: int) -> None:
        points = np.asarray(default_constellation(bits, None, "double")())
        if bits * frame.num_data_symbols > 23 or bits > 10:
            raise ValueError(_TOO_MANY.format(f"over 2^{bits * frame.num_data_symbols}"))
        pairs = [(i, j) for i in range(len(points)) for j in range(len(points))]
        differences = np.array([points[i] - points[j] for i, j in pairs])
        # Sorted, the differences mirror around zero. So do the vectors, and half of them suffice.
        _, first, which = np.unique(differences.round(9), return_index=True, return_inverse=True)
        self._values, counts = differences[first], np.bincount(which)
        self._share = counts / len(points)
        self._wrong = np.bincount(which, [(i ^ j).bit_count() for i, j in pairs]) / counts
        self._length = frame.num_data_symbols
        if len(first) ** self._length > _MOST_ERROR_VECTORS:
            raise ValueError(_TOO_MANY.format(f"{len(first)}^{self._length}"))
        self.count = len(first) ** self._length // 2

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Chunks of vectors, and for each the mean bit errors that it adds to a sent frame."""
        for first in range(0, self.count, _AT_ONCE):
            numbers = np.arange(first, min(first + _AT_ONCE, self.count))
            digits = np.transpose(np.unravel_index(numbers, [len(self._values)] * self._length))
            yield self._values[digits], 2 * self._share[digits].prod(1) * self._wrong[digits].sum(1)

    def draws(self, num_draws: int | None, most: int) -> int:
        """``num_draws``, or as many as take a few seconds."""
        return min(most, max(4, _DEFAULT_WORK // self.count)) if num_draws is None else num_draws


def ml_ber_bound(
    frame: Frame,
    model: Any,
    ebno_db: Any,
    num_bits_per_symbol: int = 2,
    *,
    exact: bool = False,
    use_tail: bool = True,
    num_draws: int | None = None,
) -> np.ndarray:
    """The union bound on the BER of ML detection. At low SNR it can exceed 1.

    It sums over distinct error vectors, at most 2^23 of them: N = 14 for BPSK, and 7 for QPSK.

    Args:
        frame: The frame.
        model: ``RayleighPaths``, of any powers and with any line of sight, or ``FixedPaths``.
        ebno_db: Of any shape, which the result takes.
        num_bits_per_symbol: One bit is BPSK, and more are square QAM.
        exact: Integrate the Q-function, instead of using the letter's two exponentials.
        use_tail: As in ``MLDetector``.
        num_draws: The number of Doppler draws to average. The default is 512, and fewer where
            there are over 4,000 error vectors.
    """
    levels = noise_levels(frame, ebno_db, num_bits_per_symbol)
    vectors, sums = _ErrorVectors(frame, num_bits_per_symbol), []
    for responses in path_responses(frame, model, use_tail, vectors.draws(num_draws, 512)):
        total = np.zeros(len(levels))
        for errors, weights in vectors:
            distances = Distances(responses, model.moments(frame), errors)
            total += [weights @ distances.error_probability(no, exact) for no in levels]
        sums.append(total / (frame.num_data_symbols * num_bits_per_symbol))
    return np.reshape(np.mean(sums, 0), np.shape(ebno_db))


def diversity_order(
    frame: Frame,
    model: Any,
    num_bits_per_symbol: int = 2,
    *,
    use_tail: bool = True,
    num_draws: int = 8,
) -> int:
    """The least rank of Θ over all error vectors and some Doppler draws: the slope of ML's BER.

    >>> frame = afdm.Frame(afdm.AFDM(6, max_doppler=1), guard_length=2)
    >>> afdm.theory.diversity_order(frame, afdm.RayleighPaths([0, 1, 2], max_doppler=1), 1)
    3
    """
    checks.instance(
        "model",
        model,
        RayleighPaths | RandomPaths,
        "RayleighPaths or RandomPaths, as diversity needs fading",
    )
    vectors = _ErrorVectors(frame, num_bits_per_symbol)
    return min(
        int((Distances(responses, model.moments(frame), errors).eigenvalues > 0).sum(1).min())
        for responses in path_responses(frame, model, use_tail, num_draws)
        for errors, _ in vectors
    )
