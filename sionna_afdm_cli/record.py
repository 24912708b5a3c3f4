"""The file that records a run. Its checksums tell the command's own files from the user's."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path

from sionna_afdm.simulation.checkpoint import package_versions

#: Without checksums in the record, these contents mark the files that belong to it.
_MARKS = {".csv": b"label,ebno_db,", ".mat": b"parameters", ".png": b"Matplotlib"}


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _refusal(path: Path) -> FileExistsError:
    return FileExistsError(
        f"{path} would be replaced, but this command did not write it, or it has been changed "
        "since. Move or delete it, or give another --output."
    )


class Record:
    """The record at ``path``, which may not exist yet.

    Attributes:
        flags: The flags of the recorded run, or ``None`` if there is no record.
    """

    def __init__(self, path: Path) -> None:
        self.flags: dict[str, object] | None = None
        self._checksums: dict[str, str] | None = {}
        if not path.exists():
            return
        try:
            stored = json.loads(path.read_bytes())
            self.flags, _ = dict(stored["flags"]), stored["versions"]["sionna_afdm"]
            self._checksums = dict(stored["files"]) if "files" in stored else None
        except (ValueError, KeyError, TypeError):
            raise _refusal(path) from None

    def _has_written(self, path: Path) -> bool:
        content = path.read_bytes()
        if self._checksums is None:
            return _MARKS[path.suffix] in content
        return self._checksums.get(path.name) == _checksum(content)

    def check_own(self, paths: Iterable[Path]) -> None:
        """Refuse to replace any of these files, unless it is as a recorded run has left it."""
        for path in paths:
            if path.is_file() and not self._has_written(path):
                raise _refusal(path)

    def updated(self, run: Mapping[str, object], contents: Mapping[Path, bytes]) -> bytes:
        """The record of a run that writes these contents. Earlier runs' files stay listed."""
        checksums = {path.name: _checksum(content) for path, content in contents.items()}
        files = (self._checksums or {}) | checksums
        text = json.dumps({**run, "files": files}, indent=1, ensure_ascii=False)
        return f"{text}\n".encode(errors="backslashreplace")


def description(flags: Mapping[str, object]) -> dict[str, object]:
    """What every record tells about its run."""
    return {"flags": flags, "versions": package_versions()}
