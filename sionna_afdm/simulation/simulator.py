"""Runs seeded batches of one link, and counts their errors."""

import math
import random
import threading
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.core import checks, guarded
from sionna_afdm.core.inspection import members
from sionna_afdm.core.inspection.graphs import fastest_mode
from sionna_afdm.core.randomness import preserved_generators, reseed
from sionna_afdm.core.runtime import own_error
from sionna_afdm.core.tensors import fused
from sionna_afdm.link import Link
from sionna_afdm.link.batch_size import USUAL_SIZE
from sionna_afdm.simulation.callables import is_factory, real_type_of
from sionna_afdm.simulation.counts import Counts, Point, count_errors
from sionna_afdm.simulation.rare.counts import WeightedCounts
from sionna_afdm.simulation.rare.levels import Levels, SplittingError
from sionna_afdm.simulation.rare.splitter import Splitter
from sionna_afdm.simulation.rare.walkers import check_time

#: A lock. Sionna's generators are shared by the whole process, so threads have to take turns.
TURN = threading.RLock()
Step = Callable[[tf.Tensor], tf.Tensor]
#: If ``_FREQUENT_ERRORS`` of ``_TRIAL_FRAMES`` frames are wrong, plain Monte Carlo is faster than
#: splitting.
_FREQUENT_ERRORS, _TRIAL_FRAMES = 4, 2**17
#: Batches from this index on never count in a result. The first of them learns a point's levels.
_UNCOUNTED = 2**62


class Settings(NamedTuple):
    """All that determines the counts, apart from the link."""

    seed: int
    #: With ``None``, the simulator chooses.
    batch_size: Any
    graph_mode: str | None
    soft_estimates: bool
    rare: bool = False


