"""Shows that long work goes on."""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
#: Whether compiling shows a bar. With ``None``, it does so in a terminal or a notebook.
_shows_compiling: bool | None = None


def with_progress(items: Iterable[T], label: str) -> Iterable[T]:
    """``items``, with a bar on stderr once they have taken five seconds."""
    redraw = 0.2 if sys.stderr.isatty() else 30.0
    return tqdm(items, label, leave=False, delay=5, mininterval=redraw, maxinterval=60)


def compiling(jobs: Iterable[T], total: int) -> Iterable[T]:
    """``jobs``, with a bar on stderr that counts the kernels that have been compiled."""
    is_interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    is_shown = is_interactive if _shows_compiling is None else _shows_compiling
    layout = "Compiling kernels, once for this machine: {n} of {total} |{bar:20}| {elapsed}"
    return tqdm(jobs, total=total, leave=False, disable=not is_shown, bar_format=layout, miniters=1)


@contextlib.contextmanager
def showing_compilation(is_shown: bool) -> Iterator[None]:
    """Within this context, show or hide the bar of ``compiling``, wherever stderr leads."""
    global _shows_compiling
    previous, _shows_compiling = _shows_compiling, is_shown
    try:
        yield
    finally:
        _shows_compiling = previous
