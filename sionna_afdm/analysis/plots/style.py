"""Figures for one column of a two-column paper."""

import math
from typing import Any, cast

from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sionna_afdm.core import checks
from sionna_afdm.simulation.curves import legend_entries

_COLORS = ["#0b3c8c", "#d55e00", "#00875f", "#000000", "#b0509a", "#3a9ad9", "#9c7a00"]
_DASHES = ["-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (2, 1))]

#: For ``plt.style.use``: 3.5 inches wide, with 8-point type, and no Type 3 fonts in PDF or EPS.
#: Curves differ in their markers and dashes too, so they can be told apart in greyscale.
PAPER_STYLE: dict[Any, Any] = {
    "figure.figsize": (3.5, 2.8),
    "figure.dpi": 150,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "patch.linewidth": 0.5,
    "legend.handlelength": 2.8,
    "legend.labelspacing": 0.25,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.4,
    "lines.linewidth": 1.0,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.7,
    "markers.fillstyle": "none",
    "axes.prop_cycle": cycler(color=_COLORS, linestyle=_DASHES, marker=list("os^vDxP")),
}


def legend_below(ax: Axes, columns: int = 2) -> None:
    """Move a long legend under the axes, where it hides no curve. The figure grows to hold it."""
    checks.instance("ax", ax, Axes, "one Matplotlib Axes, such as figure.gca()")
    columns = checks.integer("columns", columns, 1)
    handles, labels = legend_entries(ax)
    if legend := ax.get_legend():
        legend.remove()
    figure = cast(Figure, ax.figure)
    rows = math.ceil(len(labels) / columns)
    figure.set_layout_engine("constrained")
    figure.set_figheight(figure.get_figheight() + 0.13 * rows)
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, columnspacing=1
    )
