"""OCDM."""

from typing import Any

import numpy as np

from sionna_afdm.core import checks, limits, register
from sionna_afdm.frame.waveforms.chirped import ChirpedWaveform


@register
class OCDM(ChirpedWaveform):
    """Orthogonal chirp division multiplexing: A is the discrete Fresnel transform.

    ``A(m, n) = exp(-jπ/4) exp(jπ (m - n + δ)² / N) / √N``, where δ is 0 for even N and 1/2 for odd
    N. For even N this is AFDM with ``c1 = c2 = -1 / (2N)``, up to a constant phase.
    """

    spreads = True  # Each chirp sweeps the whole band.

    def __init__(self, num_subcarriers: int) -> None:
        self.num_subcarriers = checks.bounded(
            "num_subcarriers", num_subcarriers, limits.SUBCARRIERS
        )

    def _turns(self, n: np.ndarray) -> tuple[Any, Any]:
        size, odd = self.num_subcarriers, self.num_subcarriers % 2
        return n * (n - odd) / (2 * size), (n + odd / 2) ** 2 / (2 * size) - 1 / 8
