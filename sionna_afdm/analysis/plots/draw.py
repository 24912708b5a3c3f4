"""Draws envelopes, matrices and the statistics of a waveform."""

from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from sionna_afdm.analysis.plots.statistics import papr, spectrum
from sionna_afdm.frame import Frame
from sionna_afdm.simulation.curves import AXES, EFFICIENCY, draw_curve, finish, legend_text


def _listed(results: Any) -> list[Any]:
    if isinstance(results, Mapping):
        return list(results.values())
    return list(results) if isinstance(results, Iterable) else [results]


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
    return finish(ax, xlabel="PAPR (dB)", ylabel="share of frames above")


def plot_spectrum(frame: Frame, ax: Any = None, label: str | None = None, **options: Any) -> Any:
    """Plot the power spectral density. ``options`` go to ``spectrum``."""
    ax, (hertz, density) = ax or plt.gca(), spectrum(frame, **options)
    ax.plot(hertz / 1e6, density, label=legend_text(label), linewidth=1, markevery=0.15)
    return finish(ax, xlabel="frequency (MHz)", ylabel="power density (dB)")
