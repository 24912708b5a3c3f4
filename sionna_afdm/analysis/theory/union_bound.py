"""The union bound on the BER of ML detection, and its slope."""

from collections.abc import Iterator

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm.analysis.theory.distances import Distances, path_responses
from sionna_afdm.analysis.theory.draws import noise_levels
from sionna_afdm.channel import RandomPaths, RayleighPaths
from sionna_afdm.channel.models.paths import Paths
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.coding.modulation.adapter import check_modulation
from sionna_afdm.coding.modulation.constellation import default_constellation
from sionna_afdm.core import checks
from sionna_afdm.frame import Frame
from sionna_afdm.frame.energy import energy_ratio
from sionna_afdm.receiver.equalization.alphabet import checked_modulation

_MOST_ERROR_VECTORS = 2**23
_TOO_MANY = (
    "there are {} error vectors, and the limit is 2^23. Use a smaller frame, or simulate the "
    "link. For BPSK and QAM, matched_filter_ber and mmse_ber enclose the ML's BER."
)
#: The limits of the table of all differences between two groups.
_MOST_GROUP_BITS, _MOST_DIFFERENCE_ENTRIES = 10, 2**24
_AT_ONCE = 2**14
_DEFAULT_WORK = 2**20


def _check_size(group_bits: int, group_size: int, count: int) -> None:
    """Refuse ``count`` groups that are too many or too large to list."""
    if group_bits * count > 23:
        raise ValueError(_TOO_MANY.format(f"over 2^{group_bits * count}"))
    if group_bits > _MOST_GROUP_BITS or 4**group_bits * group_size > _MOST_DIFFERENCE_ENTRIES:
        raise ValueError(
            f"a symbol or group has 2^{group_bits} values, too many to compare in pairs. Use fewer "
            "bits per symbol, or smaller groups."
        )


