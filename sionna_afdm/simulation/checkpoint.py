"""The checkpoint file: versioned JSON with a checksum, replaced atomically, under a lock."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
import sionna
import tensorflow as tf

from sionna_afdm.core import limits
from sionna_afdm.core.host.locks import locked
from sionna_afdm.core.host.paths import remove_leftovers, written_whole
from sionna_afdm.simulation.counts import Counts, Point
from sionna_afdm.simulation.rare.counts import WeightedCounts
from sionna_afdm.version import __version__

_FORMAT = "sionna_afdm.sweep"
#: A file has the lowest version that can hold it. Only the points of ``rare=True`` need version 2.
_PLAIN_VERSION, _VERSION = 1, 2


class CheckpointError(RuntimeError):
    """Raised if a checkpoint cannot be used or written. The file is left unchanged."""


def package_versions() -> dict[str, str]:
    """The versions that the counts may depend on."""
    packages = {"sionna": sionna, "tensorflow": tf, "keras": keras, "numpy": np}
    return {"sionna_afdm": __version__} | {name: p.__version__ for name, p in packages.items()}


def _checksum(data: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def _point(fields: dict[str, Any]) -> Point:
    stored = fields["counts"]
    counts = WeightedCounts.from_json(stored) if "trials" in stored else Counts(**stored)
    return Point(**fields)._replace(counts=counts)


def read(path: Path) -> tuple[dict[str, Any], list[Point]]:
    """The description of the run, and its points."""
    fix = "Restore it from a copy, or give another path."
    try:
        limits.CHECKPOINT_BYTES.check("its size in bytes", path.stat().st_size)
        data = json.loads(path.read_bytes())
    except IsADirectoryError as error:
        raise CheckpointError(f"{path} is a folder. Give the name of a file in it.") from error
    except (ValueError, RecursionError) as error:
        raise CheckpointError(
            f"{path} is damaged or is not a checkpoint ({error}). {fix}"
        ) from error
    if not isinstance(data, dict) or data.get("format") != _FORMAT:
        raise CheckpointError(f"{path} is not a checkpoint of sweep. Give another path.")
    if isinstance(data.get("version"), int) and not 1 <= data["version"] <= _VERSION:
        raise CheckpointError(
            f"{path} has format version {data.get('version')!r}, and this release reads up to "
            f"{_VERSION}. Upgrade sionna_afdm."
        )
    if data.pop("sha256", None) != _checksum(data):
        raise CheckpointError(f"{path} is damaged or was edited: its checksum is wrong. {fix}")
    return data["run"], [_point(fields) for fields in data["points"]]


def write(path: Path, run: dict[str, Any], points: list[Point]) -> None:
    """Replace the file atomically, so that it always holds a whole checkpoint."""
    rows = [point._asdict() | {"counts": point.counts.as_json()} for point in points]
    version = _VERSION if run.get("rare") else _PLAIN_VERSION
    data = {"format": _FORMAT, "version": version, "run": run, "points": rows}
    text = json.dumps(data | {"sha256": _checksum(data)}, indent=1) + "\n"
    try:
        with written_whole(path) as scratch:
            scratch.write_text(text, encoding="utf-8")
    except OSError as error:
        raise CheckpointError(
            f"{path} cannot be written ({error.__cause__ or error}). It still holds the last "
            "checkpoint. Free some space or fix the permissions, and repeat the call."
        ) from error


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Lock the checkpoint against other writers. The system frees the lock if the process dies."""
    with contextlib.ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            is_free = stack.enter_context(locked(Path(f"{path.resolve()}.lock"), 0))
        except OSError as error:
            raise CheckpointError(
                f"{path} cannot be written ({error}). Give another path."
            ) from error
        if not is_free:
            raise CheckpointError(
                f"another sweep is writing {path}. Wait for it to end, or give another path."
            )
        remove_leftovers(path)
        yield
