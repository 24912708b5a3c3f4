"""Checkpoints that are named for the user, in a folder that outlasts a release.

``sweep`` never extends the counts of another revision. So each revision gets its own files.
"""

from pathlib import Path

from sionna_afdm.simulation import CheckpointError, checkpoint
from sionna_afdm.simulation.resuming import REVISION


def path_in(folder: Path, stem: str) -> Path:
    """The checkpoint with this name, for the present revision of the results."""
    return folder / f"{stem}.r{REVISION}.json"


def _is_earlier(path: Path) -> bool:
    try:
        run, _ = checkpoint.read(path)
    except (CheckpointError, OSError):
        return False
    return bool(run.get("revision", 1) < REVISION)


def notice_of_earlier(folder: Path, prefix: str = "") -> str | None:
    """A line for the user if files of an earlier revision in ``folder`` start with ``prefix``."""
    if not any(map(_is_earlier, folder.glob(f"{prefix}*.json"))):
        return None
    return (
        f"{folder} has checkpoints of an earlier revision of the results. They stay as they are, "
        "and this run counts anew in files of its own."
    )
