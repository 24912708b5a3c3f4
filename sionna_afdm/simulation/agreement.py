"""Checks that a worker of a cluster simulates the same link as its client."""

from typing import NamedTuple

from sionna_afdm.core.inspection.fingerprint import fingerprint
from sionna_afdm.kernels import backend
from sionna_afdm.simulation import identity, resuming
from sionna_afdm.simulation.checkpoint import package_versions
from sionna_afdm.simulation.counts import Counts
from sionna_afdm.simulation.simulator import Simulator

_FIX = "Give all workers the same packages, modules and files as this process."


class Evidence(NamedTuple):
    """What one process has made of a link.

    Attributes:
        environment: The package versions and the kernels.
        revision: The revision of the results.
        code: A digest of each of the user's functions that the link reaches.
        config: The link's config and weights, if they describe it completely.
        counts: Those of one seeded batch, or ``None`` if the seed does not determine them.
    """

    environment: dict[str, str]
    revision: int
    code: dict[str, str]
    config: object
    counts: Counts | None


def evidence_of(simulator: Simulator, lowest_db: float) -> Evidence:
    """Describe the simulator's link, and send one batch through it."""
    link, ebno_db = simulator.link, resuming.probe_db(simulator, lowest_db)
    environment = package_versions() | {"kernels": backend.get_backend()}
    (counts,) = simulator.batches(ebno_db, range(1))
    if not simulator.has_users_code:
        return Evidence(environment, resuming.REVISION, {}, identity.describe(link, None), counts)
    (again,) = simulator.batches(ebno_db, range(1))
    code = {path: x for path, x in fingerprint(link).items() if path.endswith("<code>")}
    return Evidence(environment, resuming.REVISION, code, None, counts if again == counts else None)


def _batch_difference(here: Evidence, there: Evidence) -> str | None:
    if here.counts is None:
        is_alike = here.environment == there.environment
        return None if is_alike else "the seed does not fix the counts, so they cannot be compared"
    if there.counts is None:
        return "the seed fixes the link's counts here, but not there"
    ours, theirs = here.counts.bit_errors, there.counts.bit_errors
    # A config describes a link completely, so its batch needs to show only a larger change.
    has_same_config = here.config is not None and here.config == there.config
    is_rounding = has_same_config and resuming.differ_by_rounding(here.counts, there.counts)
    if is_rounding or here.counts.agrees_with(there.counts):
        return None
    return (
        f"a seeded batch has {ours} errors in {here.counts.bits} bits here, but {theirs} in "
        f"{there.counts.bits} there"
    )


def _difference(here: Evidence, there: Evidence) -> str | None:
    if here.environment["sionna_afdm"] != there.environment["sionna_afdm"]:
        return "it has another release of this package"
    if here.revision != there.revision:
        return f"its results have the revision {there.revision}, and ours {here.revision}"
    for path, digest in here.code.items():
        if there.code.get(path, digest) != digest:
            return f"it has other code for {path.removesuffix('<code>').rstrip('.') or 'the link'}"
    return _batch_difference(here, there)


def check_worker(here: Evidence, there: Evidence) -> None:
    """Refuse the counts of a worker whose evidence is ``there``, unless it agrees with ours."""
    difference = _difference(here, there)
    if difference is None:
        return
    own = here.environment
    others = [
        f"{x} {y} (here {own.get(x)})" for x, y in there.environment.items() if y != own.get(x)
    ]
    versions = f" It runs with {', '.join(others)}." if others else ""
    raise RuntimeError(
        f"a worker may not simulate the same link: {difference}.{versions} None of its batches "
        f"were counted. {_FIX}"
    )
