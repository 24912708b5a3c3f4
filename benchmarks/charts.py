"""Pictures of the studies' tables: ``python -m benchmarks.charts``.

Each picture is drawn from its table in the docs, so it needs no simulation.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from benchmarks.common import DOCS, PICTURES

_NUMBER = r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?"
_MARKERS = "osD^v"
#: The header, and then the rows.
Table = list[list[str]]


def _table(name: str) -> Table:
    pages = "".join(page.read_text(encoding="utf-8") for page in DOCS.rglob("*.md"))
    text = pages.split(f"<!-- {name} -->")[1].split("<!-- end -->")[0].replace("`", "")
    header, _, *rows = text.strip().splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in (header, *rows)]


def _interval(cell: str) -> tuple[float, float, float]:
    """A cell's value, and its distances to both ends of any interval. NaN if it has no value."""
    found = re.match(rf"({_NUMBER})(?: ± ({_NUMBER})(%?)| \(({_NUMBER}) to ({_NUMBER})\))?", cell)
    has_no_errors = cell.startswith("0 in")
    if not found or has_no_errors:
        return math.nan, 0, 0
    value = float(found[1].replace(",", ""))
    if found[4]:
        return value, value - float(found[4]), float(found[5]) - value
    half_width = float(found[2] or 0) * (value / 100 if found[3] else 1)
    return value, half_width, half_width


def _dots(
    ax: Axes,
    table: Table,
    *,
    label: str,
    columns: Sequence[int],
    axis: str,
    log: bool = False,
    names: Sequence[str] = (),
    ideal: float | None = None,
) -> None:
    """One line of dots per row, and one colour per column. ``label`` formats a row's cells."""
    header, *rows = table
    for i, column in enumerate(columns):
        values, *errors = np.transpose([_interval(row[column]) for row in rows])
        heights = np.arange(len(rows)) + 0.13 * (i - (len(columns) - 1) / 2)
        name = names[i] if names else header[column]
        ax.errorbar(values, heights, xerr=errors, fmt=_MARKERS[i], markersize=5, label=name)
    if ideal is not None:
        ax.axvline(ideal, color="black", linewidth=0.8)
    ax.set_yticks(range(len(rows)), [label.format(*row) for row in rows])
    ax.set(xlabel=axis, xscale="log" if log else "linear", ylim=(len(rows) - 0.5, -0.5))
    ax.tick_params("x", which="minor", labelbottom=False)
    ax.figure.set_figheight(1.4 + 0.3 * len(rows))


def _lines(ax: Axes, table: Table, *, label: str, x: str, y: str, log: bool = False) -> None:
    """One curve per row, over the columns whose headers are in dB."""
    header, *rows = table
    columns = [i for i, name in enumerate(header) if re.fullmatch(r"\d+ dB", name)]
    points = [_interval(header[i])[0] for i in columns]
    colours: dict[str, str] = {}
    for row in rows:
        # A second row of the same link gets the same colour, and dashes.
        style = "s--" if row[0] in colours else "o-"
        colour = colours.setdefault(row[0], f"C{len(colours)}")
        values = [_interval(row[i])[0] for i in columns]
        ax.plot(points, values, style, color=colour, markersize=4, label=label.format(*row))
    ax.set(xlabel=x, ylabel=y, yscale="log" if log else "linear", xticks=points)