def _groups(
    frame: Frame, bits: int | None, modulation: Modulation | None
) -> tuple[np.ndarray, np.ndarray]:
    """The values of a group, ``[2^bits, size]``, and the indices of all groups, ``[groups, size]``.

    A point of a constellation is a group of one symbol.
    """
    count = checks.instance("frame", frame, Frame, "a Frame").num_data_symbols
    if modulation is None:
        bits = 2 if bits is None else bits
        _check_size(checks.bits_per_symbol(bits), 1, count)
        points = np.asarray(default_constellation(bits, None, "double")())
        return points[:, None], np.arange(count)[:, None]
    checked_modulation(modulation, frame, bits)
    size = check_modulation(modulation, tf.float64).group_size
    if count % size:
        raise ValueError(
            f"ML needs whole groups, but {size} does not divide the frame's {count} data symbols. "
            f"Use a frame with {count + -count % size} data symbols."
        )
    _check_size(modulation.bits_per_group, size, count // size)
    return np.asarray(modulation.all_groups(tf.float64)), modulation.group_positions(count)


class _ErrorVectors:
    """The distinct differences of two frames, and the bit errors of the pairs that give each."""

    def __init__(self, frame: Frame, bits: int | None, modulation: Modulation | None) -> None:
        groups, positions = _groups(frame, bits, modulation)
        self._num_groups = len(positions)
        self._order = np.argsort(positions.ravel())
        self.bits_per_frame = self._num_groups * (len(groups).bit_length() - 1)
        differences = (groups[:, None] - groups).reshape(-1, groups.shape[1])
        wrong = [(i ^ j).bit_count() for i in range(len(groups)) for j in range(len(groups))]
        # The sorted differences are symmetric about zero. So are the error vectors, and half of
        # them are enough.
        rounded = differences.round(9).view(float)
        _, first, which = np.unique(rounded, return_index=True, return_inverse=True, axis=0)
        self._values = differences[first]
        counts = np.bincount(which.ravel())
        self._share = counts / len(groups)
        self._wrong = np.bincount(which.ravel(), wrong) / counts
        if self._wrong[len(first) // 2]:
            raise ValueError(
                "the modulation sends the same symbols for different bits, so no receiver can "
                "tell those apart. Give each value of a group's bits its own symbols."
            )
        if len(first) ** self._num_groups > _MOST_ERROR_VECTORS:
            raise ValueError(_TOO_MANY.format(f"{len(first)}^{self._num_groups}"))
        self.count = len(first) ** self._num_groups // 2

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Chunks of vectors, and for each the mean bit errors that it adds to a sent frame."""
        for first in range(0, self.count, _AT_ONCE):
            numbers = np.arange(first, min(first + _AT_ONCE, self.count))
            digits = np.transpose(np.unravel_index(numbers, [len(self._values)] * self._num_groups))
            errors = self._values[digits].reshape(len(numbers), -1)[:, self._order]
            yield errors, 2 * self._share[digits].prod(1) * self._wrong[digits].sum(1)

    def draws(self, num_draws: int | None, most: int) -> int:
        """``num_draws``, or as many as take a few seconds."""
        return min(most, max(4, _DEFAULT_WORK // self.count)) if num_draws is None else num_draws


def ml_ber_bound(
    frame: Frame,
    model: Paths,
    ebno_db: ArrayLike,
    num_bits_per_symbol: int | None = None,
    *,
    exact: bool = False,
    use_tail: bool = True,
    num_draws: int | None = None,
    modulation: Modulation | None = None,
) -> np.ndarray:
    """The union bound on the BER of ML detection. At low SNR it can exceed 1.

    The bound sums over the distinct error vectors, which are the differences of two frames. There
    may be at most 2^23 of them, which allows N = 14 symbols for BPSK and N = 7 for QPSK.

    Args:
        frame: A frame without ``phases``. The receiver knows the channel.
        model: ``RayleighPaths``, of any powers and with any line of sight, or ``FixedPaths``.
        ebno_db: Eb/N0 in dB, of any shape. The result has the same shape.
        num_bits_per_symbol: The bits per symbol, by default 2. One bit is BPSK, and more are
            square QAM.
        exact: Integrate the Q-function, instead of approximating it by two exponentials as the
            letter does.
        use_tail: As in ``MLDetector``.
        num_draws: The number of Doppler draws to average. The default is 512, and fewer where
            there are over 4,000 error vectors. At high SNR, rare shifts that the draws miss can
            cause most errors, and the result is then too low.
        modulation: A ``Modulation``, such as ``IndexModulation``, in place of
            ``num_bits_per_symbol``. Its groups must fill the data symbols.
    """
    vectors = _ErrorVectors(frame, num_bits_per_symbol, modulation)
    levels = noise_levels(frame, ebno_db, vectors.bits_per_frame / frame.num_data_symbols)
    levels = levels * energy_ratio(frame, modulation)
    sums = []
    for responses in path_responses(frame, model, use_tail, vectors.draws(num_draws, 512)):
        total = np.zeros(len(levels))
        for errors, weights in vectors:
            distances = Distances(responses, model.moments(frame), errors)
            total += [weights @ distances.error_probability(no, exact) for no in levels]
        sums.append(total / vectors.bits_per_frame)
    return np.reshape(np.mean(sums, 0), np.shape(ebno_db))


def diversity_order(
    frame: Frame,
    model: Paths,
    num_bits_per_symbol: int | None = None,
    *,
    use_tail: bool = True,
    num_draws: int = 8,
    modulation: Modulation | None = None,
) -> int:
    """The diversity order of ML detection, which is the slope of its BER at high SNR.

    It is the smallest rank of the matrix Θ of ``unconditional_pep``, over all error vectors and
    ``num_draws`` draws of the Doppler shifts.

    The arguments are those of ``ml_ber_bound``.

    >>> frame = afdm.Frame(afdm.AFDM(6, max_doppler=1), guard_length=2)
    >>> afdm.theory.diversity_order(frame, afdm.RayleighPaths([0, 1, 2], max_doppler=1), 1)
    3
    """
    fading = "RayleighPaths or RandomPaths, as diversity needs fading"
    checks.instance("model", model, RayleighPaths | RandomPaths, fading)
    vectors = _ErrorVectors(frame, num_bits_per_symbol, modulation)
    return min(
        int((Distances(responses, model.moments(frame), errors).eigenvalues > 0).sum(1).min())
        for responses in path_responses(frame, model, use_tail, num_draws)
        for errors, _ in vectors
    )
