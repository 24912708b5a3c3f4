"""The structure of the channel matrices, and of the Cholesky factor."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from sionna_afdm.analysis.figures.study import Study
from sionna_afdm.channel import RayleighPaths
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.matrices import channel_matrix, effective_channel_matrix
from sionna_afdm.frame import AFDM, Frame

_SYMBOLS = {"Psi": r"$\Psi$", "L": "$L$", "L^H": "$L^H$"}


def _taps(frame: Frame) -> np.ndarray:
    paths = RayleighPaths(range(frame.guard_length + 1), max_doppler=1, integer_doppler=True)
    return np.asarray(DoublySelectiveChannel(frame, paths, precision="double").draw_taps(1)[0])


def _show(
    study: Study, named: dict[str, np.ndarray], rows: int, size: tuple[float, float]
) -> Figure:
    figure, axes = plt.subplots(rows, len(named) // rows, figsize=size, sharex=True, sharey=True)
    for ax, (name, matrix) in zip(axes.ravel(), named.items(), strict=True):
        level = 20 * np.ma.log10(abs(matrix) / abs(matrix).max())
        image = ax.imshow(np.ma.masked_less(level, -40), "viridis_r", vmin=-40, vmax=0)
        ax.set_title(_SYMBOLS.get(name, name.replace("H_eff", r"$H_\mathrm{eff}$")))
        for index, row in enumerate(matrix):
            study.record(f"{name}, row {index}", np.arange(len(row)), abs(row))
        offsets = np.subtract(*np.nonzero(abs(matrix) > 1e-12))
        study.find(Matrix=name, Row_less_column=f"{offsets.min()} to {offsets.max()}")
    figure.colorbar(image, ax=axes, label="dB", shrink=0.8)
    return figure


def matrices(study: Study) -> Figure:
    """H and H_eff for both guards, with N = 16 and Q = 3."""
    padded, prefixed = (Frame(AFDM(16, max_doppler=1), guard, 3) for guard in ("zp", "cpp"))
    h = _taps(prefixed)
    named = {}
    for name, frame, taps in (("CPP", prefixed, h), ("ZP", padded, np.roll(h, -3, 0))):
        named[f"{name}: H"] = channel_matrix(frame, taps)
        named[f"{name}: H_eff"] = effective_channel_matrix(frame, taps)
    return _show(study, named, 2, (3.5, 3.1))


def cholesky(study: Study) -> Figure:
    """Ψ = L Lᴴ, with N = 8 and Q = 2."""
    frame = Frame(AFDM(8, max_doppler=1), "zp", 2)
    matrix = channel_matrix(frame, _taps(frame))
    psi = matrix.conj().T @ matrix + 0.1 * np.eye(8)
    lower = np.linalg.cholesky(psi)
    return _show(study, {"Psi": psi, "L": lower, "L^H": lower.conj().T}, 1, (3.5, 1.3))
