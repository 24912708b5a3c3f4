"""The contract of a waveform."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Part, checks, guarded, register
from sionna_afdm.core.contracts import check_callable


class Waveform(Part, abc.ABC):
    """The base of all waveforms: a unitary N × N matrix A, which sends symbols x as ``s = Aᴴ x``.

    A subclass defines ``num_subcarriers``, ``modulate`` and ``demodulate``, in TensorFlow or NumPy.
    A ``Frame`` checks once that they are unitary. Everything else is optional.

    Attributes:
        num_subcarriers: N, the number of symbols in a frame.
    """

    num_subcarriers: int
    #: Whether the transform is known to be unitary in both precisions, so the check is skipped.
    is_unitary = False
    shortcuts: ClassVar = {
        "is_unitary": ("modulate", "demodulate", "chirp_form"),
        "block_form": ("modulate", "demodulate"),
    }

    @staticmethod
    def from_functions(
        num_subcarriers: int, modulate: Callable[..., Any], demodulate: Callable[..., Any]
    ) -> "Waveform":
        """Build a waveform whose ``modulate`` and ``demodulate`` are the given functions."""
        return FunctionWaveform(num_subcarriers, modulate, demodulate)

    @abc.abstractmethod
    def modulate(self, x: tf.Tensor) -> Any:
        """``Aᴴ x``: complex samples ``[B, N]`` for complex symbols ``[B, N]``."""

    @abc.abstractmethod
    def demodulate(self, s: tf.Tensor) -> Any:
        """``A s``: the inverse of ``modulate``."""

    def prefix_phasors(self, n: np.ndarray) -> Any:
        """``s[n] / s[N + n]`` for the negative times ``n`` of the prefix ``"cpp"``.

        The default is 1, a plain cyclic prefix.
        """
        return np.ones(len(n), complex)

    def pilot_layout(self, pilots: Any, num_tx_ant: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """For an ``EmbeddedPilots``: the indices of the pilots, and of all reserved symbols.

        With several antennas, the pilot indices have one row per antenna.
        """
        raise checks.ArgumentError(
            f"{type(self).__name__} has no pilot layout. Use AFDM, OTFS or OFDM, give it a method "
            "pilot_layout, or leave out the pilots.",
            "pilots",
        )

    # The methods below are optional. They make a waveform faster, or tell what it can separate.

    def chirp_form(self, dtype: tf.DType) -> kernels.Basis | None:
        """The matrix A as an FFT between two chirps, for the fused kernels, or else ``None``."""
        return None

    def block_form(self) -> "tuple[Waveform, int] | None":
        """The waveform of each segment and the number of segments, if A treats them all alike."""
        return None

    @property
    def spreads(self) -> bool | None:
        """Whether all symbols see nearly the same SINR. With ``None``, the frame measures this."""
        return None

    @property
    def keeps_frequencies(self) -> bool:
        """Whether symbol i stays on frequency i, as in OFDM."""
        return False

    def with_doppler_margin(self) -> "Waveform":
        """The waveform with more room between the echoes of a pilot, or itself if that is fixed."""
        return self

    def path_overlap(self, delay_spread: int, doppler_spread: float) -> str | None:
        """The reason why the waveform cannot separate paths with these spreads, or ``None``."""
        return None

    def pilot_overlap(self, max_doppler: float) -> str | None:
        """The reason why the pilots' echoes overlap at fractional Doppler shifts, or ``None``."""
        return None


@register
class FunctionWaveform(Waveform):
    """What ``Waveform.from_functions`` returns."""

    def __init__(self, num_subcarriers: int, to_samples: Any, to_symbols: Any) -> None:
        self.num_subcarriers = num_subcarriers
        self.to_samples = check_callable("modulate", to_samples, "lambda x: x")
        self.to_symbols = check_callable("demodulate", to_symbols, "lambda s: s")
        self._modulate, self._demodulate = guarded(to_samples), guarded(to_symbols)

    def modulate(self, x: tf.Tensor) -> Any:
        """``Aᴴ x``."""
        return self._modulate(x)

    def demodulate(self, s: tf.Tensor) -> Any:
        """``A s``."""
        return self._demodulate(s)
