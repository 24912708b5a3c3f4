"""Describes a run for its checkpoint, and checks that a stored run is the same run."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from sionna_afdm.core import checks
from sionna_afdm.core.host.progress import with_progress
from sionna_afdm.link import LinkBase
from sionna_afdm.simulation import identity, stages
from sionna_afdm.simulation.checkpoint import CheckpointError
from sionna_afdm.simulation.corrections import REVISION, correction_since
from sionna_afdm.simulation.counts import Counts, Point
from sionna_afdm.simulation.simulator import Simulator

_SETTINGS = ("seed", "batch_size", "graph_mode", "soft_estimates")
_MOST_TRIALS = 5
#: In a code's waterfall region, another CPU's rounding can decide whether a whole block decodes.
_FLIPPED_BITS, _FLIPPED_SHARE = 20, 0.2
_FIX = "Repeat the original call, or give another path."


def _total(simulator: Simulator, ebno_db: float, batches: int) -> Counts:
    counts = with_progress(
        simulator.batches(ebno_db, range(batches)), "recognising the link", batches
    )
    return functools.reduce(Counts.plus, counts)


def describe_run(simulator: Simulator, description: Any) -> dict[str, Any]:
    """The settings and the link's config."""
    settings = {name: getattr(simulator.settings, name) for name in _SETTINGS}
    settings |= {"rare": True} if simulator.settings.rare else {}
    return settings | {"link": identity.describe(simulator.link, description)}


def _needs_evidence(simulator: Simulator, described: dict[str, Any] | None) -> bool:
    """Whether the link has neither a description nor a config that describes it completely."""
    return described is None or ("description" not in described and simulator.has_users_code)


def evidence(simulator: Simulator, run: dict[str, Any], levels: list[float]) -> dict[str, Any]:
    """What else a checkpoint stores to recognise its link: part configs, and test batches."""
    link, lowest = simulator.link, min(levels)
    found: dict[str, Any] = {"revision": REVISION}
    if not _needs_evidence(simulator, run["link"]):
        return found
    before, probe = identity.part_configs(link), _total(simulator, lowest, 1)
    # A value that a call changes, such as a counter, is not a setting.
    configs = identity.part_configs(link).items()
    found["configs"] = {name: config for name, config in configs if before.get(name) == config}
    is_link = isinstance(link, LinkBase)
    if not is_link or _total(simulator, lowest, 1) == probe:
        found["probe"] = {"ebno_db": lowest} | probe.as_json()
    found["stages"] = []
    add_trials(simulator, found, levels)
    return found


def add_trials(simulator: Simulator, run: dict[str, Any], levels: list[float]) -> None:
    """Add test batches at a few of these Eb/N0 to ``run``, as a link may vary with Eb/N0."""
    if "stages" not in run or not levels:
        return
    # A callable that is not a ``Link`` or an ``OFDMSlot`` may only work in its graph.
    runs_eagerly = isinstance(simulator.link, LinkBase) or simulator.settings.graph_mode is None
    places = np.linspace(0, len(levels) - 1, _MOST_TRIALS).round().astype(int)
    for level in np.unique(np.sort(levels)[places]).tolist():
        trial: dict[str, Any] = {"ebno_db": level}
        if runs_eagerly:
            trial["outputs"] = stages.repeatable(simulator, level)
        if "probe" in run:
            trial["bit_errors"] = _total(simulator, level, 1).bit_errors
        run["stages"].append(trial)


def _config_difference(link: Any, run: dict[str, Any], stored: dict[str, Any]) -> str | None:
    if stored.get("rare") != run.get("rare"):
        return f"it was made {'with' if stored.get('rare') else 'without'} rare=True"
    if stored["link"] is None and "description" not in (run["link"] or {}):
        run = run | {"link": None}  # The checkpoint may lack a config although the link has one.
    configs = stored.get("configs", {})
    now = identity.part_configs(link) if configs else {}
    difference = (
        identity.first_difference({key: stored[key] for key in run}, run)
        or identity.first_difference(configs, {name: now.get(name) for name in configs})
        or identity.difference_from_parts(stored.get("parts", {}), link)
    )
    if difference and ".seed " in difference:
        return f"{difference}. A random part needs seed=, or a function that builds the link"
    return difference


def _stage_difference(simulator: Simulator, trial: dict[str, Any]) -> str | None:
    ebno_db, outputs = trial["ebno_db"], trial.get("outputs")
    if outputs and (stage := stages.first_changed(outputs, stages.summarise(simulator, ebno_db))):
        return f"for a seeded batch, the stage {stage!r} now has another output"
    return None


def _error_difference(simulator: Simulator, trial: dict[str, Any]) -> str | None:
    ebno_db, before = trial["ebno_db"], trial.get("bit_errors")
    if before is None:
        return None
    now = _total(simulator, ebno_db, 1).bit_errors
    if abs(now - before) <= _FLIPPED_BITS + _FLIPPED_SHARE * before:
        return None
    return f"a seeded batch at {ebno_db:g} dB had {before} bit errors, and now has {now}"


def _known_point(simulator: Simulator, stored: dict[str, Any], points: list[Point]) -> Point | None:
    """Stored counts that the link must reproduce, if its config is not enough to recognise it."""
    if "probe" in stored:
        fields = dict(stored["probe"])
        return Point(fields.pop("ebno_db"), Counts(**fields))
    if "revision" in stored or not _needs_evidence(simulator, stored["link"]):
        return None
    # A file without a revision has no probe if the link has a config. Use the point with the fewest
    # batches instead, and prefer a point with errors.
    done = [point for point in points if point.counts.batches]
    return min(done, key=lambda x: (not x.counts.bit_errors, x.counts.batches), default=None)


def _count_difference(simulator: Simulator, known: Point | None) -> str | None:
    if known is None:
        return None
    if _total(simulator, known.ebno_db, known.counts.batches).agrees_with(known.counts):
        return None
    return (
        "its probe, a seeded batch, now has other counts. If your link cannot repeat a batch, "
        "name it with description= from the start"
    )


def check_same_run(
    path: Path,
    simulator: Simulator,
    run: dict[str, Any],
    stored: dict[str, Any],
    points: list[Point],
    levels: list[float],
) -> None:
    """Refuse a checkpoint of another link, or of a revision with other results for this link."""

    def refuse_if(difference: str | None) -> None:
        if difference:
            raise CheckpointError(f"{path} belongs to another configuration: {difference}. {_FIX}")

    refuse_if(_config_difference(simulator.link, run, stored))
    started = [x.ebno_db for x in points if x.counts.batches and x.ebno_db in levels]
    if correction := correction_since(stored.get("revision", 1), simulator.link, started):
        raise CheckpointError(
            f"{path} is from before a correction that changes this link's results: {correction}. "
            "SweepResult.load still reads it. To simulate, give another path."
        )
    for trial in stored.get("stages", ()):
        refuse_if(_stage_difference(simulator, trial))
    refuse_if(_count_difference(simulator, _known_point(simulator, stored, points)))
    for trial in stored.get("stages", ()):
        refuse_if(_error_difference(simulator, trial))
    if "probe" not in stored and stored.keys() & {"configs", "parts"}:
        checks.warn(
            f"the link of {path} draws random numbers that the seed does not reach, so sweep "
            "cannot tell if that part, or a later one, has changed. Draw from config.tf_rng or "
            "np.random, or name the link with description= from the start."
        )