class Simulator:
    """Builds and compiles a link once. Each batch then depends only on its Eb/N0 and its index.

    Attributes:
        settings: The settings. After ``warm_up``, they hold the graph mode that was chosen.
        reason: Why that graph mode was chosen.
        has_users_code: Whether the link may do more than its config describes, because it runs code
            from outside this package and the libraries that it uses.
    """

    start_up_seconds = 0.0  # A local simulator starts up entirely within ``warm_up``.

    def __init__(self, source: Callable[..., Any], settings: Settings) -> None:
        if not callable(source):
            raise TypeError(
                "link must be callable as (batch_size, ebno_db), or be a function that returns "
                "such a callable."
            )
        self.reason = "as asked"
        self._generators: list[object] = [np.random, random]
        with TURN, preserved_generators():
            reseed(settings.seed, self._generators)
            is_link = isinstance(source, Link) or not is_factory(source)
            self.link = source if is_link else source()
        if not callable(self.link):
            raise TypeError(f"the function returned {self.link!r}. It must return a link.")
        self.has_users_code, self.has_harq = True, False
        if isinstance(self.link, Link):
            self.has_users_code = members.holds_users_code(self.link)
            self.has_harq = self.link.rv is not None
            self._batch_size = settings.batch_size or self.link.default_batch_size()
        else:  # Other callables get a tensor, as from ``sim_ber``.
            self._batch_size = tf.constant(settings.batch_size or USUAL_SIZE)
        self._generators = members.generators_of(self.link) if self.has_users_code else []
        self._rdtype = real_type_of(self.link)
        self.settings = settings._replace(batch_size=int(self._batch_size))
        self._step: Step | None = None
        self._trial = Counts()
        self._splitter = Splitter(self.link, self.settings.batch_size) if settings.rare else None

    def _compile(self, mode: str | None) -> Step:
        link = guarded(self.link)
        soft = self.settings.soft_estimates
        count = tf.function(count_errors, jit_compile=True, autograph=False)
        options = {"count_transmissions": True} if self.has_harq else {}

        def step(ebno_db: tf.Tensor) -> tf.Tensor:
            b, b_hat, *others = link(batch_size=self._batch_size, ebno_db=ebno_db, **options)
            results = (b, b_hat, others[0]) if self.has_harq else (b, b_hat)
            outputs = [tf.convert_to_tensor(x) for x in results]
            if mode is None:  # Eager sweeps share one XLA program, as XLA never frees a program.
                return fused(count_errors, *outputs, soft=soft)
            return count(*outputs, soft=soft)

        if mode is None:
            return step
        compiled = tf.function(step, jit_compile=mode == "xla")
        return compiled.get_concrete_function(tf.TensorSpec([], self._rdtype))

    def _run(self, step: Step, ebno_db: float) -> list[int]:
        try:
            return step(tf.constant(ebno_db, self._rdtype)).numpy().tolist()
        except tf.errors.InvalidArgumentError as error:
            raise own_error(error) or error from None

    def _start(self, mode: str | None, ebno_db: float) -> None:
        """Compile and run once, so parts that build in their first call use the run's seed."""
        reseed(self.settings.seed, self._generators)
        step = self._compile(mode)
        reseed(self.settings.seed, self._generators)
        self._run(step, ebno_db)
        self._step = step
        self.settings = self.settings._replace(graph_mode=mode)

    def _start_fastest(self, ebno_db: float) -> None:
        """Start in the fastest graph mode in which the link runs correctly."""
        mode, self.reason = None, "only a Link is compiled unasked"
        if isinstance(self.link, Link):
            mode, self.reason = fastest_mode(lambda mode: self._start(mode, ebno_db))
        if mode is None:  # If the link itself is at fault, it fails here too.
            self._start(None, ebno_db)

    def warm_up(self, ebno_db: float) -> None:
        """Choose the graph mode, and compile."""
        if self._step is None:
            with TURN, preserved_generators(self._generators):
                if self.settings.graph_mode == "auto":
                    self._start_fastest(ebno_db)
                else:
                    self._start(self.settings.graph_mode, ebno_db)

    def _has_frequent_errors(self, ebno_db: float, deadline: float) -> bool:
        count = math.ceil(_TRIAL_FRAMES / self.settings.batch_size)
        self._trial = Counts()
        for counts in self.batches(ebno_db, range(_UNCOUNTED + 1, _UNCOUNTED + 1 + count)):
            self._trial = self._trial.plus(counts)
            if self._trial.block_errors >= _FREQUENT_ERRORS:
                return True
            check_time(deadline)
        return False

    def after_timeout(self, point: Point, seconds: float) -> Point:
        """The point after ``OutOfTime``. Without a whole run, it gets the plain trial frames.

        Those count as no batch, so that the point starts anew if the sweep is resumed.
        """
        counts = point.counts if point.counts.batches else self._trial._replace(batches=0)
        return point._replace(counts=counts, seconds=seconds)

    def _seeded_splitter(self, ebno_db: float, index: int) -> Splitter:
        assert self._splitter is not None
        self.warm_up(ebno_db)
        reseed(self.settings.seed, self._generators, ebno_db, index)
        return self._splitter

    def levels_for(self, point: Point, deadline: float = math.inf) -> Levels | None:
        """The levels of splitting for a point, or ``None`` if plain frames are to be sent.

        A point that already has counts keeps its method, either plain or weighted. After the
        ``deadline``, this method and the runs through the levels raise ``OutOfTime``.
        """
        ebno_db = point.ebno_db
        has_begun = point.counts.batches > 0
        if self._splitter is None or (has_begun and not point.counts.is_weighted):
            return None
        if not has_begun and self._has_frequent_errors(ebno_db, deadline):
            return None
        try:
            with TURN:
                splitter = self._seeded_splitter(ebno_db, _UNCOUNTED)
                return splitter.learn(ebno_db, self.settings.graph_mode, deadline)
        except SplittingError as error:
            if has_begun:
                raise
            checks.warn(f"rare=True cannot reach {ebno_db:g} dB: {error}. It sends plain frames.")
        return None

    def work(
        self, ebno_db: float, levels: Levels | None, indices: range
    ) -> Generator[Counts | WeightedCounts, None, None]:
        """For each index, the counts of a run through ``levels``, or else of a plain batch."""
        if levels is None:
            yield from self.batches(ebno_db, indices)
            return
        for index in indices:
            with TURN:
                counts = self._seeded_splitter(ebno_db, index).run(levels, self.settings.graph_mode)
            yield counts

    def batches(self, ebno_db: float, indices: range) -> Generator[Counts, None, None]:
        """The counts of each of these batches."""
        self.warm_up(ebno_db)
        assert self._step is not None
        for index in indices:
            with TURN:
                reseed(self.settings.seed, self._generators, ebno_db, index)
                *counts, invalid = self._run(self._step, ebno_db)
            if invalid:
                raise ValueError(
                    f"at {ebno_db:g} dB, b_hat holds NaN or values that are not decisions. If the "
                    "link returns LLRs, use soft_estimates=True."
                )
            yield Counts(1, *counts)
