"""The points of a run, kept in step with its checkpoint."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from sionna_afdm.simulation import checkpoint
from sionna_afdm.simulation.counts import Point

_SAVE_SECONDS = 1.0


def is_rounding(a: float, b: float) -> bool:
    """Whether two Eb/N0 values are equal in single precision."""
    return bool(np.float32(a) == np.float32(b))


class PointStore:
    """Holds every point of a run, including stored points that this call did not ask for."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._saved_at = time.monotonic()
        self._is_saved = True
        self.run: dict[str, Any] = {}
        self.points: dict[float, Point] = {}
        if path is not None and path.exists():
            self.run, stored = checkpoint.read(path)
            self.points = {point.ebno_db: point for point in stored}
        self._stored_dbs = np.array(list(self.points))

    def begin(self, run: dict[str, Any]) -> None:
        """Start this run, or resume the stored run."""
        versions = checkpoint.package_versions()
        if not self.run:
            self.run = run | {"versions": [versions]}
            self._is_saved = False
            self.save()
            return
        if versions != self.run["versions"][-1]:
            warnings.warn(
                f"{self._path} was written with {self.run['versions'][-1]}. Its counts stay valid, "
                "but the new ones may differ from those of an uninterrupted run.",
                stacklevel=3,
            )
            self.run["versions"].append(versions)

    def stored_ebno_db(self, ebno_db: float) -> float:
        """The stored Eb/N0 that differs from this one only by rounding, or else this one."""
        if ebno_db in self.points or not self._stored_dbs.size:
            return ebno_db
        nearest = float(self._stored_dbs[abs(self._stored_dbs - ebno_db).argmin()])
        return nearest if is_rounding(nearest, ebno_db) else ebno_db

    def record(self, point: Point) -> None:
        """Keep a point, and save the checkpoint if the last save was over a second ago."""
        self._is_saved &= self.points.get(point.ebno_db) == point
        self.points[point.ebno_db] = point
        if time.monotonic() - self._saved_at > _SAVE_SECONDS:
            self.save()

    def update(self, run: dict[str, Any]) -> None:
        """Keep this description of the run."""
        self._is_saved &= run == self.run
        self.run = run

    def save(self) -> None:
        """Write the checkpoint, if there is one and anything is new."""
        if self._path is not None and not self._is_saved:
            checkpoint.write(self._path, self.run, sorted(self.points.values()))
            self._is_saved = True
        self._saved_at = time.monotonic()
