"""A table that grows by a row a point, under a progress bar. Notebooks show both too."""

import sys
from typing import Any

from tqdm import tqdm

from sionna_afdm.simulation.counts import Point

HEADER = (
    f"{'Eb/N0':>6} {'BER':>9} {'95% interval':>20} {'BLER':>9} {'bit errors':>11} "
    f"{'frames':>11} {'frames/s':>9}  stopped by"
)


def table_row(point: Point) -> str:
    """One line under ``HEADER``."""
    counts = point.counts
    if not counts.frames:
        return f"{point.ebno_db:6g} {'':74} {point.status}"
    low, high = counts.ber_interval()
    interval = f"{low:.2e} .. {high:.2e}" if counts.bit_errors else f"< {high:.2e}"
    return (
        f"{point.ebno_db:6g} {counts.bit_errors / counts.bits:9.2e} {interval:>20} "
        f"{counts.block_errors / counts.blocks:9.2e} {counts.bit_errors:11d} {counts.frames:11d} "
        f"{counts.frames / max(point.seconds, 1e-9):9.0f}  {point.status}"
    )


class Progress:
    """Shows the current point, if enabled."""

    def __init__(self, enabled: bool, mode: str | None = None, reason: str = "") -> None:
        self._enabled = enabled
        self._bar: Any = None
        if enabled:
            print(f"graph_mode={mode!r}: {reason}.", HEADER, sep="\n", flush=True)

    def update(self, point: Point, share: float) -> None:
        """Move the bar. A log file gets only the finished rows."""
        if not self._enabled or not (sys.stdout.isatty() or "ipykernel" in sys.modules):
            return
        if self._bar is None:
            layout = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}"
            self._bar = tqdm(total=1, bar_format=layout, leave=False, file=sys.stdout, miniters=0)
        text = f"{point.counts.block_errors} errors in {point.counts.frames} frames"
        self._bar.set_description_str(f"{point.ebno_db:6g} dB: {text}", refresh=False)
        self._bar.update(share - self._bar.n)

    def finish(self, point: Point) -> None:
        """Replace the bar with the point's row."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        if self._enabled:
            print(table_row(point), flush=True)
