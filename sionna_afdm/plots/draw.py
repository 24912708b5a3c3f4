"""Draws curves, matrices and the statistics of a waveform."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from sionna_afdm.frame import Frame
from sionna_afdm.plots.statistics import papr, spectrum


def _finish(ax: Any, **labels: str) -> Any:
    ax.set(**labels)
    ax.grid(True, which="both", alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def draw_curve(
    ax: Any,
    curve: list[np.ndarray],
    ylabel: str,
    label: str | None,
    overlay: tuple[np.ndarray, np.ndarray] | None,
    style: dict[str, Any],
) -> Any:
    """The drawing behind ``SweepResult.plot``."""
    ax = ax or plt.gca()
    ebno_db, rate, low, high = curve
    seen = rate > 0
    defaults = {"marker": "o", "markersize": 4, "capsize": 2, "linestyle": "" if overlay else "-"}
    bars = np.array([rate - low, high - rate])[:, seen]
    drawn = ax.errorbar(ebno_db[seen], rate[seen], bars, label=label, **(defaults | style))
    color = drawn.lines[0].get_color()
    if not seen.all():
        ax.errorbar(ebno_db[~seen], high[~seen], high[~seen] / 2, uplims=True, fmt="_", color=color)
    if overlay:
        ax.plot(*overlay, color=color, linewidth=1)
    return _finish(ax, yscale="log", xlabel="$E_b/N_0$ (dB)", ylabel=ylabel)


def plot_matrix(matrix: Any, ax: Any = None, title: str = "", range_db: float = 40.0) -> Any:
    """Show a matrix's magnitudes in dB below the largest. Those beyond ``range_db`` are blank."""
    ax, magnitude = ax or plt.gca(), np.abs(matrix)
    if magnitude.ndim != 2:
        raise ValueError(f"matrix has the shape {magnitude.shape}. Select one, as in matrix[0].")
    level = 20 * np.ma.log10(magnitude / (magnitude.max() or 1))
    image = ax.imshow(np.ma.masked_less(level, -range_db), "viridis_r", vmin=-range_db, vmax=0)
    ax.figure.colorbar(image, ax=ax, label="dB", shrink=0.8)
    ax.set(title=title, xlabel="column", ylabel="row")
    return ax


def plot_papr(frame: Frame, ax: Any = None, label: str | None = None, **options: Any) -> Any:
    """Plot how often a frame's PAPR exceeds each level (the CCDF). ``options`` go to ``papr``."""
    ax, levels = ax or plt.gca(), np.sort(papr(frame, **options))
    ax.semilogy(levels, np.arange(len(levels), 0, -1) / len(levels), label=label)
    return _finish(ax, xlabel="PAPR (dB)", ylabel="share of frames above")


def plot_spectrum(frame: Frame, ax: Any = None, label: str | None = None, **options: Any) -> Any:
    """Plot the power spectral density. ``options`` go to ``spectrum``."""
    ax, (hertz, density) = ax or plt.gca(), spectrum(frame, **options)
    ax.plot(hertz / 1e6, density, label=label, linewidth=1)
    return _finish(ax, xlabel="frequency (MHz)", ylabel="power density (dB)")
