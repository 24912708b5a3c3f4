"""File locks that also work on file systems without locking, which many clusters have."""

import contextlib
import errno
import time
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

try:
    import fcntl
except ImportError:  # Windows, whose locks always work.
    fcntl = None  # type: ignore[assignment]


@contextlib.contextmanager
def _try_lock(path: Path) -> Iterator[bool]:
    if fcntl is None:
        try:
            held = FileLock(path).acquire(timeout=0)
        except Timeout:
            yield False
        else:
            with held:
                yield True
        return
    # Without flock, filelock would use a marker file, which a killed job leaves behind.
    with path.open("a") as file:
        is_free = True
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            is_free = error.errno not in (errno.EAGAIN, errno.EACCES)
        yield is_free


@contextlib.contextmanager
def locked(path: Path, seconds: float) -> Iterator[bool]:
    """Hold the lock ``path``. Yield ``False`` if another process still has it after ``seconds``.

    If the file system has no locks, this yields ``True`` at once. So code that writes under the
    lock must also be safe without the lock, by using an atomic rename.
    """
    deadline = time.monotonic() + seconds
    while True:
        with _try_lock(path) as is_free:
            if is_free or time.monotonic() >= deadline:
                yield is_free
                return
        time.sleep(0.1)
