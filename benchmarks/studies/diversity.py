"""AFDM, OTFS and OFDM down to 1e-12 on a frame that is small enough for ML and the union bound."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from sionna.phy import config

import sionna_afdm as afdm
from benchmarks.common import PICTURES, table
from benchmarks.studies.rare import rare

_WAVEFORMS = {"AFDM": afdm.AFDM(8, max_doppler=1), "OTFS": afdm.OTFS(2, 4), "OFDM": afdm.OFDM(8)}
#: About where each waveform has a BER of 1e-12, in dB.
_LAST_POINTS = {"Whole": (62, 104, 110), "Fractional": (62, 74, 80)}


def _curve(ax: Any, name: str, whole: bool, last: float) -> list[Any]:
    frame = afdm.Frame(_WAVEFORMS[name], "cpp", 1)
    paths = afdm.RayleighPaths([0, 1], max_doppler=1, integer_doppler=whole)
    detector = afdm.MLDetector(frame, 1, hard_out=True, precision="double")
    link = afdm.Link(frame, paths, detector, 1, precision="double")
    grid = np.linspace(10, last, 25)
    config.seed = 1
    bounds = afdm.theory.ml_ber_bound(frame, paths, grid, 1)

    def bound(ebno_db: Any) -> np.ndarray:
        return np.exp(np.interp(ebno_db, grid, np.log(bounds)))

    result = rare(link, np.linspace(10, last, 6).round(), target_rel_width=0.5, max_frames=6e7)
    result.plot(ax, name, theory=bound, theory_label=f"{name}, union bound")
    _, order, low, high = result.diversity()
    slopes = [f"{order[i]:.2f} ± {(high[i] - low[i]) / 2:.2f}" for i in (1, -1)]
    return [name, *slopes, f"{last:.0f} dB", f"{result.ber[-1]:.1e}", f"{bound(last):.1e}"]


@plt.style.context(afdm.plots.PAPER_STYLE)
def diversity() -> str:
    """Two paths, so full diversity is a slope of 2."""
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), sharey=True, layout="constrained")
    rows = []
    for ax, (shifts, lasts) in zip(axes, _LAST_POINTS.items(), strict=True):
        for name, last in zip(_WAVEFORMS, lasts, strict=True):
            rows.append([shifts, *_curve(ax, name, shifts == "Whole", last)])
        ax.set(title=f"{shifts} Doppler shifts", ylim=(1e-13, 0.1))
    figure.savefig(PICTURES / "diversity.png", dpi=150)
    header = ["Doppler shifts", "Waveform", "Second slope", "Last slope", "Last point"]
    return table([*header, "Its BER", "Its bound"], rows)
