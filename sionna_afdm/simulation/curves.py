"""Draws the curve of a sweep."""

import re
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.mathtext import MathTextParser
from numpy.typing import ArrayLike

from sionna_afdm.core import checks

AXES = {"ebno_db": "$E_b/N_0$ (dB)", "esno_db": "$E_s/N_0$ (dB)"}
EFFICIENCY = "spectral efficiency (bit/s/Hz)"
_UNTRUSTED = "not trusted"
#: Pandoc's rule for TeX, which leaves prices such as "$5 or $6" alone.
_TEX = re.compile(r"\$[^\s$]([^$]*[^\s$])?\$(?!\d)")


class Overlay(NamedTuple):
    """A second curve, which is drawn in the colour of the first."""

    snr_db: np.ndarray
    rates: ArrayLike
    label: str | None


def _has_tex(label: str) -> bool:
    """Whether all ``$`` signs in ``label`` enclose valid TeX."""
    if "$" in _TEX.sub("", label):
        return False
    try:
        MathTextParser("path").parse(label)
    except ValueError:
        return False
    return True


def legend_text(label: str | None) -> str | None:
    """Escape ``label`` so that Matplotlib shows it as it was typed, with any TeX typeset.

    Matplotlib hides a label that starts with ``_``, so that gets a space until the legend is made.
    """
    if label is None or label == "_nolegend_":
        return label
    label = str(label)
    if "$" in label and not _has_tex(label):
        label = label.replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def legend_entries(ax: Axes) -> tuple[list[Artist], list[str]]:
    """The handles and the labels for a legend."""
    handles, labels = ax.get_legend_handles_labels()
    return handles, [re.sub("^ _", "_", label) for label in labels]


def axes_or_current(ax: Axes | None) -> Axes:
    """The argument ``ax``, or the current axes in place of ``None``."""
    if ax is None:
        return plt.gca()
    return checks.instance("ax", ax, Axes, "one Matplotlib Axes, such as figure.gca()")


def finish(ax: Axes, **labels: str) -> Axes:
    """Label the axes, and add the grid and any legend."""
    ax.set(**labels)
    ax.grid(True, which="both", alpha=0.25)
    handles, labels_shown = legend_entries(ax)
    if handles:
        ax.legend(
            handles, labels_shown, fontsize=None if plt.rcParams["font.size"] < 10 else "small"
        )
    return ax


def _dashes_of(line: Line2D) -> Any:
    """The dash pattern that the style's cycle pairs with the line's colour, or else the line's."""
    coloured = [x for x in plt.rcParams["axes.prop_cycle"] if "color" in x]
    cycle = {to_hex(x["color"]): x.get("linestyle") for x in coloured}
    return cycle.get(to_hex(line.get_color())) or str(line.get_linestyle()).replace("None", "-")


def axis_of(ax: Axes) -> str | None:
    """The key in ``AXES`` of the x-axis of ``ax``, if it has curves."""
    return next((name for name, x in AXES.items() if ax.lines and x == ax.get_xlabel()), None)


def draw_curve(
    ax: Axes,
    curve: list[np.ndarray],
    axis: str,
    ylabel: str,
    label: str | None,
    style: dict[str, Any],
    overlay: Overlay | None = None,
) -> Axes:
    """The drawing behind ``SweepResult.plot``. ``axis`` is a key of ``AXES``."""
    if (shown := axis_of(ax)) and shown != axis:
        raise ValueError(
            f"these axes already have curves over {shown}. Use other axes, or axis={shown!r}."
        )
    ebno_db, rate, low, high = curve
    is_error_rate = ylabel != EFFICIENCY
    seen = (rate > 0) | (not is_error_rate)
    defaults: dict[str, Any] = {"marker": "o", "markersize": 4, "capsize": 2}
    if "marker" in plt.rcParams["axes.prop_cycle"].keys:
        defaults = {"capsize": 1.5, "elinewidth": 0.6}
    bars = np.array([rate - low, high - rate])[:, seen]
    label = legend_text(label)
    line = ax.errorbar(ebno_db[seen], rate[seen], bars, label=label, **(defaults | style)).lines[0]
    # Colour, line style and marker are all given, so that the extra lines do not advance the
    # style's cycle.
    same: dict[str, Any] = {"color": line.get_color(), "linestyle": "", "marker": "_"}
    if not seen.all():
        ax.errorbar(ebno_db[~seen], high[~seen], high[~seen] / 2, uplims=True, **same)
    if overlay:
        dashes = {"linestyle": _dashes_of(line), "marker": "", "linewidth": 1}
        rates = np.ma.masked_less_equal(overlay.rates, 0)
        ax.plot(overlay.snr_db, rates, label=legend_text(overlay.label), **same | dashes)
        if not {"linestyle", "ls"} & set(style):
            line.set_linestyle("")
    return finish(ax, yscale="log" if is_error_rate else "linear", xlabel=AXES[axis], ylabel=ylabel)


def mark_untrusted(ax: Axes, snr_db: np.ndarray, rates: np.ndarray) -> Axes:
    """Draw a ring around these points. All rings in the axes share one legend entry."""
    if not len(snr_db):
        return ax
    label = None if _UNTRUSTED in ax.get_legend_handles_labels()[1] else _UNTRUSTED
    ring = MarkerStyle("o", "full")  # Matplotlib takes no edge colour for a style's open markers.
    ax.scatter(snr_db, rates, 120, "none", marker=ring, edgecolors="red", zorder=3, label=label)
    return finish(ax)
