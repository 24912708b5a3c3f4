"""The BER of Gray-coded constellations in Gaussian noise."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfc, owens_t

from sionna_afdm.core import checks

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


class Term(NamedTuple):
    """A term of an error rate in Craig's form: ``a (2/π) ∫ exp(-b SNR / sin²θ) dθ``.

    The integral runs from 0 to ``end``. Up to π/2, the term is ``a erfc(√(b SNR))``.
    """

    a: float
    b: float
    end: float = math.pi / 2

    def at(self, snr: np.ndarray) -> np.ndarray:
        """The term at these SNRs."""
        value = erfc(np.sqrt(self.b * snr))
        if self.end != math.pi / 2:
            value = value + 4 * owens_t(np.sqrt(2 * self.b * snr), -1 / math.tan(self.end))
        return self.a * value

    def mean(self, laplace: Callable[[float], np.ndarray]) -> np.ndarray:
        """The term's mean over a random SNR, for which ``laplace(s)`` is ``E exp(-s SNR)``."""
        rates = self.b / np.sin((_NODES + 1) * self.end / 2) ** 2
        return self.a * self.end / math.pi * (_WEIGHTS @ np.array([laplace(s) for s in rates]))


def _psk_terms(bits: int) -> list[Term]:
    """Each boundary that the phase crosses changes the mean number of wrong bits."""
    points = np.arange(2**bits)
    gray = points ^ (points >> 1)
    counts = np.array([label.bit_count() for label in range(2**bits)])
    wrong = [counts[gray ^ np.roll(gray, step)].mean() for step in range(2**bits // 2 + 1)]
    angles = (2 * np.arange(2**bits // 2) + 1) * math.pi / 2**bits
    return [
        Term(change / (2 * bits), math.sin(angle) ** 2, math.pi - angle)
        for change, angle in zip(np.diff(wrong), angles, strict=True)
    ]


def _qam_terms(bits: int) -> list[Term]:
    """From each level of one axis, crossing one more threshold changes the number of wrong bits."""
    if bits % 2:
        raise ValueError(f"square QAM needs an even number of bits, not {bits}. Use 'psk'.")
    side = 2 ** (bits // 2)
    gray = [level ^ (level >> 1) for level in range(side)]
    terms = []
    for step in range(1, side):
        change = sum(
            (gray[i] ^ gray[i + step]).bit_count() - (gray[i] ^ gray[i + step - 1]).bit_count()
            for i in range(side - step)
        )
        terms.append(Term(2 * change / (side * bits), 1.5 * (2 * step - 1) ** 2 / (side**2 - 1)))
    return terms


@functools.cache
def _terms(bits: int, is_psk: bool, nearest_neighbors: bool) -> tuple[Term, ...]:
    if bits == 1:
        return (Term(0.5, 1.0),)
    if is_psk and nearest_neighbors:
        return (Term(1 / bits, math.sin(math.pi / 2**bits) ** 2),)
    terms = _psk_terms(bits) if is_psk and bits > 2 else _qam_terms(bits)
    return tuple(term for term in terms[: 1 if nearest_neighbors else None] if term.a)


def ber_terms(bits: int, modulation: str, nearest_neighbors: bool = False) -> tuple[Term, ...]:
    """The terms whose sum is the BER. The arguments are those of ``awgn_ber``."""
    is_psk = checks.choice("modulation", modulation, ("qam", "psk")) == "psk"
    is_nearest = checks.flag("nearest_neighbors", nearest_neighbors)
    return _terms(checks.bits_per_symbol(bits), is_psk, is_nearest)


def awgn_ber(
    snr: ArrayLike,
    num_bits_per_symbol: int,
    *,
    modulation: str = "qam",
    nearest_neighbors: bool = False,
) -> np.ndarray:
    """The exact BER of Gray-coded PSK or square QAM in additive white Gaussian noise.

    The receiver decides for the nearest point.

    Args:
        snr: The SNR per symbol, Es/N0, as a linear ratio. It may have any shape.
        num_bits_per_symbol: The bits per symbol. One bit is BPSK.
        modulation: ``"qam"`` or ``"psk"``.
        nearest_neighbors: Give the letter's approximation ``a_M erfc(√(b_M SNR))`` instead.

    >>> float(afdm.theory.awgn_ber(10.0, 2).round(6))
    0.000783
    """
    terms = ber_terms(num_bits_per_symbol, modulation, nearest_neighbors)
    ratios = np.asarray(snr)
    if ratios.dtype.kind not in "iuf":
        raise TypeError(f"snr must hold real numbers, but it is {snr!r}.")
    if not np.all(ratios >= 0):
        raise ValueError("snr must be a linear ratio >= 0. From dB, use 10 ** (snr_db / 10).")
    return np.asarray(sum(term.at(ratios.astype(float)) for term in terms))
