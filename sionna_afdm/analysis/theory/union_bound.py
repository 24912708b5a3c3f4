"""The union bound on the BER of ML detection, and its slope."""

from collections.abc import Iterator

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm.analysis.theory.averages import average, checked_draws
from sionna_afdm.analysis.theory.distances import Distances
from sionna_afdm.analysis.theory.draws import noise_levels
from sionna_afdm.analysis.theory.echoes import Echoes, Geometry
from sionna_afdm.channel import RandomPaths, RayleighPaths
from sionna_afdm.channel.models import fading
from sionna_afdm.channel.models.paths import Paths
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.coding.modulation.adapter import check_modulation
from sionna_afdm.coding.modulation.constellation import default_constellation
from sionna_afdm.core import checks, limits
from sionna_afdm.core.given_normals import GivenNormals
from sionna_afdm.core.host.progress import with_progress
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
#: A survey of all error vectors takes this many pairs of a vector and a geometry, within limits.
_SURVEY_WORK, _SURVEYED_GEOMETRIES = 2**18, (4, 256)
_VECTORS_A_DRAW = 16
#: The largest relative standard error, and by how many standard errors the bound is raised.
_ERROR, _MARGIN = 0.05, 3
#: The draws that find all combinations of integer delays and shifts, and the limit of their work.
_GEOMETRY_DRAWS, _MOST_RANKS = 2**16, 2**26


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
    count = checks.instance("frame", frame, Frame, "a Frame, such as link.frame").num_data_symbols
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

    def take(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These vectors, and for each the mean bit errors that it adds to a sent frame."""
        digits = np.stack(np.unravel_index(numbers, [len(self._values)] * self._num_groups), -1)
        errors = self._values[digits].reshape(*numbers.shape, -1)[..., self._order]
        return errors, 2 * self._share[digits].prod(-1) * self._wrong[digits].sum(-1)


class _Union:
    """The terms of the union bound: one for each error vector and each geometry of the paths."""

    def __init__(self, frame: Frame, model: Paths, vectors: _ErrorVectors, use_tail: bool) -> None:
        self.echoes, self._vectors = Echoes.between_frames(frame, model, use_tail), vectors
        self._units = self.echoes.samples(np.eye(frame.num_data_symbols))[None]

    def _distances(self, geometry: Geometry, errors: np.ndarray) -> Distances:
        """For the vectors ``[draws or 1, K, data symbols]``."""
        responses = self.echoes(geometry, self._units)
        phi = errors @ responses.reshape(*responses.shape[:2], -1)
        return self.echoes.distances(phi.reshape(-1, *responses.shape[2:]))

    def all_terms(self, geometry: Geometry) -> Iterator[tuple[np.ndarray, np.ndarray, Distances]]:
        """In chunks: the numbers of some vectors, their bit errors, and their distances."""
        size = min(self.echoes.at_once(), _AT_ONCE)
        for first in with_progress(range(0, self._vectors.count, size), "summing error vectors"):
            numbers = np.arange(first, min(first + size, self._vectors.count))
            errors, weights = self._vectors.take(numbers)
            for draw in range(len(geometry.delays)):
                one = geometry.take(slice(draw, draw + 1))
                yield numbers, weights, self._distances(one, errors[None])

    def _importance(self, levels: np.ndarray) -> np.ndarray:
        """A probability for each vector, after its shares of the bound at low to high SNR."""
        count = int(np.clip(_SURVEY_WORK // self._vectors.count, *_SURVEYED_GEOMETRIES))
        surveyed = [np.inf, *np.geomspace(levels.min(), max(levels.max(), 0.1), 4)]
        shares = np.zeros([len(surveyed), self._vectors.count])
        for numbers, weights, distances in self.all_terms(self.echoes.geometry(count)):
            shares[:, numbers] += [weights * distances.laplace(0.25 / no) for no in surveyed]
        shares = np.sum(shares / np.maximum(shares.sum(1, keepdims=True), np.finfo(float).tiny), 0)
        return shares / shares.sum()

    def bit_errors(self, levels: np.ndarray, exact: bool, num_draws: int) -> np.ndarray:
        """The bound on the bit errors of a frame, at each noise variance."""
        if self.echoes.is_fixed:
            total = np.zeros(len(levels))
            for _, weights, distances in self.all_terms(self.echoes.geometry(1)):
                total += [weights @ distances.error_probability(no, exact) for no in levels]
            return total
        importance = self._importance(levels)
        edges = np.cumsum(importance)[:-1]

        def values(count: int, given: GivenNormals | None, levels: np.ndarray) -> np.ndarray:
            geometry = self.echoes.geometry(count, given)
            offsets = np.asarray(fading.uniform(given, [count, 1], 0, 1, tf.float64))
            places = (offsets + np.arange(_VECTORS_A_DRAW)) / _VECTORS_A_DRAW
            numbers = np.searchsorted(edges, places)
            errors, weights = self._vectors.take(numbers)
            distances = self._distances(geometry, errors)
            peps = [distances.error_probability(no, exact).reshape(count, -1) for no in levels]
            return np.mean(peps * (weights / importance[numbers]), -1)

        sampler = self.echoes.sampler(values, _VECTORS_A_DRAW, 1)._replace(error=_ERROR)
        mean, std = average(sampler, levels, num_draws)
        return mean + _MARGIN * std


def ml_ber_bound(
    frame: Frame,
    model: Paths,
    ebno_db: ArrayLike,
    num_bits_per_symbol: int | None = None,
    *,
    exact: bool = True,
    use_tail: bool = True,
    num_draws: int | None = None,
    modulation: Modulation | None = None,
) -> np.ndarray:
    """The union bound on the BER of ML detection. At low SNR it can exceed 1.

    The bound sums over the distinct error vectors, which are the differences of two frames. There
    may be at most 2^23 of them, which allows N = 14 symbols for BPSK and N = 7 for QPSK.

    For fixed delays and Doppler shifts, the result is right within 0.1%. Random ones are averaged
    by importance sampling, to a standard error of at most 5% at any depth. The result is then
    raised by three standard errors, so that it stays an upper bound.

    Args:
        frame: A frame without ``phases``. The receiver knows the channel.
        model: ``RayleighPaths``, of any powers and with any line of sight, or ``FixedPaths``.
        ebno_db: Eb/N0 in dB, of any shape. The result has the same shape.
        num_bits_per_symbol: The bits per symbol, by default 2. One bit is BPSK, and more are
            square QAM.
        exact: With ``False``, approximate the Q-function by two exponentials, as the letter does.
        use_tail: As in ``MLDetector``.
        num_draws: The number of draws of the delays and Doppler shifts to begin with, by default
            2,048.
        modulation: A ``Modulation``, such as ``IndexModulation``, in place of
            ``num_bits_per_symbol``. Its groups must fill the data symbols.
    """
    vectors = _ErrorVectors(frame, num_bits_per_symbol, modulation)
    levels = noise_levels(frame, ebno_db, vectors.bits_per_frame / frame.num_data_symbols)
    levels = levels * energy_ratio(frame, modulation)
    count = checked_draws(2048 if num_draws is None else num_draws)
    union = _Union(frame, model, vectors, use_tail)
    errors = union.bit_errors(levels, checks.flag("exact", exact), count)
    return np.reshape(errors / vectors.bits_per_frame, np.shape(ebno_db))


def _each_combination(echoes: Echoes, num_vectors: int) -> Geometry:
    """One draw for each combination of those delays and shifts that take few values."""
    drawn = echoes.geometry(1 if echoes.is_fixed else _GEOMETRY_DRAWS)
    columns = np.hstack(drawn).T
    discrete = [x for x in columns if len(np.unique(x)) ** 2 <= len(x)]
    keys = np.transpose([np.zeros(len(drawn.delays)), *discrete])
    _, rows, counts = np.unique(keys, return_index=True, return_counts=True, axis=0)
    # If a combination came only once, then others have probably not come at all.
    if not echoes.is_fixed and (counts.min() == 1 or len(rows) * num_vectors > _MOST_RANKS):
        raise checks.ArgumentError(
            f"the model has {len(rows):,} or more combinations of integer delays and shifts, too "
            f"many to try with {num_vectors:,} error vectors. Use fewer paths or a smaller frame. "
            "Or give num_draws, for an upper limit of the order from that many draws.",
            "num_draws",
        )
    return drawn.take(rows)


def diversity_order(
    frame: Frame,
    model: Paths,
    num_bits_per_symbol: int | None = None,
    *,
    use_tail: bool = True,
    num_draws: int | None = None,
    modulation: Modulation | None = None,
) -> int:
    """The diversity order of ML detection.

    It is the smallest rank of the matrix Θ of ``unconditional_pep``, over all error vectors and
    all combinations of integer delays and Doppler shifts. With ``num_draws``, only that many
    random combinations are tried, and the result is an upper limit.

    For fixed or integer shifts, the order is the slope of the BER at high SNR. Random fractional
    shifts can come close to a combination of lower rank, which flattens the mean BER.
    ``ml_ber_bound`` has that slope, and explains the other arguments.

    >>> frame = afdm.Frame(afdm.AFDM(6, max_doppler=1), guard_length=2)
    >>> afdm.theory.diversity_order(frame, afdm.RayleighPaths([0, 1, 2], max_doppler=1), 1)
    3
    """
    kinds = "RayleighPaths or RandomPaths, as diversity needs fading"
    checks.instance("model", model, RayleighPaths | RandomPaths, kinds)
    vectors = _ErrorVectors(frame, num_bits_per_symbol, modulation)
    union = _Union(frame, model, vectors, use_tail)
    if num_draws is None:
        geometry = _each_combination(union.echoes, vectors.count)
    else:
        count = checks.bounded("num_draws", num_draws, limits.DRAWS)
        geometry = union.echoes.geometry(1 if union.echoes.is_fixed else count)
    terms = union.all_terms(geometry)
    return min(int(np.sum(distances.eigenvalues > 0, 0).min()) for _, _, distances in terms)
