"""Shows that long work goes on."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def with_progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """``items``, with a bar on stderr once they have taken five seconds."""
    redraw = 0.2 if sys.stderr.isatty() else 30.0
    return tqdm(items, label, total, leave=False, delay=5, mininterval=redraw, maxinterval=60)