_FOR_BER, _FOR_BLER = "Eb/N0 for a BER of 1e-3 (dB)", "Eb/N0 for a BLER of 1e-2 (dB)"
_TAP_ERRORS = partial(_lines, label="{0}; {1}", x="Es/N0 (dB)", y="NMSE of the taps (dB)")
_PUBLISHED = partial(_dots, columns=[2, 3], axis="BER", log=True)
_SECONDS = partial(_dots, axis="Seconds", log=True, names=["rare=True", "Plain"])
_CHARTS: dict[str, Callable[[Axes, Table], None]] = {
    "floors": partial(
        _dots, label="{0}", columns=[1, 2, 3], axis="BER (no dot if there was no error)", log=True
    ),
    "no_eff": partial(
        _dots, label="{0} bits, {1}", columns=[2, 3, 4, 5], axis="Error power / no_eff", ideal=1
    ),
    "defaults": partial(
        _dots, label="{0}", columns=[1, 3], axis=_FOR_BER, names=["Default", "More effort"]
    ),
    "rounding": partial(
        _dots, label="{0}, {1}", columns=[2, 3], axis=_FOR_BER, names=["AFDM", "OFDM"]
    ),
    "tdl": partial(_lines, label="{0}", x="Eb/N0 (dB)", y="BER", log=True),
    "nmse": _TAP_ERRORS,
    "wide_nmse": _TAP_ERRORS,
    "estimation": partial(_dots, label="{0}", columns=[2, 3, 4], axis=_FOR_BER),
    "superimposed_gap": partial(_dots, label="{0}", columns=[1, 3], axis=_FOR_BLER),
    "coded": partial(_dots, label="{0}, rate {1}", columns=[2, 3, 4, 5, 6], axis=_FOR_BLER),
    "decoders": partial(_dots, label="({0}), {1} dB", columns=[3, 4], axis="Wrong words", log=True),
    "index_modulation": partial(_dots, label="{0}", columns=[1, 2, 3, 4], axis=_FOR_BER),
    "papr": partial(
        _dots,
        label="U = {0}",
        columns=[1, 2, 3, 4],
        axis="PAPR that one frame in 1,000 exceeds (dB)",
        names=["At the sample rate", "Its closed form", "Oversampled by 4", "Its closed form"],
    ),
    "amplifier": partial(_lines, label="U = {0}", x="Back-off (dB)", y="BER", log=True),
    "secret": partial(_dots, label="{0}-bit symbols", columns=[1, 2], axis="BER", log=True),
    "angles": partial(
        _dots,
        label="{0}",
        columns=[3, 4],
        axis="RMSE / bound",
        names=["First target", "Second target"],
        ideal=1,
    ),
    "false_alarms": partial(
        _dots, label="A = {0}, d = {1}", columns=[2, 4, 5], axis="Share of the frames", log=True
    ),
    "fair_iterative": partial(
        _dots, label="{0}", columns=[1], axis="Spectral efficiency (bit/s/Hz)"
    ),
    "rare_coverage": partial(
        _dots, label="{0}, BER {2}", columns=[5], axis="Mean estimate / exact BER", ideal=1
    ),
    "rare_agreement": partial(_dots, label="{0}", columns=[2, 3], axis="Error rate", log=True),
    "rare_depth": partial(_SECONDS, label="{0}: {1}", columns=[3, 4]),
    "rare_overhead": partial(_SECONDS, label="{0}", columns=[2, 3], log=False),
    "raviteja_qpsk": partial(_PUBLISHED, label="{1} dB, graph: {0}"),
    "raviteja_16qam": partial(_PUBLISHED, label="{1} dB, settings: {0}"),
    "bemani_slopes": partial(_dots, label="{0} paths", columns=[3, 4], axis="Decades per 10 dB"),
    "bemani_otfs": partial(
        _dots, label="{0}", columns=[1, 2], axis="Es/N0 (dB)", names=["BER 1e-2", "BER 1e-3"]
    ),
    "pusch": partial(
        _dots, label="{0}", columns=[3, 4, 5, 6], axis="Es/N0 for 70% of the peak (dB)"
    ),
}


def draw(names: Sequence[str] = ()) -> None:
    """Draw the pictures of the named tables, or of all. Names without a chart are skipped."""
    for name in [x for x in _CHARTS if not names or x in names]:
        figure, ax = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
        _CHARTS[name](ax, _table(name))
        ax.grid(alpha=0.3)
        if len(ax.get_legend_handles_labels()[1]) > 1:
            figure.legend(loc="outside right upper", fontsize="small", frameon=False)
        figure.savefig(PICTURES / f"{name}.png", dpi=100)
        plt.close(figure)


if __name__ == "__main__":
    draw()
