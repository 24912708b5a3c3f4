"""Recognises a link by a few numbers from the output of each stage, for a seeded batch."""

from typing import Any

import numpy as np

from sionna_afdm.link.probes import recording
from sionna_afdm.simulation.simulator import Simulator

#: For each stage, in the order of the signal path, the numbers of ``_summary``.
Summaries = dict[str, list[float]]

_NUM_SAMPLES = 4
#: Above this Eb/N0, a receiver's rounding errors could be mistaken for a change of the link.
_HIGHEST_DB = 20.0
#: Another CPU or backend rounds differently, and a receiver's linear solve amplifies that.
_TOLERANCE, _TOLERANCE_AFTER_A_SOLVE = 2e-5, 2e-3
_AFTER_A_SOLVE = ("estimator", "equalizer", "detector", "demapper", "decoder")


def _summary(output: Any) -> list[float]:
    """The logarithm of a typical magnitude, then the mean magnitude and a few sample values.

    The mean and the samples are relative to the typical magnitude, and are compressed into the unit
    circle. So one tolerance suits them all, and the rare, huge outputs of a nearly singular channel
    do not outweigh the others.
    """
    values = np.ravel(output)
    sizes = np.abs(values)
    typical = float(np.quantile(sizes, 0.9)) or float(sizes.max()) or 1.0
    places = (np.arange(1, _NUM_SAMPLES + 1) * 0.618034 % 1 * len(values)).astype(int)
    samples = values[places] / (typical + sizes[places])
    mean = np.mean(sizes / (typical + sizes), dtype=float)
    numbers = np.nan_to_num([np.log(typical), mean, *samples.real, *samples.imag])
    return [round(float(x), 7) for x in numbers]


def summarise(simulator: Simulator, ebno_db: float) -> Summaries:
    """Summarise each stage's output for the first batch, at ``ebno_db`` but at most 20 dB.

    Only a ``Link`` has stages.
    """
    with recording() as outputs:
        simulator.run_eagerly(min(ebno_db, _HIGHEST_DB))
    return {stage: _summary(output) for stage, output in outputs.items()}


def first_changed(stored: Summaries, found: Summaries) -> str | None:
    """The first stage in both summaries whose numbers differ by more than rounding."""
    for stage in (stage for stage in stored if stage in found):
        tolerance = _TOLERANCE_AFTER_A_SOLVE if stage in _AFTER_A_SOLVE else _TOLERANCE
        if not np.allclose(stored[stage], found[stage], rtol=0, atol=tolerance):
            return stage
    return None


def repeatable(simulator: Simulator, ebno_db: float) -> Summaries:
    """Like ``summarise``, but stop before the first stage that draws unseeded random numbers."""
    first = summarise(simulator, ebno_db)
    changed = first_changed(first, summarise(simulator, ebno_db)) if first else None
    stages = list(first)
    return {stage: first[stage] for stage in stages[: stages.index(changed) if changed else None]}
