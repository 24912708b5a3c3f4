"""The local slope of an error rate's curve."""

from typing import NamedTuple

import numpy as np


class Diversity(NamedTuple):
    """The decades by which a rate falls over 10 dB, with the ends of the 95% interval.

    Each field has one entry per pair of neighbouring points. ``ebno_db`` is the middle of the pair.
    """

    ebno_db: np.ndarray
    order: np.ndarray
    low: np.ndarray
    high: np.ndarray


def diversity_of(
    ebno_db: np.ndarray, rate: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Diversity:
    """The slopes between sorted, independent points with errors. Margins add in quadrature."""
    below, above = np.log10(rate / low), np.log10(high / rate)
    fall = -np.diff(np.log10(rate))
    least = fall - np.hypot(below[:-1], above[1:])
    most = fall + np.hypot(above[:-1], below[1:])
    middle = (ebno_db[:-1] + ebno_db[1:]) / 2
    decades = np.diff(ebno_db) / 10
    return Diversity(middle, fall / decades, least / decades, most / decades)
