"""``sweep``: Monte Carlo runs with error bars, checkpoints and clusters."""

import contextlib
import itertools
import math
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sionna_afdm.core import checks, limits
from sionna_afdm.core.compat.processes import check_not_forked
from sionna_afdm.core.host.paths import typed_path
from sionna_afdm.core.randomness import draw_seed, preserved_generators
from sionna_afdm.simulation import resuming
from sionna_afdm.simulation.callables import ESNO_OFFSET, NEEDS_LINK, scales_of
from sionna_afdm.simulation.checkpoint import exclusive
from sionna_afdm.simulation.cluster import Cluster
from sionna_afdm.simulation.counts import Point
from sionna_afdm.simulation.progress import Progress, Table
from sionna_afdm.simulation.rare.levels import LOWEST_RATE, TooRare
from sionna_afdm.simulation.rare.walkers import OutOfTime
from sionna_afdm.simulation.result import SweepResult
from sionna_afdm.simulation.simulator import TURN, Settings, Simulator
from sionna_afdm.simulation.stopping import StoppingRule
from sionna_afdm.simulation.store import PointStore, is_rounding

if TYPE_CHECKING:
    from distributed import Client


class _NoWorkers(Exception):
    """The cluster had no worker for as long as a point may take."""


class _Sweep:
    """Takes batches in the order of their indices, so the counts do not depend on who ran them."""

    def __init__(
        self, local: Simulator, runner: Simulator | Cluster, rule: StoppingRule, store: PointStore
    ) -> None:
        self._local, self._runner, self._rule, self._store = local, runner, rule, store

    def _extend(self, point: Point, progress: Progress) -> Point:
        """Add batches until the stopping rule is met, or the frame cap should be reached."""
        rule, counts = self._rule, point.counts
        per_batch: float = self._local.settings.batch_size
        if counts.batches:
            per_batch = counts.frames / counts.batches
        missing = math.ceil(min((rule.max_frames - counts.frames) / per_batch, sys.maxsize // 2))
        self._runner.warm_up(point.ebno_db)
        # The clock stands still while a worker starts up.
        start = time.perf_counter() - self._runner.start_up_seconds - point.seconds
        indices = range(counts.batches, counts.batches + missing)
        deadline = time.time() + rule.max_seconds - point.seconds
        try:
            levels = self._local.levels_for(point, deadline)
            with contextlib.closing(self._runner.work(point.ebno_db, levels, indices)) as batches:
                for batch in batches:
                    seconds = time.perf_counter() - self._runner.start_up_seconds - start
                    point = point.plus(batch, max(seconds, point.seconds + 1e-9))
                    self._store.record(point)
                    share = rule.progress(point)
                    progress.update(point, share)
                    if share >= 1:
                        break
        except OutOfTime:
            seconds = time.perf_counter() - self._runner.start_up_seconds - start
            return self._local.after_timeout(point, max(seconds, rule.max_seconds))
        if point.counts.batches == counts.batches:
            raise _NoWorkers
        return point

    def run(self, ebno_dbs: list[float], early_stop: bool, progress: Progress) -> None:
        """Simulate the points from the lowest up."""
        skipping = False
        for ebno_db in sorted(ebno_dbs):
            point = self._store.points.get(ebno_db, Point(ebno_db))
            try:
                while not skipping and not self._rule.reason(point):
                    point = self._extend(point, progress)
                self._store.record(point._replace(status=self._rule.reason(point) or point.status))
            except TooRare:
                self._store.record(point._replace(status=f"BLER below {LOWEST_RATE:g}"))
            finally:
                progress.finish(self._store.points.get(ebno_db, point))
            skipping |= early_stop and not point.counts.bit_errors and not point.counts.repeats


def _checked_points(name: str, ebno_db: ArrayLike) -> list[float]:
    count = len(ebno_db) if isinstance(ebno_db, range | list) else int(np.size(ebno_db))
    limits.POINTS.check("the number of Eb/N0 points", count)
    # Rounding makes 0.1 + 0.2 the same point as 0.3, and adding zero does so for -0.0 and 0.0.
    ebno_dbs = (checks.vector(name, ebno_db).round(9) + 0.0).tolist()
    for low, high in itertools.pairwise(sorted(ebno_dbs)):
        if is_rounding(low, high):
            raise ValueError(f"{name} lists a point twice: {low:g}. Give each once.")
    return ebno_dbs


def _prepare(link: Callable[..., Any], settings: Settings, store: PointStore) -> Simulator:
    """Build the simulator. With ``"auto"``, a checkpoint made in a slower mode keeps that mode."""
    stored_mode = store.run.get("graph_mode", "xla")
    if settings.graph_mode != "auto" or stored_mode == "xla":
        return Simulator(link, settings)
    simulator = Simulator(link, settings._replace(graph_mode=stored_mode))
    simulator.reason = "as in the checkpoint"
    return simulator


def sweep(
    link: Callable[..., Any],
    ebno_db: ArrayLike | None = None,
    batch_size: int | None = None,
    *,
    target_frame_errors: int | None = None,
    target_rel_width: float | None = None,
    max_frames: int | None = 10_000_000,
    max_seconds: float | None = None,
    early_stop: bool = True,
    seed: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    description: object = None,
    client: "Client | None" = None,
    graph_mode: str | None = "auto",
    soft_estimates: bool = False,
    progress: bool = True,
    forward_keyboard_interrupt: bool = False,
    esno_db: ArrayLike | None = None,
    metric: str = "ber",
    rare: bool = False,
) -> SweepResult:
    """Measure a link's BER, BLER and spectral efficiency over Eb/N0, with 95% intervals.

    Each Eb/N0 is one point of the ``SweepResult``. A point is simulated in whole batches, until it
    reaches the first of its targets or caps. If neither target is given, ``target_rel_width`` is
    0.2. A sweep can resume from a checkpoint, and can run on a Dask cluster.

    Here, a frame is one entry along the first axis of the link's output. The intervals need the
    frames to be independent.

    Args:
        link: A ``Link``, or any other callable ``(batch_size, ebno_db) -> b, b_hat`` that Sionna's
            ``sim_ber`` accepts. It may also be a function without arguments that builds the link.
        ebno_db: The points, as Eb/N0 in dB.
        batch_size: The number of frames per batch. Each batch has its own seed. The default is the
            checkpoint's batch size, or else 1,024, or less if the link's frames are too large for
            that.
        target_frame_errors: Stop a point at this many wrong blocks.
        target_rel_width: Stop a point when the width of the BER's interval, divided by the BER, has
            fallen to this value.
        max_frames: The most frames for each point, or ``None`` for no limit.
        max_seconds: The longest time for each point, in seconds. The counts then depend on the
            machine's speed. This also limits the wait for a cluster that has no workers.
        early_stop: After a point with no errors and no retransmissions, skip the points at higher
            Eb/N0.
        seed: The seed of all batches. The default is the checkpoint's seed, or else is drawn from
            Sionna's ``config.tf_rng``.
        checkpoint: The path of a JSON file, to which the counts are saved once per second. Repeat
            the call to resume from this file. The new call may add points or tighten the targets.
        description: JSON data that identifies the link in the checkpoint. Without a description, a
            link resumes only if the code of your own parts, and the values that it reads, are
            unchanged.
        client: A ``dask.distributed.Client``, to run the batches on its cluster. A Dask cluster
            runs any code that is sent to it, so keep the cluster on a trusted network.
        graph_mode: ``"auto"`` runs a ``Link`` in the fastest mode that gives
            correct results, and does not compile other callables. ``None``, ``"graph"`` and
            ``"xla"`` are as in ``sim_ber``.
        soft_estimates: Set this if the link returns LLRs instead of hard decisions.
        progress: Show a progress bar and a table of the results.
        forward_keyboard_interrupt: On Ctrl-C, save any checkpoint and raise ``KeyboardInterrupt``.
            By default, ``sweep`` returns the partial result instead.
        esno_db: The points as Es/N0 in dB, in place of ``ebno_db``. Es is the energy of one data
            symbol, without any guard or pilots.
        metric: The quantity that ``target_rel_width`` applies to: ``"ber"`` or
            ``"spectral_efficiency"``. For the spectral efficiency, the width is relative to the
            link's peak spectral efficiency and is 0.02 by default, and ``early_stop`` has no
            effect.
        rare: Use the splitting method to estimate error rates far below 1 / (number of frames).
            This needs a ``Link``. Points with frequent errors are simulated as
            usual.

    >>> frame = afdm.Frame(afdm.AFDM(16, max_doppler=0), guard_length=0)
    >>> link = afdm.Link(frame, afdm.FixedPaths([1], [0], [0]))
    >>> result = afdm.sweep(link, [0, 4], target_rel_width=0.02, progress=False)
    >>> result.ber.round(2), result.status.tolist()
    (array([0.08, 0.01]), ['interval width', 'interval width'])
    """
    check_not_forked()
    given = ebno_db if esno_db is None else esno_db
    if given is None or (ebno_db is not None and esno_db is not None):
        raise TypeError("give the points either as ebno_db or as esno_db.")
    axis = "ebno_db" if esno_db is None else "esno_db"
    snr_dbs = _checked_points(axis, given)
    batch_size = None if batch_size is None else checks.integer("batch_size", batch_size, 1)
    graph_mode = checks.choice("graph_mode", graph_mode, ("auto", None, "graph", "xla"))
    soft = checks.flag("soft_estimates", soft_estimates)
    rule = StoppingRule(target_frame_errors, target_rel_width, max_frames, max_seconds, metric)
    if checks.flag("rare", rare) and rule.metric != "ber":
        raise ValueError(f"rare errors do not change the {rule.metric}. Leave out rare=True.")
    path = None if checkpoint is None else typed_path(checkpoint)

    with contextlib.ExitStack() as stack:
        if path is not None:
            stack.enter_context(exclusive(path))
        store = PointStore(path)
        stored = store.run
        if path is not None and stored:
            resuming.check_revision(path, stored)
        # A client's workers may be threads of this process, and then need the lock themselves.
        if client is None:
            stack.enter_context(TURN)
        if seed is None:
            seed = stored["seed"] if stored else draw_seed()
        stack.enter_context(preserved_generators())
        batch_size = batch_size or stored.get("batch_size")
        settings = Settings(checks.integer("seed", seed), batch_size, graph_mode, soft, bool(rare))
        local = _prepare(link, settings, store)
        scales = scales_of(local.link)
        view = {"axis": axis, "metric": rule.metric}
        if not scales and (axis, rule.metric) != ("ebno_db", "ber"):
            raise TypeError(f"{axis if esno_db is not None else rule.metric} {NEEDS_LINK}.")
        offset = 0 if esno_db is None else scales[ESNO_OFFSET]
        ebno_dbs = [store.stored_ebno_db(round(x - offset, 9)) for x in snr_dbs]
        local.warm_up(min(ebno_dbs))
        runner: Simulator | Cluster = local
        if client is not None:
            runner = Cluster(client, link, local, rule.max_seconds, min(ebno_dbs))
        run = resuming.describe_run(local, description)
        if path is not None and stored:
            resuming.check_same_link(path, local, run, stored)
        elif path is not None:
            run |= resuming.evidence(local, run, min(ebno_dbs))
        store.begin(run | scales)
        stack.callback(store.save)
        stack.callback(lambda: store.update(resuming.without_new_state(local, store.run)))
        shown = Progress(progress, Table.of(scales | view), local.settings.graph_mode, local.reason)
        skips_after_no_errors = early_stop and rule.metric == "ber"
        try:
            _Sweep(local, runner, rule, store).run(ebno_dbs, skips_after_no_errors, shown)
        except _NoWorkers:
            warnings.warn(
                "no worker came within max_seconds, so the result is partial.", stacklevel=2
            )
        except KeyboardInterrupt:
            if forward_keyboard_interrupt:
                raise
            warnings.warn("the sweep was interrupted, so its result is partial.", stacklevel=2)
    details = {"graph_mode_reason": local.reason, "workers": getattr(runner, "environments", [])}
    points = [store.points.get(x, Point(x)) for x in ebno_dbs]
    for point in points:
        if reason := point.counts.distrust_reason():
            checks.warn(
                f"the interval at {point.ebno_db + offset:g} dB cannot be trusted: {reason}."
            )
    return SweepResult(points, store.run | details | view)
