"""The pictures of the README and the introduction, and the letter's figures."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import sionna_afdm as afdm
from benchmarks.common import PICTURES, write_table
from sionna_afdm.analysis.figures import FIGURES, Study


@plt.style.context(afdm.plots.PAPER_STYLE)
def pictures() -> str:
    """Draw the introduction's picture, and let the command draw the README's."""
    figure, axes = plt.subplots(2, 2, figsize=(5.5, 3.6), sharey="row")
    n, paths = 64, afdm.FixedPaths([0.7, 0.5, -0.5], [0, 1, 2], [0, 1, 0])
    for (top, bottom), waveform in zip(
        axes.T, (afdm.OFDM(n), afdm.AFDM(n, max_doppler=1)), strict=True
    ):
        frame = afdm.Frame(waveform, "cpp", 2)
        tone = np.asarray(waveform.modulate(np.eye(n, dtype=complex)[20:21]))[0]
        frequency = np.angle(tone[1:] / tone[:-1]) / (2 * np.pi) % 1 * n
        top.plot(frequency, linestyle="", marker=".", fillstyle="full")
        top.set(title=f"{type(waveform).__name__}: subcarrier 20", xlabel="Sample", ylim=(0, n))
        h = afdm.DoublySelectiveChannel(frame, paths).draw_taps(1)[0]
        bottom.bar(range(n), abs(afdm.matrices.effective_channel_matrix(frame, h)[:, 20]))
        bottom.set(
            title="Symbol 20 after three paths",
            xlabel="Received symbol",
            xlim=(8, 26),
            xticks=range(8, 27, 3),
        )
    axes[0, 0].set_ylabel("Frequency (spacings)")
    axes[1, 0].set_ylabel("Magnitude")
    figure.savefig(PICTURES / "afdm.png", dpi=150)

    command = [sys.executable, "-c", "import sionna_afdm_cli; sionna_afdm_cli.main([])"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(command, cwd=folder, check=True)
        shutil.copyfile(Path(folder, "ber.png"), PICTURES / "readme.png")
    return ""


def letter() -> str:
    """Redraw the letter's figures, and put their findings into their page."""
    with tempfile.TemporaryDirectory() as folder:
        for name, draw in FIGURES.items():
            findings = Study(name, Path(folder), 1.0, 1).run(draw)
            if name not in ("matrices", "cholesky", "complexity"):
                write_table(f"figure_{name}", findings)
            files = [f"{name}.csv"]
            if name != "sensitivity":  # Its picture only repeats its table.
                files.append(f"{name}.png")
            for file in files:
                (PICTURES.parent / "figures" / file).write_bytes(Path(folder, file).read_bytes())
    return ""
