"""Weighted errors, their confidence intervals, and the checks of those intervals."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv

_TAIL = 0.025
#: An interval is trusted if the effective number of initial samples is at least this,
_LEAST_SAMPLES = 25
#: and if the estimate of the variance has at most this relative variance itself.
_MOST_VARIANCE_OF_VARIANCE = 0.1
#: Plain frames contradict an estimate if it gives their errors a probability below this.
_UNLIKELY = 1e-3


class Sums(NamedTuple):
    """The sums of w, w² and w⁴ over the initial samples. w is the weighted errors of each."""

    first: float = 0.0
    second: float = 0.0
    fourth: float = 0.0

    @classmethod
    def of(cls, errors: np.ndarray) -> "Sums":
        """The sums for an array with one entry per initial sample."""
        return cls(*(float(np.sum(errors**power)) for power in (1, 2, 4)))

    def interval(self) -> tuple[float, float]:
        """The 95% gamma interval of a weighted sum of rare events (Fay and Feuer, 1997).

        The upper end allows for one more initial sample, with the weight of those that dominate
        the variance.
        """

        def quantile(mean: float, variance: float, share: float) -> float:
            return float(gammaincinv(mean**2 / variance, share) * variance / mean)

        heavy = math.sqrt(self.fourth / self.second)
        low = quantile(self.first, self.second, _TAIL)
        return low, quantile(self.first + heavy, self.second + heavy**2, 1 - _TAIL)

    def sample_sufficiency(self) -> float:
        """The effective number of initial samples, as a share of what a trusted interval needs."""
        if not self.fourth:
            return 0.0
        effective_samples = self.first**2 / self.second
        variance_of_variance = self.fourth / self.second**2
        return min(
            effective_samples / _LEAST_SAMPLES, _MOST_VARIANCE_OF_VARIANCE / variance_of_variance
        )


class WeightedCounts(NamedTuple):
    """Like ``Counts``, for a point that is estimated by splitting. A batch is one run.

    ``frames``, ``bits`` and ``blocks`` count all that was sent, at any Eb/N0. ``bit_errors`` counts
    the errors at the point's own Eb/N0, and ``block_errors`` the initial samples that those errors
    descend from. ``trials`` counts the new frames on the first level. A rate is the weighted errors
    in its ``Sums``, divided by the bits or blocks of the ``trials``. The ``plain`` fields count new
    frames at the point itself, which are only used as a check. ``unvouched`` counts the runs of a
    link that may have a cause of errors that splitting cannot find.
    """

    batches: int
    frames: int
    bits: int
    blocks: int
    bit_errors: int
    block_errors: int
    trials: int
    bit_sums: Sums
    block_sums: Sums
    plain_frames: int
    plain_wrong_frames: int
    plain_bit_errors: int
    cut_short: int
    unvouched: int = 0

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "WeightedCounts":
        """The inverse of ``as_json``."""
        sums: dict[str, Any] = {name: Sums(*fields[name]) for name in ("bit_sums", "block_sums")}
        return cls(**fields | sums)

    def as_json(self) -> dict[str, Any]:
        """The fields by name."""
        return self._asdict()

    def plus(self, other: Any) -> "WeightedCounts":
        """The counts of both runs together."""

        def add(a: Any, b: Any) -> Any:
            return Sums(*map(add, a, b)) if isinstance(a, Sums) else a + b

        return WeightedCounts(*map(add, self, other))

    @property
    def is_weighted(self) -> bool:
        """Whether the rates come from weighted frames."""
        return True

    @property
    def repeats(self) -> int:
        """Always 0, because splitting does not support HARQ."""
        return 0

    def _rate(self, errors: float, total: int) -> float:
        return errors / (self.trials * (total // self.frames))

    @property
    def ber(self) -> float:
        """The estimate of the BER."""
        return self._rate(self.bit_sums.first, self.bits)

    @property
    def bler(self) -> float:
        """The estimate of the BLER."""
        return self._rate(self.block_sums.first, self.blocks)

    @property
    def is_contradicted(self) -> bool:
        """Whether the plain frames had far more errors than the interval's upper end allows."""
        if not self.plain_wrong_frames or not self.block_errors:
            return False
        expected = self.plain_frames * self.block_sums.interval()[1] / self.trials
        return bool(gammainc(self.plain_wrong_frames, expected) < _UNLIKELY)

    def _interval(self, sums: Sums, total: int, errors_a_wrong_frame: float) -> tuple[float, float]:
        """The 95% interval of a rate.

        If the estimate cannot be trusted, the plain frames set the upper end.
        """
        wrong_frames = gammaincinv(self.plain_wrong_frames + 1, 1 - _TAIL) / self.plain_frames
        if not self.block_errors:
            return 0.0, float(wrong_frames)
        low, high = (self._rate(x, total) for x in sums.interval())
        if self.is_contradicted:
            wrong_frames *= errors_a_wrong_frame / (total // self.frames)
        return low, (max(high, float(wrong_frames)) if self.distrust_reason() else high)

    def relative_width(self) -> float:
        """The width of the BER's interval over the BER, as far as more runs can narrow it."""
        low, high = self.bit_sums.interval()
        return (high - low) / self.bit_sums.first

    def vouched(self) -> "WeightedCounts":
        """The counts of a link that is known to have no hidden cause of errors."""
        return self._replace(unvouched=0)

    def ber_interval(self) -> tuple[float, float]:
        """The 95% interval of the BER."""
        errors = self.plain_bit_errors / max(self.plain_wrong_frames, 1)
        return self._interval(self.bit_sums, self.bits, errors)

    def bler_interval(self) -> tuple[float, float]:
        """The 95% interval of the BLER."""
        return self._interval(self.block_sums, self.blocks, self.blocks // self.frames)

    def efficiency(self) -> tuple[float, float, float]:
        """The share of correct blocks, and its 95% interval."""
        low, high = self.bler_interval()
        return 1 - self.bler, 1 - high, 1 - low

    def sample_sufficiency(self) -> float:
        """A value of 1 or more means that there are enough initial samples for both intervals."""
        return min(self.bit_sums.sample_sufficiency(), self.block_sums.sample_sufficiency())

    def distrust_reason(self) -> str | None:
        """Why the intervals cannot be trusted and what to do, or ``None`` if they can."""
        if self.is_contradicted:
            return (
                f"{self.plain_wrong_frames} of {self.plain_frames:,} plain frames were wrong, far "
                "more than the estimate allows. The link has an error floor that the other points "
                "may miss too. Measure it without rare=True"
            )
        if self.cut_short:
            return (
                "some errors could not be counted in full, so the rate may be higher. Check it "
                "without rare=True"
            )
        if self.sample_sufficiency() < 1:
            return (
                "its estimate rests on too few independent errors. Raise max_frames or max_seconds"
            )
        if self.unvouched:
            return (
                "splitting would miss a rare event in your own code, in a front end, or in the "
                "interference that a one-tap receiver leaves. So only the plain frames set the "
                "upper end. If you know that the link has no such event, use result.vouched()"
            )
        return None
