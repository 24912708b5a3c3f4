"""Prints a table with one row per point, and a progress bar, in terminals and notebooks."""

import sys
from typing import Any, NamedTuple

from tqdm import tqdm

from sionna_afdm.simulation.callables import ESNO_OFFSET, PEAK
from sionna_afdm.simulation.counts import Point

_HEADER = (
    f"{'BER':>9} {'95% interval':>20} {'BLER':>9} {'bit errors':>11} {'frames':>11} "
    f"{'frames/s':>9}  stopped by"
)


class Table(NamedTuple):
    """The table of results. ``esno_offset`` adds Es/N0, and ``peak`` the spectral efficiency."""

    esno_offset: float | None = None
    peak: float | None = None

    @classmethod
    def of(cls, run: dict[str, Any]) -> "Table":
        """The columns that a call of ``sweep`` asked for."""
        offset = run[ESNO_OFFSET] if run.get("axis") == "esno_db" else None
        return cls(offset, run[PEAK] if run.get("metric", "ber") != "ber" else None)

    def header(self) -> str:
        """The names of the columns."""
        start = " Eb/N0 " if self.esno_offset is None else " Es/N0  Eb/N0 "
        if self.peak is not None:
            start += f"{'bit/s/Hz':>9} {'95% interval':>16} "
        return start + _HEADER

    def row(self, point: Point) -> str:
        """One line under the ``header``."""
        counts = point.counts
        start = f"{point.ebno_db:6g} "
        if self.esno_offset is not None:
            start = f"{round(point.ebno_db + self.esno_offset, 6):6g} {point.ebno_db:6.2f} "
        if not counts.frames:
            return start.ljust(self.header().index("stopped by")) + point.status
        if self.peak is not None:
            rate, low, high = (self.peak * x for x in counts.efficiency())
            start += f"{rate:9.3f} {f'{low:.3f} .. {high:.3f}':>16} "
        low, high = counts.ber_interval()
        interval = f"{low:.2e} .. {high:.2e}" if counts.bit_errors else f"< {high:.2e}"
        return (
            f"{start}{counts.ber:9.2e} {interval:>20} "
            f"{counts.bler:9.2e} {counts.bit_errors:11d} "
            f"{counts.frames:11d} {counts.frames / max(point.seconds, 1e-9):9.0f}  {point.status}"
        )


class Progress:
    """Shows the current point, if enabled."""

    def __init__(self, enabled: bool, table: Table, mode: str | None, reason: str) -> None:
        self._enabled, self._table = enabled, table
        self._bar: tqdm | None = None
        if enabled:
            print(f"graph_mode={mode!r}: {reason}.", table.header(), sep="\n", flush=True)

    def update(self, point: Point, share: float) -> None:
        """Move the bar. A log file gets only the finished rows."""
        if not self._enabled or not (sys.stdout.isatty() or "ipykernel" in sys.modules):
            return
        if self._bar is None:
            layout = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}"
            self._bar = tqdm(total=1, bar_format=layout, leave=False, file=sys.stdout, miniters=0)
        text = f"{point.counts.block_errors} errors in {point.counts.frames} frames"
        snr_db = round(point.ebno_db + (self._table.esno_offset or 0), 6)
        self._bar.set_description_str(f"{snr_db:6g} dB: {text}", refresh=False)
        self._bar.update(share - self._bar.n)

    def finish(self, point: Point) -> None:
        """Replace the bar with the point's row."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        if self._enabled:
            print(self._table.row(point), flush=True)
