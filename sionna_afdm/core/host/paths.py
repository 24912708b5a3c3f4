"""Expands and checks the file paths that users give."""

import os
from pathlib import Path


def typed_path(path: str | os.PathLike[str]) -> Path:
    """An absolute path, with ``~`` and environment variables expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a path must be a string or a Path, but it is {path!r}.")
    return Path(os.path.expandvars(os.fspath(path))).expanduser().resolve()


def output_path(path: str | os.PathLike[str]) -> Path:
    """``typed_path`` for a file that is about to be written. It creates the file's folder."""
    result = typed_path(path)
    if result.is_dir():
        raise IsADirectoryError(f"{result} is a folder. Give the name of a file in it.")
    result.parent.mkdir(parents=True, exist_ok=True)
    return result
