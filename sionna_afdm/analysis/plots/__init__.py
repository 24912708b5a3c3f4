"""Plots. Each takes Matplotlib axes, or draws on the current ones, and returns them."""

from sionna_afdm.analysis.plots.draw import (
    envelope,
    plot_envelope,
    plot_matrix,
    plot_papr,
    plot_spectrum,
)
from sionna_afdm.analysis.plots.statistics import papr, spectrum
from sionna_afdm.analysis.plots.style import PAPER_STYLE, legend_below

__all__ = [
    "PAPER_STYLE",
    "envelope",
    "legend_below",
    "papr",
    "plot_envelope",
    "plot_matrix",
    "plot_papr",
    "plot_spectrum",
    "spectrum",
]
