"""The result of a sweep."""

import csv
import json
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.io
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from sionna.phy.utils import PlotBER

from sionna_afdm.core import checks
from sionna_afdm.core.host.paths import typed_path, written_whole
from sionna_afdm.simulation import checkpoint, curves, progress
from sionna_afdm.simulation.callables import ESNO_OFFSET, NEEDS_LINK, PEAK
from sionna_afdm.simulation.counts import Point
from sionna_afdm.simulation.slopes import Diversity, diversity_of
from sionna_afdm.simulation.stopping import NOT_TRUSTED
from sionna_afdm.simulation.store import is_rounding

_COLUMNS = (
    "ebno_db", "ber", "ber_low", "ber_high", "bler", "bler_low", "bler_high", "bit_errors",
    "num_bits", "block_errors", "num_blocks", "num_frames", "seconds", "throughput", "status",
    "esno_db", "spectral_efficiency", "spectral_efficiency_low", "spectral_efficiency_high",
    "num_transmissions",
)  # fmt: skip
_RARE_COLUMNS = ("weighted", "trusted")
_METRICS = {"ber": "BER", "bler": "BLER", "spectral_efficiency": curves.EFFICIENCY}


class Crossing(NamedTuple):
    """An Eb/N0 in dB, with the ends of its 95% interval."""

    ebno_db: float
    low: float
    high: float


class SymbolCrossing(NamedTuple):
    """An Es/N0 in dB, with the ends of its 95% interval."""

    esno_db: float
    low: float
    high: float


