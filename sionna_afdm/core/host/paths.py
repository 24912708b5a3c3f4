"""The file paths that users give, and files that are written whole or not at all."""

import contextlib
import errno
import glob
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

#: A scratch file's name starts with at most this much of its file's name, as names are limited.
_LONGEST_PREFIX = 200


def typed_path(path: str | os.PathLike[str]) -> Path:
    """An absolute path. A leading ``~`` is the home folder, and all else stays as typed."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a path must be a string or a Path, but it is {path!r}.")
    return Path(os.path.expanduser(path)).absolute()


def output_path(path: str | os.PathLike[str]) -> Path:
    """``typed_path`` for a file that can be written. It creates the file's folder."""
    result = typed_path(path)
    if result.is_dir() or os.fspath(path).endswith(os.sep):
        raise IsADirectoryError(f"{result} is a folder. Give the name of a file in it.")
    result.parent.mkdir(parents=True, exist_ok=True)
    if result.exists() and not os.access(result, os.W_OK):
        raise PermissionError(errno.EACCES, "This file is read-only", str(result))
    return result


def _is_stream(path: Path) -> bool:
    """Whether ``path`` is a pipe, a device or an open descriptor, which no rename may replace."""
    is_descriptor = path.parent.resolve() in (Path("/dev"), Path("/dev/fd").resolve())
    return path.exists() and (is_descriptor or not path.is_file())


@contextlib.contextmanager
def _appended_to(stream: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder, "output.tmp")
        yield scratch
        with stream.open("ab") as file:
            file.write(scratch.read_bytes())


@contextlib.contextmanager
def _renamed_to(target: Path) -> Iterator[Path]:
    # A unique name keeps the file whole even if there are two writers and no lock.
    scratch = target.with_name(f"{target.name[:_LONGEST_PREFIX]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield scratch
        with scratch.open("r+b") as file:  # Some file systems report a full disk only now.
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # The file may be new, or have no permissions to copy.
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


@contextlib.contextmanager
def written_whole(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, whose file replaces ``path`` if the block succeeds.

    The scratch path ends in ``.tmp``, so a writer must be told its format. The new file keeps the
    permissions of the old one, and a symbolic link keeps pointing to it. A stream such as
    ``/dev/stdout`` gets the content when the block ends. An ``OSError`` names ``path``.
    """
    target = output_path(path)
    try:
        with _appended_to(target) if _is_stream(target) else _renamed_to(target.resolve()) as new:
            yield new
    except OSError as error:
        is_about_another_file = error.filename and not str(error.filename).endswith(".tmp")
        if is_about_another_file:
            raise
        cause = f"{error.strerror or error}, so this file was not written"
        raise OSError(error.errno, cause, str(target)) from error


def remove_leftovers(path: Path) -> None:
    """Delete the scratch files that killed processes left while they wrote ``path``."""
    target = path.resolve()
    for leftover in target.parent.glob(f"{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
        leftover.unlink(missing_ok=True)
