"""AFDM, and OFDM as its special case."""

import math
from typing import TYPE_CHECKING, Any

import keras
import numpy as np
import tensorflow as tf

from sionna_afdm.core import checks, limits, register
from sionna_afdm.frame.waveforms.chirped import ChirpedWaveform, phasors

if TYPE_CHECKING:
    from sionna_afdm.frame.pilots import EmbeddedPilots


@register
class AFDM(ChirpedWaveform):
    """Affine frequency division multiplexing.

    ``s[n] = Σ_m x[m] exp(j2π(c1 n² + c2 m² + n m / N)) / √N``

    Args:
        num_subcarriers: N, the number of symbols x[m] and of samples s[n].
        max_doppler: The largest Doppler shift, in subcarrier spacings. It sets
            ``c1 = (2 (⌈max_doppler⌉ + doppler_margin) + 1) / (2N)``.
        c1: The chirp rate, in place of ``max_doppler``.
        c2: The second chirp rate. The default, ``1 / (2πN)``, is irrational and below ``1 / (2N)``.
        trainable: Whether c1 and c2 are trainable weights. All layers that use this waveform share
            them.
        doppler_margin: ξ, the number of extra bins on each side of a path, for the leakage that
            fractional Doppler shifts cause. By default it is 0, and a ``Frame`` raises it to 1 if
            its ``EmbeddedPilots`` need that.

    >>> afdm.AFDM(256, max_doppler=1.0).c1 * 2 * 256
    3.0
    """

    alternative_arguments = ((("max_doppler", "doppler_margin"), ("c1",)),)

    def __init__(
        self,
        num_subcarriers: int,
        *,
        max_doppler: float | None = None,
        c1: float | None = None,
        c2: float | None = None,
        trainable: bool = False,
        doppler_margin: int | None = None,
    ) -> None:
        self.num_subcarriers = n = checks.bounded(
            "num_subcarriers", num_subcarriers, limits.SUBCARRIERS
        )
        self.trainable = checks.flag("trainable", trainable)
        margin = 0 if doppler_margin is None else checks.integer("doppler_margin", doppler_margin)
        if (max_doppler is None) == (c1 is None):
            raise ValueError(
                "give either max_doppler (in subcarrier spacings) or c1, "
                + ("but neither was given." if c1 is None else "not both.")
            )
        if max_doppler is not None:
            max_doppler = checks.real("max_doppler", max_doppler, 0)
            checks.doppler("max_doppler", max_doppler, n)
            c1 = (2 * (math.ceil(max_doppler) + margin) + 1) / (2 * n)
        elif margin:
            raise ValueError("doppler_margin goes with max_doppler. Leave it out when giving c1.")
        self.max_doppler, self.doppler_margin = max_doppler, margin
        self._is_margin_open = max_doppler is not None and doppler_margin is None
        rates = {"c1": c1, "c2": 1 / (2 * math.pi * n) if c2 is None else c2}
        values = {name: checks.real(name, value) for name, value in rates.items()}
        self._initial_rates = list(values.values())
        self._rates: list[Any] = [
            keras.Variable(np.float64(value), dtype="float64", autocast=False, name=name)
            if trainable
            else value
            for name, value in values.items()
        ]

    def with_doppler_margin(self) -> "AFDM":
        """This waveform with a ``doppler_margin`` of 1, unless a margin or c1 was given."""
        can_widen = self._is_margin_open and self._takes("doppler_margin")
        return self.replace(doppler_margin=1) if can_widen else self

    @property
    def c1(self) -> float:
        """The chirp rate in time. For a trainable waveform, this is the current value."""
        return self._rate(0)

    @property
    def c2(self) -> float:
        """The chirp rate over the symbols. For a trainable waveform, this is the current value."""
        return self._rate(1)

    @property
    def weights(self) -> list[keras.Variable]:
        """The variables c1 and c2 if the waveform is trainable, else an empty list."""
        return list(self._rates) if self.trainable else []

    def _rate(self, index: int) -> float:
        with tf.init_scope():
            return float(np.asarray(self._rates[index]))

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, with the values of c1 and c2 in place of ``max_doppler``."""
        return {name: getattr(self, name) for name in ("num_subcarriers", "c1", "c2", "trainable")}

    def _kept_arguments(self) -> dict[str, Any]:
        is_trained = [self.c1, self.c2] != self._initial_rates
        return self.arguments() if is_trained else super()._kept_arguments()

    @property
    def _shift_per_delay(self) -> float:
        """How many bins one sample of delay moves a symbol: 2 N c1, modulo N."""
        return abs(math.remainder(2 * self.c1, 1)) * self.num_subcarriers

    @property
    def spreads(self) -> bool:
        """Whether each chirp sweeps the whole band."""
        return self._shift_per_delay > 1 - 1e-9

    @property
    def keeps_frequencies(self) -> bool:
        """Without a chirp in time, AFDM is OFDM."""
        return self.c1 == 0

    def _live_rates(self) -> list[Any]:
        return [tf.convert_to_tensor(c) for c in self._rates] if self.trainable else self._rates

    def _turns(self, n: np.ndarray) -> tuple[Any, Any]:
        c1, c2 = self._live_rates()
        return -c1 * n**2, -c2 * n**2

    def prefix_phasors(self, n: np.ndarray) -> Any:
        """``exp(-j2π c1 (N² + 2Nn))``, which continues every chirp smoothly."""
        size, c1 = self.num_subcarriers, self._live_rates()[0]
        return phasors(-c1 * (size * (size + 2 * n.astype(float))))

    def pilot_layout(
        self, pilots: "EmbeddedPilots", num_tx_ant: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """One pilot, with enough zeros on each side for all its echoes."""
        n, shift = self.num_subcarriers, round(self._shift_per_delay, 9)
        if self.keeps_frequencies:
            return pilots.comb(n, num_tx_ant)
        if self.trainable:
            raise ValueError("the pilot layout depends on c1. Use trainable=False with pilots.")
        if not pilots.guards_doppler:
            return self._sparse_layout(pilots, shift, num_tx_ant)
        if shift < (needed := 2 * math.ceil(pilots.max_doppler) + 1):
            fix, argument = f"AFDM({n}, max_doppler={pilots.max_doppler:g})", "max_doppler"
            if 2 * n * self.c1 > needed - 1e-9:  # The shift has wrapped around the frame.
                fix, argument = "a larger frame, or a smaller max_doppler", "num_subcarriers"
            raise checks.ArgumentError(
                f"2N c1 is {shift:g}, so the pilot's echoes overlap at max_doppler = "
                f"{pilots.max_doppler:g}. Use {fix}.",
                argument,
            )
        zeros = pilots.zeros_or(math.ceil((pilots.max_delay + 1) * shift) - 1)
        return pilots.run(zeros, num_tx_ant)

    def _sparse_layout(
        self, pilots: "EmbeddedPilots", shift: float, tx: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Reserve only the bins at multiples of ``shift``, to which integer delays move a pilot."""
        n, echoes = self.num_subcarriers, tx * (pilots.max_delay + 1)
        if shift % 1 or n // math.gcd(n, int(shift)) < echoes:
            raise checks.ArgumentError(
                f"2N c1 is {shift:g}, which does not give each of the pilots' {echoes} echoes a "
                "bin of its own. Use a small integer, as AFDM(N, max_doppler=...) does, "
                "and a frame with more than twice as many symbols as echoes.",
                "num_subcarriers",
            )
        places, run = pilots.run(pilots.max_delay, tx)
        return places * int(shift) % n, np.unique(run * int(shift) % n)

    def path_overlap(self, delay_spread: int, doppler_spread: float) -> str | None:
        """A warning text unless each delay has separate bins for all its Doppler shifts."""
        if self.keeps_frequencies or not delay_spread:
            return None
        n, shift = self.num_subcarriers, round(self._shift_per_delay, 9)
        needed = 2 * math.ceil(doppler_spread - 1e-9) + 1
        # The span uses c1 as it was given, without reducing 2N c1 modulo N.
        span = (delay_spread + 1) * max(round(abs(2 * n * self.c1), 9), needed)
        if span > n:
            cause = f"{delay_spread + 1} delays need {span:g} bins at this c1, but N is {n}"
        elif shift < needed:
            cause = f"2N c1 is {shift:g}, but their Doppler shifts span {needed} bins"
        else:
            return None
        size = max(n, (delay_spread + 1) * needed)
        return (
            f"AFDM cannot separate this channel's paths, which may cost diversity: {cause}. Use "
            f"AFDM({size}, max_doppler={needed // 2})"
            + (", with the same delays in samples." if size > n else ".")
        )

    def pilot_overlap(self, max_doppler: float) -> str | None:
        """The problem, if the echoes of neighbouring delays can come closer than two bins.

        A fractional Doppler shift spreads an echo over a main lobe that is two bins wide.
        """
        spare_bins = self._shift_per_delay - 2 * max_doppler
        if self.keeps_frequencies or not max_doppler or spare_bins > 2 - 1e-9:
            return None
        return (
            "at fractional Doppler shifts the pilot's echoes of neighbouring delays overlap, so "
            "estimates from the pilot alone have an error floor. Use csi='refined', or "
            f"AFDM(N, max_doppler={math.ceil(max_doppler)}, doppler_margin=1) with an N that "
            "leaves room for its zeros."
        )


@register
class OFDM(AFDM):
    """OFDM, which is AFDM with ``c1 = c2 = 0``.

    Symbol 0 is at DC. Sionna's OFDM differs: it puts DC at the centre of the symbols.

    >>> afdm.OFDM(64).c1
    0.0
    """

    def __init__(self, num_subcarriers: int) -> None:
        super().__init__(num_subcarriers, c1=0.0, c2=0.0)

    def arguments(self) -> dict[str, Any]:
        """The constructor's only argument, N."""
        return {"num_subcarriers": self.num_subcarriers}
