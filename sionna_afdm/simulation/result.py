"""The result of a sweep."""

import csv
import json
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from sionna_afdm.core import checks
from sionna_afdm.host.paths import output_path, typed_path
from sionna_afdm.plots import draw
from sionna_afdm.simulation import checkpoint, progress
from sionna_afdm.simulation.counts import Point
from sionna_afdm.simulation.ledger import is_rounding

_COLUMNS = (
    "ebno_db", "ber", "ber_low", "ber_high", "bler", "bler_low", "bler_high", "bit_errors",
    "num_bits", "block_errors", "num_blocks", "num_frames", "seconds", "throughput", "status",
)  # fmt: skip


class Crossing(NamedTuple):
    """An Eb/N0 in dB, with the ends of its 95% interval."""

    ebno_db: float
    low: float
    high: float


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, np.full(len(numerator), np.nan), where=denominator > 0)


class SweepResult:
    """What ``sweep`` returns. Each attribute but ``run`` is an array with one entry a point.

    A point that was never simulated has NaN rates and the status ``"not simulated"``. A point
    with no errors has the rate 0, and its upper limit in ``ber_high`` and ``bler_high``.

    Attributes:
        ebno_db: The points, in the order given.
        ber: The bit error rate. Its 95% interval is ``ber_low`` to ``ber_high``.
        bler: The block error rate. Its 95% interval is ``bler_low`` to ``bler_high``.
        bit_errors: Out of ``num_bits``.
        block_errors: Out of ``num_blocks``.
        num_frames: The independent trials: entries along the first axis of the link's output.
        seconds: The time spent, over all resumed runs.
        throughput: Frames a second.
        status: Why the point stopped.
        simulated: Whether the point has any frames.
        run: The seed, the settings, the link's configuration and the package versions. After
            ``sweep``, also ``"graph_mode_reason"``, and the versions and kernels of the
            ``"workers"``.
    """

    def __init__(self, points: Sequence[Point], run: dict[str, Any]) -> None:
        def column(name: str) -> np.ndarray:
            return np.array([getattr(point.counts, name) for point in points], np.int64)

        self._points, self.run = list(points), run
        self.ebno_db = np.array([point.ebno_db for point in points])
        self.seconds = np.array([point.seconds for point in points])
        self.status = np.array([point.status for point in points])
        self.bit_errors, self.num_bits = column("bit_errors"), column("bits")
        self.block_errors, self.num_blocks = column("block_errors"), column("blocks")
        self.num_frames = column("frames")
        self.simulated = self.num_frames > 0
        self.ber = _ratio(self.bit_errors, self.num_bits)
        self.bler = _ratio(self.block_errors, self.num_blocks)
        self.throughput = _ratio(self.num_frames, self.seconds)
        intervals = [(*p.counts.ber_interval(), *p.counts.bler_interval()) for p in points]
        self.ber_low, self.ber_high, self.bler_low, self.bler_high = np.reshape(
            intervals, (-1, 4)
        ).T

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "SweepResult":
        """All points of a checkpoint. That needs no link, and works while a sweep is running."""
        run, points = checkpoint.read(typed_path(path))
        return cls(points, run)

    def at(self, ebno_db: Any) -> "SweepResult":
        """These points, in this order. Those that the result lacks count as not simulated."""
        levels = checks.vector("ebno_db", ebno_db).tolist()
        found = (
            [p for p in self._points if is_rounding(p.ebno_db, x)] or [Point(x)] for x in levels
        )
        return SweepResult([points[0] for points in found], self.run)

    def __repr__(self) -> str:
        return "\n".join([progress.HEADER, *map(progress.table_row, self._points)])

    def _curve(self, metric: str) -> list[np.ndarray]:
        """Eb/N0, the rate and its interval, for the simulated points in rising order."""
        metric = checks.choice("metric", metric, ("ber", "bler"))
        order = [i for i in np.argsort(self.ebno_db) if self.simulated[i]]
        names = ("ebno_db", metric, f"{metric}_low", f"{metric}_high")
        return [getattr(self, name)[order] for name in names]

    def ebno_at(self, target: float, metric: str = "ber") -> Crossing:
        """The Eb/N0 at which the ``"ber"`` or ``"bler"`` falls to ``target``.

        The logarithm of the rate is interpolated between the two points around the target, and so
        are the ends of their intervals. The curve's bend between the points is not accounted for.
        """
        target = checks.real("target", target, positive=True)
        ebno_db, rate, low, high = self._curve(metric)
        around = np.flatnonzero((rate[:-1] >= target) & (rate[1:] <= target) & (rate[1:] > 0))
        if not len(around):
            raise ValueError(
                f"no two neighbouring points with errors enclose a {metric} of {target:g}. "
                "Add points or frames."
            )
        pair = slice(around[0], around[0] + 2)

        def crossing(rates: np.ndarray, fallback: float) -> float:
            (x0, x1), (y0, y1) = ebno_db[pair], np.log(rates[pair] / target)
            return float(x0 + (x1 - x0) * y0 / (y0 - y1)) if y0 > y1 else fallback

        centre = crossing(rate, ebno_db[pair].mean())
        ends = crossing(low, -np.inf), crossing(high, np.inf)
        return Crossing(centre, min(ends[0], centre), max(ends[1], centre))

    def plot(
        self,
        ax: Any = None,
        label: str | None = None,
        *,
        metric: str = "ber",
        theory: Any = None,
        theory_label: str | None = None,
        **style: Any,
    ) -> Any:
        """Draw the curve with error bars, and arrows for upper limits. Returns the axes.

        Args:
            ax: The Matplotlib axes. The default is the current ones.
            label: For the legend.
            metric: ``"ber"`` or ``"bler"``.
            theory: An overlay: one rate a point, or a function from Eb/N0 values to rates.
            theory_label: The overlay's name in the legend. The default follows ``label``.
            **style: For Matplotlib's ``errorbar``.
        """
        overlay = None
        if callable(theory):
            grid = np.linspace(self.ebno_db.min(), self.ebno_db.max(), 25)
            overlay = grid, theory(grid)
        elif theory is not None:
            order = np.argsort(self.ebno_db)
            overlay = self.ebno_db[order], checks.vector("theory", theory, len(order))[order]
        labels = label, theory_label or (label and f"{label}, theory")
        return draw.draw_curve(ax, self._curve(metric), metric.upper(), labels, overlay, style)

    def add_to(self, plot_ber: Any, legend: str = "", metric: str = "ber") -> None:
        """Add the points that have errors to one of Sionna's ``PlotBER``."""
        ebno_db, rate, *_ = self._curve(metric)
        plot_ber.add(
            ebno_db[rate > 0], rate[rate > 0], is_bler=metric.lower() == "bler", legend=legend
        )

    def to_dict(self) -> dict[str, np.ndarray]:
        """All columns, as for ``pandas.DataFrame``."""
        return {name: getattr(self, name) for name in _COLUMNS}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row a point, under a header."""
        with open(output_path(path), "w", newline="", encoding="utf-8") as file:
            rows = zip(*(column.tolist() for column in self.to_dict().values()), strict=True)
            csv.writer(file).writerows([_COLUMNS, *rows])

    def to_mat(self, path: str | os.PathLike[str]) -> None:
        """Write a MATLAB file with one variable a column, and ``run`` as JSON text."""
        columns = {
            name: column.astype(object if name == "status" else float)
            for name, column in self.to_dict().items()
        }
        scipy.io.savemat(
            output_path(path) if isinstance(path, str | os.PathLike) else path,
            columns | {"run": json.dumps(self.run)},
            oned_as="column",
        )
