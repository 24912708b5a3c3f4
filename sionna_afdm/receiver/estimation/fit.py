"""What both fits of the channel share: the Doppler basis, the received rows, and the result."""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.core import pad_last_axis
from sionna_afdm.frame import Frame

#: The share of a tap's power that the basis may miss. It is counted in the error variance.
_MOST_MISSED = 1e-5
#: A long guard needs many sinusoids at many samples, which would take gigabytes all at once.
_VALUES_AT_ONCE = 2**22
#: For each Doppler spectrum, the Gaussian quadrature that has it as its weight function.
SPECTRA = {"jakes": np.polynomial.chebyshev.chebgauss, "flat": np.polynomial.legendre.leggauss}


def doppler_basis(
    frame: Frame, times: np.ndarray, rows: np.ndarray, max_doppler: float, spectrum: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return D basis functions ``u [T, D]`` for a tap, and the power ``[T]`` that they miss.

    A tap of unit power is modelled as ``u c``, with coefficients ``c ~ CN(0, I)``. The functions
    are the Karhunen-Loève functions, over ``rows``, of the Doppler ``spectrum``, continued over the
    whole frame. For a flat spectrum they are the discrete prolate spheroidal sequences. ``times``
    holds the time of each of the T samples.
    """
    cycles = max_doppler * frame.num_samples / frame.num_subcarriers
    nodes, weights = SPECTRA[spectrum](16 + math.ceil(2 * np.pi * cycles))
    weights = weights / weights.sum()
    time = times - (times[rows[0]] + times[rows[-1]]) / 2

    def waves(instants: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * np.outer(instants, nodes * max_doppler / frame.num_subcarriers)
        return np.hstack([np.cos(angles), np.sin(angles)]) * np.sqrt(np.tile(weights, 2))

    _, singular, directions = np.linalg.svd(waves(time[rows]), full_matrices=False)
    missed = 1 - np.cumsum(singular**2) / (singular**2).sum()
    kept = directions[: 1 + int(np.argmax(missed <= _MOST_MISSED))].T
    chunks = np.array_split(time, math.ceil(len(time) * len(nodes) / _VALUES_AT_ONCE))
    basis = np.vstack([waves(chunk) @ kept for chunk in chunks])
    return basis, np.maximum(1 - (basis**2).sum(1), 0)


class Rows:
    """The samples of each segment after any prefix, including the echoes in any zero padding.

    Attributes:
        indices: The indices of these samples among the frame's T samples.
        tail: How many of these samples per segment lie in the padding.
        is_tail: For each of these samples, whether it lies in the padding.
    """

    def __init__(self, frame: Frame, num_taps: int) -> None:
        self._frame, self.indices = frame, frame.rows(num_taps)
        length = len(self.indices) // frame.num_blocks
        self.tail = length - frame.block_size
        self.is_tail = np.arange(len(self.indices)) % length >= frame.block_size

    def of(self, r: tf.Tensor) -> tf.Tensor:
        """The rows of ``r [..., T]``."""
        frame = self._frame
        return frame.on_blocks(
            lambda x: x[..., frame.prefix_length : frame.num_active + self.tail], r
        )

    def restore(self, y: tf.Tensor) -> tf.Tensor:
        """``[..., T]``, with the rows ``y`` in their places and zeros between them."""
        frame = self._frame
        after = frame.block.num_samples - frame.num_active - self.tail
        return frame.on_blocks(lambda x: pad_last_axis(x, frame.prefix_length, after), y)


class PilotNoise(NamedTuple):
    """What disturbs the pilots while the data are unknown, for each receive antenna of each frame.

    Attributes:
        noise: The noise variance.
        power: The channel's power, which scales the interference from the data.
    """

    noise: tf.Tensor
    power: tf.Tensor


class Estimate(NamedTuple):
    """A channel estimate, with one row for each receive antenna of each frame.

    Attributes:
        coefficients: The taps' coefficients, ordered by delay, transmit antenna and basis function.
        err_var: The error variance of the taps at each of the T samples.
        powers: The power of each tap, ordered by delay and transmit antenna.
    """

    coefficients: tf.Tensor
    err_var: tf.Tensor
    powers: tf.Tensor
