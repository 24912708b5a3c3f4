"""Waveforms. Each is a unitary matrix A: symbols x are sent as s = Aᴴ x."""

import functools
import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import checks
from sionna_afdm.core.description import Description
from sionna_afdm.core.saving import register


def _phasors(turns: np.ndarray | tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """``exp(j 2π turns)`` in double precision, as a chirp runs through thousands of turns."""
    if isinstance(turns, np.ndarray):
        return tf.constant(np.exp(2j * np.pi * (turns % 1)).astype(dtype.as_numpy_dtype))
    return tf.cast(kernels.phasor(turns), dtype)


class Waveform(Description):
    """The base of all waveforms.

    Attributes:
        num_subcarriers: N, the number of symbols in a frame.
    """

    num_subcarriers: int

    @property
    def _stride(self) -> int:
        return 1

    @property
    def _spreads(self) -> bool:
        """Whether each symbol sees the whole band, so that all have nearly the same SINR."""
        return True

    @property
    def _is_ofdm(self) -> bool:
        """Whether symbol i stays on frequency i."""
        return False

    def _turns(self, n: np.ndarray) -> tuple[Any, Any]:
        """The phases, in turns, that A applies before and after its Fourier transform."""
        return 0 * n, 0 * n

    def _prefix_turns(self, n: np.ndarray) -> Any:
        """The phase of s[n] / s[N + n] for n < 0 that continues every subcarrier smoothly."""
        return 0 * n

    @functools.cached_property
    def _eager_bases(self) -> dict[tf.DType, kernels.Basis]:
        """Only bases without weights, which never change."""
        return {}

    def _basis(self, dtype: tf.DType) -> kernels.Basis:
        known = self._eager_bases if tf.executing_eagerly() else {}
        if dtype in known:
            return known[dtype]
        pre, post = self._turns(np.arange(self.num_subcarriers, dtype=float))
        basis = kernels.Basis(_phasors(pre, dtype), _phasors(post, dtype), self._stride)
        if isinstance(pre, np.ndarray) and isinstance(post, np.ndarray):
            known[dtype] = basis
        return basis

    def _prefix_phasors(self, n: np.ndarray, dtype: tf.DType) -> tf.Tensor:
        return _phasors(self._prefix_turns(n.astype(float)), dtype)


@register
class AFDM(Waveform):
    """Affine frequency division multiplexing.

    ``s[n] = Σ_m x[m] exp(j2π(c1 n² + c2 m² + n m / N)) / √N``

    Args:
        num_subcarriers: N.
        max_doppler: The largest Doppler shift, in subcarrier spacings. It sets
            ``c1 = (2 (⌈max_doppler⌉ + doppler_margin) + 1) / (2N)``.
        c1: The chirp rate, in place of ``max_doppler``.
        c2: The second chirp rate. The default, ``1 / (2πN)``, is irrational and below ``1 / (2N)``.
        trainable: Make c1 and c2 weights, shared by all layers on this waveform.
        doppler_margin: ξ, the spare bins for the leakage of fractional Doppler shifts.

    >>> afdm.AFDM(256, max_doppler=1.0).c1 * 2 * 256
    3.0
    """

    def __init__(
        self,
        num_subcarriers: int,
        *,
        max_doppler: float | None = None,
        c1: float | None = None,
        c2: float | None = None,
        trainable: bool = False,
        doppler_margin: int = 0,
    ) -> None:
        self.num_subcarriers = n = checks.integer("num_subcarriers", num_subcarriers, 1)
        self.trainable = checks.flag("trainable", trainable)
        margin = checks.integer("doppler_margin", doppler_margin)
        if (max_doppler is None) == (c1 is None):
            raise ValueError("give either max_doppler (in subcarrier spacings) or c1, not both.")
        if max_doppler is not None:
            max_doppler = checks.real("max_doppler", max_doppler, 0)
            checks.doppler("max_doppler", max_doppler, n)
            c1 = (2 * (math.ceil(max_doppler) + margin) + 1) / (2 * n)
        elif margin:
            raise ValueError("doppler_margin goes with max_doppler. Leave it out when giving c1.")
        rates = {"c1": c1, "c2": 1 / (2 * math.pi * n) if c2 is None else c2}
        values = {name: checks.real(name, value) for name, value in rates.items()}
        self._rates: list[Any] = [
            keras.Variable(np.float64(value), dtype="float64", autocast=False, name=name)
            if trainable
            else value
            for name, value in values.items()
        ]

    @property
    def c1(self) -> float:
        """The chirp rate in time. It follows training."""
        return self._rate(0)

    @property
    def c2(self) -> float:
        """The chirp rate over the symbols. It follows training."""
        return self._rate(1)

    @property
    def weights(self) -> list[keras.Variable]:
        """The variables c1 and c2 if the waveform is trainable, else nothing."""
        return list(self._rates) if self.trainable else []

    def _rate(self, index: int) -> float:
        with tf.init_scope():
            return float(np.asarray(self._rates[index]))

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("num_subcarriers", "c1", "c2", "trainable")}

    @property
    def _shift_per_delay(self) -> float:
        """How many bins one sample of delay moves a symbol: 2 N c1, modulo N."""
        return abs(math.remainder(2 * self.c1, 1)) * self.num_subcarriers

    @property
    def _spreads(self) -> bool:
        return self._shift_per_delay > 1 - 1e-9

    @property
    def _is_ofdm(self) -> bool:
        return self.c1 == 0

    def _live_rates(self) -> list[Any]:
        return [tf.convert_to_tensor(c) for c in self._rates] if self.trainable else self._rates

    def _turns(self, n: np.ndarray) -> tuple[Any, Any]:
        c1, c2 = self._live_rates()
        return -c1 * n**2, -c2 * n**2

    def _prefix_turns(self, n: np.ndarray) -> Any:
        return -self._live_rates()[0] * (self.num_subcarriers * (self.num_subcarriers + 2 * n))


