"""The error rates that the docs quote beyond the letter's figures."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import sionna_afdm as afdm


def curve(
    link: Any, ebno_db: Any, frames: int, batch_size: int = 1024, **options: Any
) -> afdm.SweepResult:
    """``frames`` a point, with one seed, so that links of one shape see the same channels."""
    defaults = {"target_rel_width": 1e-9, "seed": 1, "progress": False}
    return afdm.sweep(link, ebno_db, batch_size, max_frames=frames, **(defaults | options))


def crossing(result: afdm.SweepResult, target: float, metric: str = "ber") -> str:
    """Where a curve reaches ``target``, in dB."""
    try:
        ebno_db, low, high = result.ebno_at(target, metric)
    except ValueError:
        return f"not by {result.ebno_db.max():g}"
    return f"{ebno_db:.2f} ± {(high - low) / 2:.2f}"


def rate(result: afdm.SweepResult, index: int) -> str:
    """One BER, or that there were no errors."""
    if result.bit_errors[index]:
        return f"{result.ber[index]:.1e}"
    return f"0 in {result.num_bits[index]:.0e} bits"


def needed(
    link: Any, start: float, target: float, frames: int, batch_size: int = 1024, **options: Any
) -> Any:
    """The Eb/N0 for a BLER of ``target``, and half its 95% interval. ``None`` if it is not reached.

    A rough pass finds the place. Two points 1 dB apart around it then share the ``frames``.
    """
    with tempfile.TemporaryDirectory() as folder:
        options = {"checkpoint": Path(folder, "run.json"), "early_stop": False} | options
        grid, quick = np.arange(start, start + 16, 2.0), {"target_frame_errors": 150}
        rough = curve(link, grid, min(150 / target, frames / 8), batch_size, **quick, **options)
        try:
            middle = rough.ebno_at(target, "bler").ebno_db
        except ValueError:
            return None
        fine = curve(link, [middle - 0.5, middle + 0.5], frames / 2, batch_size, **options)
    logs, spreads = np.log(fine.bler / target), np.log(fine.bler_high / fine.bler_low) / 2
    slope = logs[0] - logs[1]
    share = logs[0] / slope
    return middle - 0.5 + share, np.hypot((1 - share) * spreads[0], share * spreads[1]) / slope


def with_margin(found: Any) -> str:
    """A result of ``needed``."""
    return "not reached" if found is None else "{:.2f} ± {:.2f}".format(*found)