class SweepResult:
    """The error rates and spectral efficiencies that ``sweep`` measured, with 95% intervals.

    Each attribute except ``run`` is an array with one entry per point. A point with no errors has
    the rate 0, and ``ber_high`` and ``bler_high`` hold its upper limits. A point that was never
    simulated has NaN rates and the status ``"not simulated"``.

    ``esno_db`` and the spectral efficiency depend on the link's data rate, which only a ``Link``
    provides. For other callables they are NaN.

    Attributes:
        ebno_db: The Eb/N0 of each point in dB, in the order given.
        esno_db: The Es/N0 of each point in dB, where Es is the energy of one data symbol.
        spectral_efficiency: The information bits of correct blocks, in bit/s/Hz. It includes the
            overhead of guards, pilots and retransmissions. Its 95% interval is
            ``spectral_efficiency_low`` to ``spectral_efficiency_high``.
        num_transmissions: The total number of transmissions of all blocks. Without HARQ it equals
            ``num_blocks``.
        ber: The bit error rate. Its 95% interval is ``ber_low`` to ``ber_high``.
        bler: The block error rate. Its 95% interval is ``bler_low`` to ``bler_high``.
        bit_errors: The number of wrong bits, out of ``num_bits``.
        block_errors: The number of wrong blocks, out of ``num_blocks``.
        num_frames: The number of independent trials: entries along the first axis of the link's
            output.
        seconds: The time spent, over all resumed runs.
        throughput: The speed of the simulation, in frames per second.
        status: Why the point stopped.
        simulated: Whether the point has any frames.
        weighted: Whether ``rare=True`` estimated the rates from weighted frames. The rates are then
            not the ratios of the counts, and ``block_errors`` counts only independent errors.
        trusted: False for a point without frames, and for a weighted point whose rates may be far
            too low. The upper ends of such a point's intervals come from plain frames alone.
        run: A dict of the seed, the settings, the link's configuration and the package versions. In
            a result that ``sweep`` returns, it also has ``"graph_mode_reason"``, and ``"workers"``
            with the workers' package versions and kernels.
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
        self.weighted = np.array([point.counts.is_weighted for point in points], bool)
        self.trusted = np.array([not point.counts.distrust_reason() for point in points], bool)
        self.trusted &= self.simulated
        self.ber = np.array([point.counts.ber for point in points])
        self.bler = np.array([point.counts.bler for point in points])
        self.throughput = self.num_frames / np.where(self.seconds > 0, self.seconds, np.nan)
        ber_ends = np.reshape([point.counts.ber_interval() for point in points], (-1, 2))
        bler_ends = np.reshape([point.counts.bler_interval() for point in points], (-1, 2))
        self.ber_low, self.ber_high = ber_ends.T
        self.bler_low, self.bler_high = bler_ends.T
        self.esno_db = (self.ebno_db + run.get(ESNO_OFFSET, np.nan)).round(6) + 0.0
        self.num_transmissions = self.num_blocks + column("repeats")
        shares = np.reshape([point.counts.efficiency() for point in points], (-1, 3))
        self.spectral_efficiency, self.spectral_efficiency_low, self.spectral_efficiency_high = (
            run.get(PEAK, np.nan) * shares.T
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "SweepResult":
        """Read all points of a checkpoint. This needs no link, and works while a sweep runs."""
        run, points = checkpoint.read(typed_path(path))
        return cls(points, run)

    def at(
        self, ebno_db: ArrayLike | None = None, *, esno_db: ArrayLike | None = None
    ) -> "SweepResult":
        """Select the points at ``ebno_db`` or ``esno_db``, in dB, in the order given.

        A point that the result lacks counts as not simulated.
        """
        if (ebno_db is None) == (esno_db is None):
            raise ValueError("give the points either as ebno_db or as esno_db.")
        if esno_db is not None:
            self._check_known("esno_db")
            ebno_db = (checks.vector("esno_db", esno_db) - self.run[ESNO_OFFSET]).round(9)
        points = [self._point_at(x) for x in checks.vector("ebno_db", ebno_db).tolist()]
        return SweepResult(points, self.run)

    def vouched(self) -> "SweepResult":
        """The result, given your word that the link has no rare cause of errors besides fading.

        ``rare=True`` cannot rule out such a cause in your own code, in a front end, or behind a
        one-tap receiver on a moving channel. It does not trust the points of such a link, and gives
        them wide intervals. This method lifts that doubt, and no other.
        """
        points = [point._replace(counts=point.counts.vouched()) for point in self._points]
        for index, point in enumerate(points):
            if not point.counts.distrust_reason():
                points[index] = point._replace(status=point.status.removesuffix(NOT_TRUSTED))
        return SweepResult(points, self.run)

    def _point_at(self, ebno_db: float) -> Point:
        return next((x for x in self._points if is_rounding(x.ebno_db, ebno_db)), Point(ebno_db))

    def __repr__(self) -> str:
        table = progress.Table.of(self.run)
        return "\n".join([table.header(), *map(table.row, self._points)])

    def _check_known(self, *names: str) -> None:
        if PEAK not in self.run and (needs := set(names) - {"ber", "bler", "ebno_db"}):
            raise ValueError(f"{min(needs)} {NEEDS_LINK}. An old checkpoint may lack the rate too.")

    def curve(self, metric: str = "ber", axis: str = "ebno_db") -> list[np.ndarray]:
        """Return the arrays ``axis``, ``metric``, and the low and high ends of the 95% interval.

        They hold only the simulated points, in order of rising Eb/N0.
        """
        metric = checks.choice("metric", metric, tuple(_METRICS))
        axis = checks.choice("axis", axis, tuple(curves.AXES))
        self._check_known(metric, axis)
        order = [i for i in np.argsort(self.ebno_db) if self.simulated[i]]
        names = (axis, metric, f"{metric}_low", f"{metric}_high")
        return [getattr(self, name)[order] for name in names]

    def _check_trusted(self, axis: str, used: np.ndarray) -> None:
        """Refuse if any point at the values ``used`` of the ``axis`` is not trusted."""
        for snr_db, point in zip(getattr(self, axis), self._points, strict=True):
            if snr_db in used and (reason := point.counts.distrust_reason()):
                raise ValueError(
                    f"this needs the point at {snr_db:g} dB, which cannot be trusted: {reason}. "
                    "result.at(result.ebno_db[result.trusted]) leaves such points out."
                )

    def diversity(self, metric: str = "ber") -> Diversity:
        """Estimate the diversity order: the slope of the ``"ber"`` or the ``"bler"`` curve.

        A rate that falls by d decades over 10 dB has the order d. The result has the arrays
        ``ebno_db``, ``order``, ``low`` and ``high``, with one entry for each pair of neighbouring
        points with errors. ``ebno_db`` is the middle of the pair, and ``low`` and ``high`` are the
        ends of the order's 95% interval.
        """
        curve = self.curve(checks.choice("metric", metric, ("ber", "bler")))
        ebno_db, *rates = (x[curve[1] > 0] for x in curve)
        if len(ebno_db) < 2:
            raise ValueError("a slope needs two points with errors. Add points or frames.")
        self._check_trusted("ebno_db", ebno_db)
        return diversity_of(ebno_db, *rates)

    def _crossing(self, target: float, metric: str, axis: str) -> tuple[float, float, float]:
        target = checks.real("target", target, positive=True)
        snr_db, *rates = self.curve(metric, axis)
        # ``excess`` falls through zero at the target. It is log(error rate / target), or the
        # spectral efficiency that is missing to the target.
        if metric.lower() == "spectral_efficiency":
            if target > self.run[PEAK]:
                raise ValueError(
                    f"the target is {target:g} bit/s/Hz, above the peak of {self.run[PEAK]:g}. "
                    "Use a share of that peak, or a higher MCS."
                )
            excess, high, low = (target - x for x in rates)
        else:
            with np.errstate(divide="ignore"):
                excess, low, high = (np.log(x / target) for x in rates)
        around = np.flatnonzero((excess[:-1] >= 0) & (excess[1:] <= 0) & np.isfinite(excess[1:]))
        if not len(around):
            own = self.run.get("metric", "ber")
            if own not in ("ber", metric.lower()):
                raise ValueError(
                    f"the {metric} does not cross {target:g}. Did you mean metric={own!r}?"
                )
            raise ValueError(
                f"no two neighbouring points with errors enclose a {metric} of {target:g}. "
                "Add points or frames."
            )
        pair = slice(around[0], around[0] + 2)
        self._check_trusted(axis, snr_db[pair])

        def crossing(values: np.ndarray, fallback: float) -> float:
            x0, x1 = snr_db[pair]
            y0, y1 = values[pair]
            return float(x0 + (x1 - x0) * y0 / (y0 - y1)) if y0 > y1 else fallback

        centre = crossing(excess, snr_db[pair].mean())
        return centre, min(crossing(low, -np.inf), centre), max(crossing(high, np.inf), centre)

    def ebno_at(self, target: float, metric: str = "ber") -> Crossing:
        """The Eb/N0 at which ``"ber"``, ``"bler"`` or ``"spectral_efficiency"`` reaches ``target``.

        The result has the fields ``ebno_db``, ``low`` and ``high``: the value in dB, and its 95%
        interval. The logarithm of an error rate, or the efficiency itself, is interpolated linearly
        between the two points around the target. So are the ends of their intervals. The interval
        does not account for the curve's bend between the points.
        """
        return Crossing(*self._crossing(target, metric, "ebno_db"))

    def esno_at(self, target: float, metric: str = "ber") -> SymbolCrossing:
        """Like ``ebno_at``, but return the Es/N0 in dB."""
        return SymbolCrossing(*self._crossing(target, metric, "esno_db"))

    def plot(
        self,
        ax: Axes | None = None,
        label: str | None = None,
        *,
        metric: str = "ber",
        theory: ArrayLike | Callable[[np.ndarray], ArrayLike] | None = None,
        theory_label: str | None = None,
        axis: str | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the curve with error bars, and arrows for upper limits. Returns the axes.

        A red ring marks each point that is not ``trusted``.

        Args:
            ax: The Matplotlib axes to draw on. The default is the current axes.
            label: The curve's name in the legend.
            metric: ``"ber"``, ``"bler"`` or ``"spectral_efficiency"``.
            theory: A second curve to overlay: one rate per point, or a function from Eb/N0 values
                in dB to rates.
            theory_label: The overlay's name in the legend. The default follows ``label``.
            axis: The x axis, ``"ebno_db"`` or ``"esno_db"``. The default is the axis of the curves
                already in ``ax``, or else the axis that ``sweep`` was given.
            **style: Keyword arguments for Matplotlib's ``errorbar``.
        """
        ax = curves.axes_or_current(ax)
        axis = axis or curves.axis_of(ax) or self.run.get("axis", "ebno_db")
        axis = checks.choice("axis", axis, tuple(curves.AXES))
        metric = checks.choice("metric", metric, tuple(_METRICS))
        curve = self.curve(metric, axis)
        snr_db = getattr(self, axis)
        theory_label = theory_label or (label and f"{label}, theory")
        overlay = None
        if callable(theory):
            grid = np.linspace(self.ebno_db.min(), self.ebno_db.max(), 25)
            offset = snr_db[0] - self.ebno_db[0]
            overlay = curves.Overlay(grid + offset, theory(grid), theory_label)
        elif theory is not None:
            order = np.argsort(self.ebno_db)
            rates = checks.vector("theory", theory, len(order))
            overlay = curves.Overlay(snr_db[order], rates[order], theory_label)
        curves.draw_curve(ax, curve, axis, _METRICS[metric], label, style, overlay)
        x, y, _, _ = curve
        is_untrusted = np.isin(x, snr_db[~self.trusted]) & (y > 0)
        return curves.mark_untrusted(ax, x[is_untrusted], y[is_untrusted])

    def add_to(self, plot_ber: PlotBER, legend: str = "", metric: str = "ber") -> None:
        """Add the points that have errors to ``plot_ber``, a Sionna ``PlotBER``."""
        checks.instance("plot_ber", plot_ber, PlotBER, "a PlotBER of Sionna")
        ebno_db, rate, *_ = self.curve(checks.choice("metric", metric, ("ber", "bler")))
        self._check_trusted("ebno_db", ebno_db[rate > 0])
        plot_ber.add(
            ebno_db[rate > 0], rate[rate > 0], is_bler=metric.lower() == "bler", legend=legend
        )

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return all columns as a dict of arrays, which ``pandas.DataFrame`` accepts."""
        names = _COLUMNS + (_RARE_COLUMNS if self.run.get("rare") else ())
        return {name: getattr(self, name) for name in names}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file with a header and one row per point."""
        with written_whole(path) as new, new.open("w", newline="", encoding="utf-8") as file:
            columns = self.to_dict()
            rows = zip(*(column.tolist() for column in columns.values()), strict=True)
            csv.writer(file).writerows([list(columns), *rows])

    def to_mat(self, path: str | os.PathLike[str]) -> None:
        """Write a MATLAB file with one variable per column, and ``run`` as JSON text."""
        columns = {
            name: column.astype(object if name == "status" else float)
            for name, column in self.to_dict().items()
        }
        variables = columns | {"run": json.dumps(self.run)}
        if not isinstance(path, str | os.PathLike):  # An open file.
            scipy.io.savemat(path, variables, oned_as="column")
            return
        with written_whole(path) as new:
            scipy.io.savemat(new, variables, oned_as="column")
