"""Draws curves, matrices and the statistics of a waveform."""

from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import to_hex
from matplotlib.markers import MarkerStyle

from sionna_afdm.frame import Frame
from sionna_afdm.plots.statistics import papr, spectrum
from sionna_afdm.plots.style import legend_text

AXES = {"ebno_db": "$E_b/N_0$ (dB)", "esno_db": "$E_s/N_0$ (dB)"}
EFFICIENCY = "spectral efficiency (bit/s/Hz)"
_UNTRUSTED = "not trusted"


def _finish(ax: Any, **labels: str) -> Any:
    ax.set(**labels)
    ax.grid(True, which="both", alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=None if plt.rcParams["font.size"] < 10 else "small")
    return ax


def _dashes_of(line: Any) -> Any:
    """The dash pattern that the style's cycle pairs with the line's colour, or else the line's."""
    cycle = {
        to_hex(x["color"]): x.get("linestyle")
        for x in plt.rcParams["axes.prop_cycle"]
        if "color" in x
    }
    return cycle.get(to_hex(line.get_color())) or line.get_linestyle().replace("None", "-")


def axis_of(ax: Any) -> str | None:
    """The key in ``AXES`` of the x-axis of ``ax``, or of the current axes, if they have curves."""
    ax = ax or plt.gca()
    return next((name for name, x in AXES.items() if ax.lines and x == ax.get_xlabel()), None)


def _listed(results: Any) -> list[Any]:
    if isinstance(results, Mapping):
        return list(results.values())
    return list(results) if isinstance(results, Iterable) else [results]


def draw_curve(
    ax: Any,
    curve: list[np.ndarray],
    names: tuple[str, str],
    labels: tuple[str | None, str | None],
    overlay: tuple[np.ndarray, np.ndarray] | None,
    style: dict[str, Any],
) -> Any:
    """The drawing behind ``SweepResult.plot``."""
    ax = ax or plt.gca()
    if (shown := axis_of(ax)) and AXES[shown] != names[0]:
        raise ValueError(
            f"these axes already have curves over {shown}. Use other axes, or axis={shown!r}."
        )
    ebno_db, rate, low, high = curve
    is_error_rate = names[1] != EFFICIENCY
    seen = (rate > 0) | (not is_error_rate)
    is_styled = "marker" in plt.rcParams["axes.prop_cycle"].keys
    defaults = (
        {"capsize": 1.5, "elinewidth": 0.6}
        if is_styled
        else {"marker": "o", "markersize": 4, "capsize": 2}
    )
    bars, (label, theory_label) = (
        np.array([rate - low, high - rate])[:, seen],
        map(legend_text, labels),
    )
    line = ax.errorbar(ebno_db[seen], rate[seen], bars, label=label, **(defaults | style)).lines[0]
    # Colour, line style and marker are all given, so that the extra lines do not advance the
    # style's cycle.
    same = {"color": line.get_color(), "linestyle": "", "marker": "_"}
    if not seen.all():
        ax.errorbar(ebno_db[~seen], high[~seen], high[~seen] / 2, uplims=True, **same)
    if overlay:
        dashes = {"linestyle": _dashes_of(line), "marker": "", "linewidth": 1}
        ax.plot(
            overlay[0], np.ma.masked_less_equal(overlay[1], 0), label=theory_label, **same | dashes
        )
        if not {"linestyle", "ls"} & set(style):
            line.set_linestyle("")
    return _finish(
        ax, yscale="log" if is_error_rate else "linear", xlabel=names[0], ylabel=names[1]
    )


def mark_untrusted(ax: Any, levels: np.ndarray, rates: np.ndarray) -> Any:
    """Draw a ring around these points. All rings in the axes share one legend entry."""
    if not len(levels):
        return ax
    label = None if _UNTRUSTED in ax.get_legend_handles_labels()[1] else _UNTRUSTED
    ring = MarkerStyle("o", "full")  # Matplotlib takes no edge colour for a style's open markers.
    ax.scatter(levels, rates, 120, "none", ring, edgecolors="red", zorder=3, label=label)
    return _finish(ax)


def envelope(results: Iterable[Any]) -> list[np.ndarray]:
    """The best spectral efficiency among the sweep ``results`` at each Es/N0.

    Use it to combine the results of several modulation and coding schemes (MCS). It returns four
    arrays: the Es/N0 of all the results' points in dB, the best efficiency at each, and the lower
    and upper ends of its confidence interval. Each result's curve is taken as linear between its
    points, 0 before its first point, and constant after its last point.
    """
    curves = [result.curve("spectral_efficiency", "esno_db") for result in _listed(results)]
    if not (curves := [curve for curve in curves if len(curve[0])]):
        raise ValueError("an envelope needs the results of sweeps. Give at least one.")
    levels = np.unique(np.concatenate([curve[0] for curve in curves]))
    values = [[np.interp(levels, x, y, left=0) for y in rates] for x, *rates in curves]
    return [levels, *np.max(values, 0)]


def plot_envelope(
    results: Iterable[Any],
    ax: Any = None,
    label: str | None = None,
    *,
    show_curves: bool = True,
    **style: Any,
) -> Any:
    """Plot the ``envelope`` of the results.

    With ``show_curves``, each result is also drawn, as a faint line in the envelope's colour.
    """
    ax, results = ax or plt.gca(), _listed(results)
    draw_curve(ax, envelope(results), (AXES["esno_db"], EFFICIENCY), (label, None), None, style)
    faint = {"linestyle": "-", "marker": "", "linewidth": 0.6, "alpha": 0.35}
    colour = ax.containers[-1].lines[0].get_color()
    for result in results * show_curves:
        ax.plot(*result.curve("spectral_efficiency", "esno_db")[:2], color=colour, **faint)
    return ax


def plot_matrix(matrix: Any, ax: Any = None, title: str = "", range_db: float = 40.0) -> Any:
    """Show a matrix's magnitudes in dB, relative to its largest entry.

    Entries that lie more than ``range_db`` below the largest are left blank.
    """
    ax, magnitude = ax or plt.gca(), np.abs(matrix)
    if magnitude.ndim != 2:
        raise ValueError(f"matrix has the shape {magnitude.shape}. Select one, as in matrix[0].")
    level = 20 * np.ma.log10(magnitude / (magnitude.max() or 1))
    image = ax.imshow(np.ma.masked_less(level, -range_db), "viridis_r", vmin=-range_db, vmax=0)
    ax.figure.colorbar(image, ax=ax, label="dB", shrink=0.8)
    ax.set(title=legend_text(title), xlabel="column", ylabel="row")
    return ax


def plot_papr(frame: Frame, ax: Any = None, label: str | None = None, **options: Any) -> Any:
    """Plot how often a frame's PAPR exceeds each level (the CCDF). ``options`` go to ``papr``."""
    ax, levels = ax or plt.gca(), np.sort(papr(frame, **options))
    ax.semilogy(
        levels,
        np.arange(len(levels), 0, -1) / len(levels),
        label=legend_text(label),
        markevery=0.15,
    )
    return _finish(ax, xlabel="PAPR (dB)", ylabel="share of frames above")


def plot_spectrum(frame: Frame, ax: Any = None, label: str | None = None, **options: Any) -> Any:
    """Plot the power spectral density. ``options`` go to ``spectrum``."""
    ax, (hertz, density) = ax or plt.gca(), spectrum(frame, **options)
    ax.plot(hertz / 1e6, density, label=legend_text(label), linewidth=1, markevery=0.15)
    return _finish(ax, xlabel="frequency (MHz)", ylabel="power density (dB)")
