"""Runs the batches on a Dask cluster, and hands them back in order."""

import collections
import concurrent.futures
import functools
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING, NamedTuple

from sionna.phy import config

from sionna_afdm.kernels import backend
from sionna_afdm.simulation import shipping
from sionna_afdm.simulation.agreement import Evidence, check_worker, evidence_of
from sionna_afdm.simulation.counts import Counts
from sionna_afdm.simulation.rare.counts import WeightedCounts
from sionna_afdm.simulation.rare.levels import Levels
from sionna_afdm.simulation.simulator import TURN, Simulator

if TYPE_CHECKING:
    from distributed import Client, Future

_TASK_SECONDS = _POLL_SECONDS = 0.5
_TASKS_PER_WORKER = 2
#: The seconds that a cluster may be without workers before ``sweep`` warns.
_PATIENCE = 3.0
#: A task is taken for the cause once this many generations of workers have died on it.
_MOST_GENERATIONS = 3


class Job(NamedTuple):
    """What a worker needs. Each sweep has a unique name, so that no worker reuses an older link."""

    name: str
    precision: str
    backend: str
    package: bytes
    lowest_db: float


class Task(NamedTuple):
    """Some batches of one point."""

    ebno_db: float
    levels: Levels | None
    indices: range


class Report(NamedTuple):
    """What a worker sends back."""

    counts: list[Counts | WeightedCounts]
    seconds_a_batch: float
    start_up_seconds: float
    evidence: Evidence


@functools.lru_cache(maxsize=2)
def _start(job: Job) -> tuple[Simulator, Evidence]:
    simulator = Simulator(*shipping.unpack(job.package))
    return simulator, evidence_of(simulator, job.lowest_db)


def _run(job: Job, task: Task) -> Report:
    """Run the task's batches. This function runs on a worker."""
    with TURN, backend.use_backend(job.backend):
        arrival = time.perf_counter()
        config.precision = job.precision
        simulator, evidence = _start(job)
        start = time.perf_counter()
        counts = list(simulator.work(*task))
        seconds = (time.perf_counter() - start) / len(counts)
        return Report(counts, seconds, start - arrival, evidence)


def _fetch(future: "Future[Report]") -> concurrent.futures.Future[Report]:
    """Fetch a result in the background.

    Dask's own timeout would cancel the fetch, which breaks all later fetches of that client.
    """
    outcome: concurrent.futures.Future[Report] = concurrent.futures.Future()

    def fetch() -> None:
        try:
            outcome.set_result(future.result())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=fetch, daemon=True).start()
    return outcome


class Cluster:
    """A ``Simulator`` on the workers of a ``dask.distributed.Client``.

    Attributes:
        environments: The package versions and the kernels of the workers that answered.
        start_up_seconds: The start-up time of workers that joined late. It does not count towards
            the time of any point.
    """

    def __init__(
        self,
        client: "Client",
        source: Callable[..., object],
        local: Simulator,
        seconds: float,
        lowest_db: float,
    ) -> None:
        if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
            raise TypeError("client must be a dask.distributed.Client. Use Client(cluster).")
        package = shipping.pack((source, local.settings))
        name = uuid.uuid4().hex
        self._job = Job(name, config.precision, backend.chosen_backend(), package, lowest_db)
        self._client, self._local, self._longest_wait = client, local, seconds
        self._batches_per_task = 1
        self._is_warm = self._has_given_up = False
        self.start_up_seconds = 0.0
        self.environments: list[dict[str, str]] = []

    @functools.cached_property
    def _own_evidence(self) -> Evidence:
        return evidence_of(self._local, self._job.lowest_db)

    def _submit(self, task: Task, worker: str | None = None) -> "Future[Report]":
        placement = {"workers": worker, "allow_other_workers": bool(worker)}
        return self._client.submit(_run, self._job, task, pure=False, **placement)

    def _wait(self, future: "Future[Report]") -> Report | None:
        """The task's result, or ``None`` once the cluster has had no worker for too long."""
        outcome = _fetch(future)
        alone_since = None
        has_warned = False
        while not self._has_given_up:
            if concurrent.futures.wait([outcome], _POLL_SECONDS).done:
                return outcome.result()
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

    def _outlast_workers(self, task: Task, future: "Future[Report]") -> Report | None:
        """Like ``_wait``, but submit the task again when Dask gives it up.

        Dask blames a task once a few workers have died on it. At the end of a job's time, any
        number of workers die together. So only the deaths of workers that came later count here.
        """
        from distributed import KilledWorker

        generations: list[set[str]] = []
        try:
            while True:
                try:
                    return self._wait(future)
                except KilledWorker as error:
                    if not generations or error.last_worker.address not in generations[-1]:
                        generations.append(set(self._client.nthreads()))
                    if len(generations) == _MOST_GENERATIONS:
                        raise RuntimeError(
                            f"new workers keep dying on a batch at {task.ebno_db:g} dB, most "
                            "likely for lack of memory. Their logs give the cause. Give each more "
                            f"memory, or use a batch_size below {self._local.settings.batch_size}."
                        ) from error
                future = self._submit(task)
        finally:
            if generations:
                self._client.cancel(future)

    def _report(self, task: Task, future: "Future[Report]") -> Report | None:
        """The task's result, once its worker is known to simulate the same link."""
        report = self._outlast_workers(task, future)
        if report is not None:
            check_worker(self._own_evidence, report.evidence)
            if report.evidence.environment not in self.environments:
                self.environments.append(report.evidence.environment)
        return report

    def warm_up(self, ebno_db: float) -> None:
        """Start the workers before timing begins."""
        if self._is_warm:
            return
        task = Task(ebno_db, None, range(1))
        futures = [self._submit(task, worker) for worker in list(self._client.nthreads()) or [None]]
        try:
            for future in futures:
                self._report(task, future)
        finally:
            self._client.cancel(futures)
        self._is_warm = True

    def work(
        self, ebno_db: float, levels: Levels | None, indices: range
    ) -> Generator[Counts | WeightedCounts, None, None]:
        """Like ``Simulator.work``, but it ends early if the wait for workers times out.

        When the caller stops, the tasks that were submitted in advance are cancelled.
        """
        pending: collections.deque[tuple[Task, Future[Report]]] = collections.deque()
        first = indices.start
        try:
            while pending or first < indices.stop:
                window = _TASKS_PER_WORKER * max(len(self._client.nthreads()), 1)
                while len(pending) < window and first < indices.stop:
                    # Tasks start small and end small, so that little is wasted or waited for.
                    nearest_end = min(first - indices.start, indices.stop - first)
                    size = max(1, min(self._batches_per_task, nearest_end // window))
                    task = Task(ebno_db, levels, range(first, first + size))
                    pending.append((task, self._submit(task)))
                    first += size
                report = self._report(*pending[0])
                if report is None:
                    return
                pending.popleft()
                self._batches_per_task = round(_TASK_SECONDS / report.seconds_a_batch)
                self.start_up_seconds += report.start_up_seconds
                yield from report.counts
        finally:
            self._client.cancel([future for _, future in pending])