@register
class OFDM(AFDM):
    """AFDM with ``c1 = c2 = 0``. Symbol 0 is at DC, where Sionna centres it.

    >>> afdm.OFDM(64).c1
    0.0
    """

    def __init__(self, num_subcarriers: int) -> None:
        super().__init__(num_subcarriers, c1=0.0, c2=0.0)

    def _arguments(self) -> dict[str, Any]:
        return {"num_subcarriers": self.num_subcarriers}


@register
class OCDM(Waveform):
    """Orthogonal chirp division multiplexing: A is the discrete Fresnel transform.

    ``A(m, n) = exp(-jπ/4) exp(jπ (m - n + δ)² / N) / √N``, where δ is 0 for even N and 1/2 for odd
    N. For even N this is AFDM with ``c1 = c2 = -1 / (2N)``, up to a constant phase.
    """

    def __init__(self, num_subcarriers: int) -> None:
        self.num_subcarriers = checks.integer("num_subcarriers", num_subcarriers, 1)

    def _turns(self, n: np.ndarray) -> tuple[Any, Any]:
        size, odd = self.num_subcarriers, self.num_subcarriers % 2
        return n * (n - odd) / (2 * size), (n + odd / 2) ** 2 / (2 * size) - 1 / 8


@register
class OTFS(Waveform):
    """Orthogonal time frequency space, with rectangular pulses and one guard for the whole frame.

    ``s = (F_Kᴴ ⊗ I_M) x`` is the inverse discrete Zak transform, for M delay bins and K Doppler
    bins. ``x[k M + m]`` is Doppler bin k and delay bin m. This variant is known as reduced-CP or
    reduced-ZP OTFS. A frame's ``subcarrier_spacing`` is the width of one Doppler bin.

    >>> afdm.OTFS(32, 8).num_subcarriers
    256
    """

    def __init__(self, num_delay_bins: int, num_doppler_bins: int) -> None:
        self.num_delay_bins = checks.integer("num_delay_bins", num_delay_bins, 1)
        self.num_doppler_bins = checks.integer("num_doppler_bins", num_doppler_bins, 1)
        self.num_subcarriers = self.num_delay_bins * self.num_doppler_bins

    @property
    def _stride(self) -> int:
        return self.num_delay_bins

    @property
    def _spreads(self) -> bool:
        return self.num_delay_bins >= 8  # A symbol occupies this many frequencies.

    @property
    def _is_ofdm(self) -> bool:
        return self.num_delay_bins == 1
