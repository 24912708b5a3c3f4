"""The frame: a waveform with its guard, its pilots and its time scale."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import checks
from sionna_afdm.core.description import Description
from sionna_afdm.core.precision import as_tensor, dtypes
from sionna_afdm.core.saving import register
from sionna_afdm.frame.pilots import EmbeddedPilots
from sionna_afdm.frame.waveforms import Waveform


@register
class Frame(Description):
    """What both ends of a link agree on.

    Args:
        waveform: ``AFDM``, ``OFDM``, ``OCDM`` or ``OTFS``.
        guard: ``"zp"`` appends zeros. ``"cpp"`` prepends the chirp-periodic prefix, and ``"cp"``
            the plain cyclic prefix. The two differ only for AFDM.
        guard_length: L, in samples. It is required, and must cover the channel's longest delay.
        subcarrier_spacing: In Hz. The sample rate is N times this.
        pilots: An ``EmbeddedPilots``, for channel estimation.

    Attributes:
        pilot_symbols: The N symbols of a frame that carries no data.
        data_indices: The positions of the data among the N symbols.

    >>> frame = afdm.Frame(afdm.AFDM(256, max_doppler=1.0), guard="cpp", guard_length=64)
    >>> frame.num_samples, frame.bandwidth, frame.energy
    (320, 3840000.0, 320.0)
    """

    def __init__(
        self,
        waveform: Waveform,
        guard: str = "zp",
        guard_length: int | None = None,
        subcarrier_spacing: float = 15e3,
        *,
        pilots: EmbeddedPilots | None = None,
    ) -> None:
        self.waveform = checks.instance("waveform", waveform, Waveform, "AFDM, OFDM, OCDM or OTFS")
        self.guard = checks.choice("guard", guard, ("zp", "cpp", "cp"))
        if guard_length is None:
            raise TypeError("guard_length is required: at least the longest delay, in samples.")
        self.guard_length = checks.integer("guard_length (in samples)", guard_length)
        self.subcarrier_spacing = checks.real(
            "subcarrier_spacing", subcarrier_spacing, positive=True
        )
        n = self.num_subcarriers
        if self._offset > n:
            raise ValueError(
                f"a prefix of {guard_length} samples is longer than the {n} that it repeats. "
                f"Use guard_length <= {n}, or guard='zp'."
            )
        self.pilots = pilots
        layout = np.zeros(n, complex), np.arange(n)
        if pilots is not None:
            checks.instance("pilots", pilots, EmbeddedPilots, "an EmbeddedPilots")
            self._check_delay(pilots.max_delay, "the pilots' max_delay")
            layout = pilots._layout(waveform)
        self.pilot_symbols, self.data_indices = layout
        self.pilot_symbols.flags.writeable = self.data_indices.flags.writeable = False

    @property
    def num_subcarriers(self) -> int:
        """N, the number of symbols, pilots included."""
        return self.waveform.num_subcarriers

    @property
    def num_data_symbols(self) -> int:
        """The number of symbols that carry data."""
        return len(self.data_indices)

    @property
    def num_samples(self) -> int:
        """T = N + L."""
        return self.num_subcarriers + self.guard_length

    @property
    def bandwidth(self) -> float:
        """The sample rate, in Hz."""
        return self.num_subcarriers * self.subcarrier_spacing

    @property
    def duration(self) -> float:
        """The length of a frame with its guard, in seconds."""
        return self.num_samples / self.bandwidth

    @functools.cached_property
    def energy(self) -> float:
        """The mean energy of a frame, with prefix and pilots, where a data symbol has 1."""
        n, stride = self.num_subcarriers, self.waveform._stride
        if self.pilots is None:
            return float(n + self._offset)
        # The chirps do not change these powers, as AFDM has only one pilot.
        data = self._is_data.reshape(-1, stride).mean(0)
        pilots = np.fft.ifft(self.pilot_symbols.reshape(-1, stride), axis=0, norm="ortho")
        power = (data + abs(pilots) ** 2).ravel()
        return float(power.sum() + power[n - self._offset :].sum())

    def ebnodb2no(
        self,
        ebno_db: Any,
        num_bits_per_symbol: int,
        coderate: float = 1.0,
        precision: str | None = None,
    ) -> tf.Tensor:
        """The complex noise variance ``no`` at which the link has this Eb/N0, in dB.

        Eb is all the energy that is sent for one information bit, with prefix and pilots.

        >>> frame = afdm.Frame(afdm.OFDM(256), guard="cp", guard_length=64)
        >>> float(frame.ebnodb2no(10.0, num_bits_per_symbol=2))
        0.0625
        """
        bits = checks.integer("num_bits_per_symbol", num_bits_per_symbol, 1)
        if checks.real("coderate", coderate, positive=True) > 1:
            raise ValueError(f"coderate is {coderate}, but it is k / n and so at most 1.")
        ebno_db = as_tensor(ebno_db, tf.float64)
        known = tf.get_static_value(ebno_db)
        if known is not None and not np.all(known > -np.inf):
            raise ValueError(f"ebno_db must be a number of dB, but it is {known}.")
        energy_per_bit = self.energy / (self.num_data_symbols * bits * float(coderate))
        linear = tf.exp(ebno_db * (-np.log(10) / 10)) if known is None else 10 ** (-known / 10)
        return as_tensor(linear * energy_per_bit, dtypes(precision)[0])

    @property
    def _offset(self) -> int:
        """The index of the first sample after the prefix."""
        return 0 if self.guard == "zp" else self.guard_length

    @property
    def _is_data(self) -> np.ndarray:
        """1 for each of the N symbols that carries data, and else 0."""
        return np.isin(np.arange(self.num_subcarriers), self.data_indices).astype(float)

    def _check_delay(self, delay: int, name: str = "the channel's longest delay") -> None:
        if delay > self.guard_length:
            raise ValueError(
                f"{name} is {delay} samples but guard_length is {self.guard_length}, so frames "
                f"would overlap. Use guard_length >= {delay}. Delays count samples, not seconds "
                "or nanoseconds."
            )
        if self.guard != "zp" and delay >= self.num_subcarriers:
            raise ValueError(
                f"{name} is {delay} samples, which a prefix cannot tell from 0. Use more than "
                f"{delay} subcarriers, or guard='zp'."
            )

    def _prefix_phasors(self, n: np.ndarray, dtype: tf.DType) -> tf.Tensor:
        if self.guard == "cpp":
            return self.waveform._prefix_phasors(n, dtype)
        return kernels.small_constant([1 + 0j] * len(n), dtype)

    def _add_guard(self, s: tf.Tensor) -> tf.Tensor:
        """``[..., N]`` to ``[..., T]``."""
        length = self.guard_length
        if self.guard == "zp":
            return tf.pad(s, np.array([(0, 0)] * (s.shape.rank - 1) + [(0, length)], np.int32))
        phasors = self._prefix_phasors(np.arange(-length, 0), s.dtype)
        return tf.concat([s[..., self.num_subcarriers - length :] * phasors, s], -1)

    def _spread(self, data: tf.Tensor, axis: int = -1) -> tf.Tensor:
        """Put one value a data symbol in its place among N, with zeros at the pilots."""
        if self.pilots is None:
            return data
        index = np.zeros(self.num_subcarriers, int)
        index[self.data_indices] = 1 + np.arange(self.num_data_symbols)
        widths = [(int(i == axis % data.shape.rank), 0) for i in range(data.shape.rank)]
        return tf.gather(tf.pad(data, widths), index, axis=axis)

    def _modulate(self, x: tf.Tensor) -> tf.Tensor:
        """The samples ``[B, T]`` that are sent for symbols ``[B, N]``."""
        return self._add_guard(kernels.transform(x, self.waveform._basis(x.dtype), inverse=True))

    def _band(self, h: tf.Tensor, use_tail: bool) -> kernels.Band:
        """How the taps ``h`` form the channel matrix of this frame."""
        n, q, cyclic = self.num_subcarriers, h.shape[-1] - 1, self.guard != "zp"
        self._check_delay(q)
        rows = n + q if use_tail and not cyclic else n
        wrap = self._prefix_phasors(np.arange(-q, 1), h.dtype)
        return kernels.Band(n, self._offset, rows, cyclic, wrap)
