"""Draws envelopes, matrices and the statistics of a waveform."""

from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from numpy.typing import ArrayLike

from sionna_afdm.analysis.plots.statistics import papr, spectrum
from sionna_afdm.core import checks
from sionna_afdm.frame import Frame
from sionna_afdm.simulation.curves import (
    EFFICIENCY,
    axes_or_current,
    draw_curve,
    finish,
    legend_text,
)
from sionna_afdm.simulation.result import SweepResult

_Results = SweepResult | Iterable[SweepResult] | Mapping[Any, SweepResult]


def _listed(results: _Results) -> list[SweepResult]:
    if isinstance(results, Mapping):
        results = results.values()
    listed = results if isinstance(results, Iterable) else [results]
    return [checks.instance("each result", x, SweepResult, "what sweep returns") for x in listed]


def envelope(results: _Results) -> list[np.ndarray]:
    """The best spectral efficiency among the sweep ``results`` at each Es/N0.

    Use it to combine the results of several modulation and coding schemes (MCS). It returns four
    arrays: the Es/N0 of all the results' points in dB, the best efficiency at each, and the lower
    and upper ends of its confidence interval. Each result's curve is taken as linear between its
    points, 0 before its first point, and constant after its last point.
    """
    curves = [result.curve("spectral_efficiency", "esno_db") for result in _listed(results)]
    curves = [curve for curve in curves if len(curve[0])]
    if not curves:
        raise ValueError("an envelope needs the results of sweeps. Give at least one.")
    levels = np.unique(np.concatenate([curve[0] for curve in curves]))
    values = [[np.interp(levels, x, y, left=0) for y in rates] for x, *rates in curves]
    return [levels, *np.max(values, 0)]


def plot_envelope(
    results: _Results,
    ax: Axes | None = None,
    label: str | None = None,
    *,
    show_curves: bool = True,
    **style: Any,
) -> Axes:
    """Plot the ``envelope`` of the results.

    With ``show_curves``, each result is also drawn, as a faint line in the envelope's colour.
    """
    ax = axes_or_current(ax)
    results = _listed(results)
    draw_curve(ax, envelope(results), "esno_db", EFFICIENCY, label, style)
    if show_curves:
        colour = cast(ErrorbarContainer, ax.containers[-1]).lines[0].get_color()
        for result in results:
            esno_db, efficiency, _, _ = result.curve("spectral_efficiency", "esno_db")
            ax.plot(esno_db, efficiency, color=colour, ls="-", marker="", lw=0.6, alpha=0.35)
    return ax


def plot_matrix(
    matrix: ArrayLike, ax: Axes | None = None, title: str = "", range_db: float = 40.0
) -> Axes:
    """Show a matrix's magnitudes in dB, relative to its largest entry.

    Entries that lie more than ``range_db`` below the largest are left blank.
    """
    ax = axes_or_current(ax)
    range_db = checks.real("range_db", range_db, positive=True)
    if np.asarray(matrix).dtype.kind not in "biufc":
        raise TypeError(
            f"matrix must hold numbers, but it is of type {type(matrix).__name__}. The module "
            "afdm.matrices gives the matrices of a frame."
        )
    magnitude = np.abs(matrix)
    if magnitude.ndim != 2:
        raise ValueError(f"matrix has the shape {magnitude.shape}. Select one, as in matrix[0].")
    level = 20 * np.ma.log10(magnitude / (magnitude.max() or 1))
    image = ax.imshow(np.ma.masked_less(level, -range_db), "viridis_r", vmin=-range_db, vmax=0)
    ax.figure.colorbar(image, ax=ax, label="dB", shrink=0.8)
    ax.set(title=legend_text(title), xlabel="column", ylabel="row")
    return ax


def plot_papr(
    frame: Frame, ax: Axes | None = None, label: str | None = None, **options: Any
) -> Axes:
    """Plot how often a frame's PAPR exceeds each level (the CCDF). ``options`` go to ``papr``."""
    ax = axes_or_current(ax)
    levels = np.sort(papr(frame, **options))
    shares = np.arange(len(levels), 0, -1) / len(levels)
    ax.semilogy(levels, shares, label=legend_text(label), markevery=0.15)
    return finish(ax, xlabel="PAPR (dB)", ylabel="share of frames above")


def plot_spectrum(
    frame: Frame, ax: Axes | None = None, label: str | None = None, **options: Any
) -> Axes:
    """Plot the power spectral density. ``options`` go to ``spectrum``."""
    ax = axes_or_current(ax)
    hertz, density = spectrum(frame, **options)
    ax.plot(hertz / 1e6, density, label=legend_text(label), linewidth=1, markevery=0.15)
    return finish(ax, xlabel="frequency (MHz)", ylabel="power density (dB)")
