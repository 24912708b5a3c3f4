"""Decides when a point has been simulated enough."""

import math

from sionna_afdm.core import checks
from sionna_afdm.simulation.counts import Point

#: The default target width of the interval, for each metric that can have such a target.
_DEFAULT_WIDTHS = {"ber": 0.2, "spectral_efficiency": 0.02}
#: With fewer block errors than this, the variance that gives the width is itself too uncertain.
_LEAST_ERRORS_FOR_WIDTH = 20
#: The end of the status of a point that is not trusted.
NOT_TRUSTED = ", not trusted"


class StoppingRule:
    """Stops a point as soon as it reaches any one of the targets or caps."""

    def __init__(
        self,
        frame_errors: int | None,
        rel_width: float | None,
        max_frames: int | None,
        max_seconds: float | None,
        metric: str = "ber",
    ) -> None:
        def limit(name: str, value: float | None) -> float:
            return math.inf if value is None else checks.real(name, value, positive=True)

        self.metric = checks.choice("metric", metric, tuple(_DEFAULT_WIDTHS))
        if frame_errors is None and rel_width is None:
            rel_width = _DEFAULT_WIDTHS[self.metric]
        self._errors = limit("target_frame_errors", frame_errors)
        self._width = 0.0 if rel_width is None else limit("target_rel_width", rel_width)
        self.max_frames = limit("max_frames", max_frames)
        self.max_seconds = limit("max_seconds", max_seconds)

    def _shares(self, point: Point) -> dict[str, float]:
        counts = point.counts
        precision = 0.0
        if self.metric != "ber":
            _, low, high = counts.efficiency()
            precision = (self._width / (high - low)) ** 2 if counts.frames else 0.0
        elif counts.bit_errors and self._width:
            enough = counts.block_errors / _LEAST_ERRORS_FOR_WIDTH
            precision = min((self._width / counts.relative_width()) ** 2, enough)
        return {
            "plain check": float(counts.is_contradicted),
            "frame errors": min(counts.block_errors / self._errors, counts.sample_sufficiency()),
            "interval width": min(precision, counts.sample_sufficiency()),
            "frame cap": counts.frames / self.max_frames,
            "time cap": point.seconds / self.max_seconds,
        }

    def progress(self, point: Point) -> float:
        """Roughly what share of the work is done."""
        return min(max(self._shares(point).values()), 1.0)

    def reason(self, point: Point) -> str | None:
        """Why the point is finished, or ``None`` if it is not."""
        reason = next((name for name, share in self._shares(point).items() if share >= 1), None)
        return reason + NOT_TRUSTED if reason and point.counts.distrust_reason() else reason
