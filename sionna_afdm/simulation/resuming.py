"""The one rule by which a checkpoint is extended.

Its revision, its settings, and its link's config and weights must be those of the present call.
Unless the user has described the link, so must the code of the user's own parts, the values that
this code reaches, and the counts of one seeded batch.
"""

from pathlib import Path
from typing import Any

from sionna_afdm.core.inspection.fingerprint import fingerprint
from sionna_afdm.link import Link
from sionna_afdm.simulation import identity
from sionna_afdm.simulation.checkpoint import CheckpointError
from sionna_afdm.simulation.counts import Counts
from sionna_afdm.simulation.simulator import Simulator

#: Raise this whenever a seed gives other counts than before, and say why in the changelog.
REVISION = 7
Run = dict[str, Any]
_SETTINGS = ("seed", "batch_size", "graph_mode", "soft_estimates")
#: A link's seeded batch is sent at no more than this Eb/N0, so that it has errors to compare.
_HIGHEST_PROBE_DB = 0.0
#: Another CPU rounds differently, which changes this share of an iterative receiver's errors.
_MOST_ROUNDED = 0.02


def describe_run(simulator: Simulator, description: object) -> Run:
    """The revision, the settings, and the link's config and description."""
    run = {name: getattr(simulator.settings, name) for name in _SETTINGS}
    if simulator.settings.rare:
        run["rare"] = True
    return run | {"revision": REVISION, "link": identity.describe(simulator.link, description)}


def _is_described(run: Run) -> bool:
    return "description" in (run["link"] or {})


def probe_db(simulator: Simulator, lowest_db: float) -> float:
    """The Eb/N0 of the seeded batch by which a link is recognised."""
    return min(lowest_db, _HIGHEST_PROBE_DB) if isinstance(simulator.link, Link) else lowest_db


def differ_by_rounding(old: Counts, new: Counts) -> bool:
    """Whether another CPU's rounding may explain the difference between two runs of one batch."""
    slack = _MOST_ROUNDED + 1 / max(old.block_errors, 1)
    return abs(new.bit_errors - old.bit_errors) <= slack * old.bit_errors


def _probe(simulator: Simulator, ebno_db: float) -> Counts:
    (counts,) = simulator.batches(ebno_db, range(1))
    return counts


def _changed_by_a_call(before: dict[str, str], after: dict[str, str]) -> list[str]:
    """The paths of the values that differ, where a container that has grown counts as a whole."""
    changed = [path for path in before | after if before.get(path) != after.get(path)]
    return sorted({path.removesuffix(".<length>") for path in changed})


def _without(digests: dict[str, str], paths: list[str]) -> dict[str, str]:
    inside = tuple(f"{path}." for path in paths)
    return {path: x for path, x in digests.items() if not f"{path}.".startswith(inside)}


def evidence(simulator: Simulator, run: Run, lowest_db: float) -> Run:
    """What a new checkpoint stores to recognise its link, besides ``describe_run``."""
    if _is_described(run):
        return {}
    link, ebno_db = simulator.link, probe_db(simulator, lowest_db)
    before, counts = fingerprint(link), _probe(simulator, ebno_db)
    is_repeatable = not simulator.has_users_code or _probe(simulator, ebno_db) == counts
    # A value that a call changes, such as a counter, is not a setting.
    state = _changed_by_a_call(before, fingerprint(link))
    found: Run = {"values": _without(before, state), "state": state}
    return found | {"probe": {"ebno_db": ebno_db} | counts.as_json()} if is_repeatable else found


def without_new_state(simulator: Simulator, stored: Run) -> Run:
    """The ``stored`` run at the end of a sweep, whose batches may have changed further values."""
    if "values" not in stored or not simulator.has_users_code:
        return stored
    now = _without(fingerprint(simulator.link), stored["state"])
    state = _changed_by_a_call(stored["values"], now)
    return stored | {"values": _without(stored["values"], state), "state": stored["state"] + state}


def _setting_difference(run: Run, stored: Run) -> str | None:
    if stored.get("rare") != run.get("rare"):
        return f"it was made {'with' if stored.get('rare') else 'without'} rare=True"
    difference = identity.first_difference({key: stored[key] for key in run}, run)
    if difference and ".seed " in difference:
        return f"{difference}. A random part needs seed=, or a function that builds the link"
    return difference


def _code_difference(simulator: Simulator, stored: Run) -> str | None:
    if "values" not in stored:
        return None
    old, new = stored["values"], _without(fingerprint(simulator.link), stored["state"])
    path = next((path for path in old | new if old.get(path) != new.get(path)), None)
    if path is None:
        return None
    if path.endswith("<code>"):
        return f"the code of {path.removesuffix('<code>').rstrip('.') or 'the link'} has changed"
    return f"{path} is {old.get(path, 'absent')} in the file, but {new.get(path, 'absent')} now"


def _batch_difference(simulator: Simulator, stored: Run) -> str | None:
    if "probe" not in stored:
        return None
    fields = dict(stored["probe"])
    ebno_db = fields.pop("ebno_db")
    old, new = Counts(**fields), _probe(simulator, ebno_db)
    # A config describes a link completely, so its batch needs to show only a larger change.
    is_built_in = stored["link"] is not None and not simulator.has_users_code
    if new.agrees_with(old) or (is_built_in and differ_by_rounding(old, new)):
        return None
    return (
        f"a seeded batch at {ebno_db:g} dB had {old.bit_errors} bit errors, and now has "
        f"{new.bit_errors}"
    )


def check_revision(path: Path, stored: Run) -> None:
    """Refuse to extend a checkpoint whose counts are from another revision of the results."""
    revision = stored.get("revision", 1)
    if revision != REVISION:
        raise CheckpointError(
            f"{path} has results of revision {revision}, and this release gives revision "
            f"{REVISION}, so their counts must not be mixed. SweepResult.load still reads the "
            "file. To simulate, give another path."
        )


def check_same_link(path: Path, simulator: Simulator, run: Run, stored: Run) -> None:
    """Refuse to extend the checkpoint of another link, or one that has other settings."""
    fix = "Repeat the original call, or give another path."
    difference = _setting_difference(run, stored)
    if difference is None:
        difference = _code_difference(simulator, stored) or _batch_difference(simulator, stored)
        fix += " To decide yourself when a link has changed, give description= from the start."
    if difference:
        raise CheckpointError(f"{path} belongs to another configuration: {difference}. {fix}")
