"""What the figures share: resumable curves, the CSV behind each plot, and the EVA link."""

import contextlib
import csv
import io
import math
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from sionna.phy import config

from sionna_afdm.analysis.figures import checkpoints
from sionna_afdm.analysis.plots import PAPER_STYLE
from sionna_afdm.channel import RayleighPaths
from sionna_afdm.core import checks
from sionna_afdm.core.checks import SeparabilityWarning
from sionna_afdm.core.host.paths import written_whole
from sionna_afdm.frame import AFDM, OFDM, Frame
from sionna_afdm.link import Link
from sionna_afdm.simulation import SweepResult, sweep

#: The letter's number of MRC-TD iterations at each Eb/N0.
LETTER_SWEEPS = {0: 2, 5: 3, 10: 6, 15: 12}


def eva_setup(
    name: str, max_doppler: float = 1.0, spacing: float = 15e3
) -> tuple[Frame, RayleighPaths]:
    """The frame of ``"ZP-AFDM"``, ``"CPP-AFDM"``, ``"ZP-OFDM"`` or ``"CP-OFDM"``, and EVA paths."""
    guard, kind = name.split("-")
    waveform = AFDM(256, max_doppler=max_doppler) if kind == "AFDM" else OFDM(256)
    frame = Frame(waveform, guard.lower(), 64, spacing)
    return frame, RayleighPaths.from_profile("EVA", frame, max_doppler, pulse=None)


class Study:
    """Runs the simulations of one figure, collects their results, and writes its files."""

    def __init__(self, name: str, folder: Path, effort: float, seed: int) -> None:
        self._name, self._folder, self._seed = name, folder, checks.integer("seed", seed)
        self._effort = checks.real("effort", effort, positive=True)
        self._rows: list[tuple[Any, ...]] = []
        self._findings: list[dict[str, str]] = []
        self._checkpoints = folder / "checkpoints"
        self._notice = checkpoints.notice_of_earlier(self._checkpoints, f"{name}-")

    def scaled(self, count: float) -> int:
        """Scale ``count``, which is given for the default effort, to this study's effort."""
        return math.ceil(count * self._effort)

    def curve(
        self,
        series: str,
        link: Link,
        ebno_db: Any,
        frames: float,
        *,
        width: float | None = None,
        batch_size: int = 1024,
        **options: Any,
    ) -> SweepResult:
        """Simulate ``frames`` per point, or until the interval has the relative ``width``.

        All curves share one seed, so links of the same shape see the same channels and noise.
        """
        print(f"\n{self._name}: {series}", flush=True)
        stem = "".join(c if c.isalnum() else "-" for c in f"{self._name} {series} {self._seed}")
        path = checkpoints.path_in(self._checkpoints, stem)
        if self._notice and not path.exists():
            print(self._notice, file=sys.stderr)
            self._notice = None
        result = sweep(
            link,
            ebno_db,
            batch_size,
            target_rel_width=1e-9 if width is None else width / self._effort**0.5,
            max_frames=self.scaled(frames),
            seed=self._seed,
            checkpoint=path,
            forward_keyboard_interrupt=True,
            **options,
        )
        self.record(series, result.ebno_db, result.ber, result.ber_low, result.ber_high)
        return result

    def record(self, series: str, x: Any, y: Any, low: Any = "", high: Any = "") -> None:
        """Add rows to the CSV."""
        columns = (np.ravel(column).tolist() for column in np.broadcast_arrays(x, y, low, high))
        self._rows += [(series, *row) for row in zip(*columns, strict=True)]

    def find(self, **cells: str) -> None:
        """Add a row of measured results, to be read beside the letter's claim."""
        self._findings.append({name.replace("_", " "): cell for name, cell in cells.items()})

    def run(self, draw: Callable[["Study"], Figure]) -> str:
        """Draw the figure, write its files, and return its findings as a Markdown table."""
        self._folder.mkdir(parents=True, exist_ok=True)
        config.seed = self._seed
        pictures = {"pdf": io.BytesIO(), "png": io.BytesIO()}
        with warnings.catch_warnings(), plt.style.context(PAPER_STYLE):
            # The letter's small frames are too short to separate their paths.
            warnings.simplefilter("ignore", SeparabilityWarning)
            figure = draw(self)
            for ending, file in pictures.items():
                figure.savefig(file, format=ending)
        plt.close(figure)
        table = io.StringIO()
        csv.writer(table).writerows([("series", "x", "y", "low", "high"), *self._rows])
        header = list(self._findings[0])
        rows = [header, ["---"] * len(header), *(row.values() for row in self._findings)]
        text = "".join(f"| {' | '.join(row)} |\n" for row in rows)
        contents = {ending: file.getvalue() for ending, file in pictures.items()}
        contents |= {"csv": table.getvalue().encode(), "txt": text.encode()}
        with contextlib.ExitStack() as stack:  # No file is replaced until all are on the disk.
            for ending, content in contents.items():
                path = self._folder / f"{self._name}.{ending}"
                stack.enter_context(written_whole(path)).write_bytes(content)
        return text
