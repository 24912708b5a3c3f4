"""Runs the batches on a Dask cluster, and hands them back in order."""

import asyncio
import collections
import functools
import time
import uuid
import warnings
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING, NamedTuple

from sionna.phy import config

from sionna_afdm.core import checks
from sionna_afdm.kernels import backend
from sionna_afdm.simulation import shipping
from sionna_afdm.simulation.checkpoint import package_versions
from sionna_afdm.simulation.counts import Counts
from sionna_afdm.simulation.rare.counts import WeightedCounts
from sionna_afdm.simulation.rare.levels import Levels
from sionna_afdm.simulation.simulator import TURN, Simulator

if TYPE_CHECKING:
    from distributed import Client, Future

_TASK_SECONDS = 0.5
_TASKS_PER_WORKER = 2
#: The seconds that a cluster may be without workers before ``sweep`` warns.
_PATIENCE = 3.0


class Job(NamedTuple):
    """What a worker needs. Each sweep has a unique name, so that no worker reuses an older link."""

    name: str
    precision: str
    backend: str
    package: bytes


class Report(NamedTuple):
    """What a worker sends back."""

    counts: list[Counts | WeightedCounts]
    seconds_a_batch: float
    start_up_seconds: float
    environment: dict[str, str]


def _environment() -> dict[str, str]:
    return package_versions() | {"kernels": backend.get_backend()}


@functools.lru_cache(maxsize=2)
def _simulator(job: Job) -> Simulator:
    return Simulator(*shipping.unpack(job.package))


def _run(job: Job, ebno_db: float, levels: Levels | None, first: int, stop: int) -> Report:
    """Run the batches from ``first`` up to ``stop``. This function runs on a worker."""
    with TURN, backend.use_backend(job.backend):
        arrival = time.perf_counter()
        config.precision = job.precision
        simulator = _simulator(job)
        simulator.warm_up(ebno_db)
        start = time.perf_counter()
        counts = list(simulator.work(ebno_db, levels, range(first, stop)))
        seconds = (time.perf_counter() - start) / len(counts)
        return Report(counts, seconds, start - arrival, _environment())


class Cluster:
    """A ``Simulator`` on the workers of a ``dask.distributed.Client``.

    Attributes:
        environments: The package versions and the kernels of the workers that answered.
        start_up_seconds: The start-up time of workers that joined late. It does not count towards
            the time of any point.
    """

    def __init__(
        self, client: "Client", source: Callable[..., object], local: Simulator, seconds: float
    ) -> None:
        if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
            raise TypeError("client must be a dask.distributed.Client. Use Client(cluster).")
        package = shipping.pack((source, local.settings))
        self._job = Job(uuid.uuid4().hex, config.precision, backend.chosen_backend(), package)
        self._client, self._local, self._longest_wait = client, local, seconds
        self._batches_per_task = 1
        self._is_warm = self._has_given_up = False
        self.start_up_seconds = 0.0
        self.environments: list[dict[str, str]] = []

    def _wait(self, future: "Future[Report]") -> Report | None:
        """The task's result, or ``None`` once the cluster has had no worker for too long."""
        alone_since = None
        has_warned = False
        while not self._has_given_up:
            try:
                return future.result(timeout=0.5)
            except (TimeoutError, asyncio.TimeoutError):
                if future.done():  # The link itself raised the timeout error.
                    return future.result()
            if self._client.nthreads():
                alone_since = None
                continue
            alone_since = alone_since or time.monotonic()
            waited = time.monotonic() - alone_since
            if not has_warned and waited > min(_PATIENCE, self._longest_wait):
                warnings.warn(
                    "the cluster has no workers, so sweep is waiting for one. Ctrl-C keeps what is "
                    "done.",
                    stacklevel=2,
                )
                has_warned = True
            self._has_given_up = waited > self._longest_wait
        return None

    def _record_environment(self, environment: dict[str, str]) -> None:
        if environment in self.environments:
            return
        self.environments.append(environment)
        own = _environment()
        differing = {name: x for name, x in environment.items() if x != own.get(name)}
        if differing:
            others = [f"{name} {x} (here {own.get(name)})" for name, x in differing.items()]
            checks.warn(
                f"a worker runs with {', '.join(others)}. Its speed, and rare decisions, may "
                "differ."
            )

    def warm_up(self, ebno_db: float) -> None:
        """Start the workers before timing begins, and check that they simulate the same link."""
        if self._is_warm:
            return
        workers = list(self._client.nthreads()) or [None]
        task = (_run, self._job, ebno_db, None, 0, 1)
        futures = [
            self._client.submit(*task, pure=False, workers=x, allow_other_workers=bool(x))
            for x in workers
        ]
        try:
            reports = [report for future in futures if (report := self._wait(future))]
        finally:
            self._client.cancel(futures)
        here, again = (next(self._local.batches(ebno_db, range(1))) for _ in range(2))
        for report in reports:
            self._record_environment(report.environment)
            if here == again and not here.agrees_with(report.counts[0]):
                checks.warn(
                    "a worker's counts for one seeded batch differ from those here, so it may not "
                    f"have the same link. {shipping.FIX}"
                )
        self._is_warm = True

    def work(
        self, ebno_db: float, levels: Levels | None, indices: range
    ) -> Generator[Counts | WeightedCounts, None, None]:
        """Like ``Simulator.work``, but it ends early if the wait for workers times out.

        When the caller stops, the tasks that were submitted in advance are cancelled.
        """
        pending: collections.deque[Future[Report]] = collections.deque()
        first = indices.start
        try:
            while pending or first < indices.stop:
                window = _TASKS_PER_WORKER * max(len(self._client.nthreads()), 1)
                while len(pending) < window and first < indices.stop:
                    # Tasks start small and end small, so that little is wasted or waited for.
                    nearest_end = min(first - indices.start, indices.stop - first)
                    size = max(1, min(self._batches_per_task, nearest_end // window))
                    task = (self._job, ebno_db, levels, first, first + size)
                    pending.append(self._client.submit(_run, *task, pure=False))
                    first += size
                report = self._wait(pending[0])
                if report is None:
                    return
                pending.popleft()
                self._record_environment(report.environment)
                self._batches_per_task = round(_TASK_SECONDS / report.seconds_a_batch)
                self.start_up_seconds += report.start_up_seconds
                yield from report.counts
        finally:
            self._client.cancel(list(pending))
