"""Describes a run for its checkpoint, and makes sure that a stored one is the same."""

import functools
from pathlib import Path
from typing import Any

from sionna_afdm.host.progress import with_progress
from sionna_afdm.simulation import identity
from sionna_afdm.simulation.checkpoint import CheckpointError
from sionna_afdm.simulation.corrections import REVISION, correction_since
from sionna_afdm.simulation.counts import Counts, Point
from sionna_afdm.simulation.simulator import Simulator

_SETTINGS = ("seed", "batch_size", "graph_mode", "soft_estimates")
_FIX = "Repeat the original call, or give another path."


def _total(simulator: Simulator, ebno_db: float, batches: int) -> Counts:
    counts = with_progress(
        simulator.batches(ebno_db, range(batches)), "recognising the link", batches
    )
    return functools.reduce(Counts.plus, counts)


def describe_run(simulator: Simulator, description: Any) -> dict[str, Any]:
    """The settings and the link's config."""
    settings = {name: getattr(simulator.settings, name) for name in _SETTINGS}
    return settings | {"link": identity.describe(simulator.link, description)}


def evidence(simulator: Simulator, run: dict[str, Any], ebno_db: float) -> dict[str, Any]:
    """What else recognises a link that its config does not: its settings, and one seeded batch."""
    link = simulator.link
    if identity.is_fully_described(link, run["link"]):
        return {"revision": REVISION}
    before, probe = identity.fingerprint(link), _total(simulator, ebno_db, 1)
    # What a call changes, such as a counter, is no setting.
    parts = {path: x for path, x in identity.fingerprint(link).items() if before.get(path) == x}
    found = {"revision": REVISION, "parts": parts}
    if parts and _total(simulator, ebno_db, 1) != probe:  # It has randomness beyond our seed.
        return found
    return found | {"probe": {"ebno_db": ebno_db} | probe._asdict()}


def _repeats(simulator: Simulator, stored: dict[str, Any], points: list[Point]) -> bool:
    """Whether the link gives stored counts again, where its config cannot vouch for it."""
    if "probe" in stored:
        fields = dict(stored["probe"])
        known = Point(fields.pop("ebno_db"), Counts(**fields))
    elif "revision" in stored or identity.is_fully_described(simulator.link, stored["link"]):
        return True
    else:  # The first release trusted the config of the user's parts.
        done = [point for point in points if point.counts.batches]
        if not done:
            return True
        known = min(done, key=lambda point: (not point.counts.bit_errors, point.counts.batches))
    return identity.counts_agree(
        known.counts, _total(simulator, known.ebno_db, known.counts.batches)
    )


def check_same_run(
    path: Path,
    simulator: Simulator,
    run: dict[str, Any],
    stored: dict[str, Any],
    points: list[Point],
    levels: list[float],
) -> None:
    """Refuse to extend a checkpoint of another link, or one from before a correction."""
    link = simulator.link
    if stored["link"] is None and "description" not in (run["link"] or {}):
        run = run | {"link": None}  # A link may have gained a config since.
    difference = identity.first_difference({key: stored[key] for key in run}, run)
    if not difference and stored.get("parts"):
        now = identity.fingerprint(link)
        difference = identity.first_difference(
            stored["parts"], {key: now.get(key) for key in stored["parts"]}
        )
    if difference:
        hint = " A random part needs seed=, or a function that builds the link." * (
            ".seed " in difference
        )
        raise CheckpointError(
            f"{path} belongs to another configuration: {difference}. {_FIX}{hint}"
        )
    started = [
        point.ebno_db for point in points if point.counts.batches and point.ebno_db in levels
    ]
    if correction := correction_since(stored.get("revision", 1), link, started):
        raise CheckpointError(
            f"{path} is from before a correction that changes this link's results: {correction}. "
            "SweepResult.load still reads it. To simulate, give another path."
        )
    if not _repeats(simulator, stored, points):
        raise CheckpointError(
            f"{path} belongs to another configuration: its probe, a seeded batch that recognises "
            f"parts without a config, now has other counts. {_FIX} If your link cannot repeat a "
            "batch, name it with description= from the start."
        )
