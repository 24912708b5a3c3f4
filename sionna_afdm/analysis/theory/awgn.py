"""The BER of Gray-coded constellations in Gaussian noise."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfc

from sionna_afdm.core import checks


def _terms(bits: int, modulation: str) -> list[tuple[float, float]]:
    """Pairs (a, b) with ``BER = Σ a erfc(√(b SNR))``, the nearest neighbours first."""
    if bits == 1:
        return [(0.5, 1.0)]
    if modulation == "psk":
        angles = (2 * np.arange(2**bits // 4) + 1) * math.pi / 2**bits
        return [(1 / bits, math.sin(angle) ** 2) for angle in angles]
    if bits % 2:
        raise ValueError(f"square QAM needs an even number of bits, not {bits}. Use 'psk'.")
    # From each level of one axis, crossing one more threshold changes the number of wrong bits.
    side = 2 ** (bits // 2)
    gray = [level ^ (level >> 1) for level in range(side)]
    terms = []
    for step in range(1, side):
        change = sum(
            (gray[i] ^ gray[i + step]).bit_count() - (gray[i] ^ gray[i + step - 1]).bit_count()
            for i in range(side - step)
        )
        terms.append((2 * change / (side * bits), 1.5 * (2 * step - 1) ** 2 / (side**2 - 1)))
    return [(a, b) for a, b in terms if a]


def awgn_ber(
    snr: ArrayLike,
    num_bits_per_symbol: int,
    *,
    modulation: str = "qam",
    nearest_neighbors: bool = False,
) -> np.ndarray:
    """The BER of a Gray-coded constellation in additive white Gaussian noise.

    It is exact for BPSK and square QAM, and close for PSK of 8 or more points.

    Args:
        snr: The SNR per symbol, Es/N0, as a linear ratio. It may have any shape.
        num_bits_per_symbol: The bits per symbol. One bit is BPSK.
        modulation: ``"qam"`` or ``"psk"``.
        nearest_neighbors: Keep only the first term, the letter's ``a_M erfc(√(b_M SNR))``.

    >>> float(afdm.theory.awgn_ber(10.0, 2).round(6))
    0.000783
    """
    bits = checks.bits_per_symbol(num_bits_per_symbol)
    terms = _terms(bits, checks.choice("modulation", modulation, ("qam", "psk")))
    snr = np.asarray(snr, float)
    if not np.all(snr >= 0):
        raise ValueError("snr must be a linear ratio >= 0. From dB, use 10 ** (snr_db / 10).")
    kept = terms[:1] if nearest_neighbors else terms
    return np.asarray(sum(a * erfc(np.sqrt(b * snr)) for a, b in kept))
