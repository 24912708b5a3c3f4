"""Timing, tables and the links that the benchmarks share."""

import functools
import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

import sionna_afdm as afdm

DOCS = Path(__file__).parent.parent / "docs"
PICTURES = DOCS / "pictures"
_ROUNDS, _ROUND_SECONDS = 10, 0.06


class Job(NamedTuple):
    """A call that processes ``frames`` frames."""

    run: Callable[[], Any]
    frames: int


def job(function: Callable[..., Any], *inputs: Any, frames: int = 1024, mode: str = "xla") -> Job:
    """``function(*inputs)``, run ``"eager"``, as a ``"graph"`` or with ``"xla"``."""
    if mode != "eager":
        compiled = tf.function(function, jit_compile=mode == "xla", autograph=False)
        function = compiled.get_concrete_function(*inputs)
    return Job(functools.partial(function, *inputs), frames)


def _round(one: Job) -> float:
    times: list[float] = []
    while sum(times) < _ROUND_SECONDS:
        start = time.perf_counter()
        one.run()
        times.append(time.perf_counter() - start)
    return statistics.median(times) / one.frames * 1e6


def microseconds(jobs: Sequence[Job], rounds: int = _ROUNDS) -> list[float]:
    """Each job's time a frame: the median of its best round. The jobs take turns."""
    for one in jobs:
        one.run()
    return np.min([[_round(one) for one in jobs] for _ in range(rounds)], 0).tolist()


def fastest(jobs: Iterable[Job]) -> Job:
    """The best of a peer's settings."""
    jobs = list(jobs)
    return jobs[int(np.argmin(microseconds(jobs, 2)))]


def gaussian(*shape: int) -> tf.Tensor:
    """Complex Gaussian numbers."""
    return tf.complex(*tf.random.stateless_normal([2, *shape], [1, len(shape)], stddev=0.5**0.5))


def reference(
    waveform: Any = None, guard: str = "zp", **options: Any
) -> tuple[afdm.Frame, afdm.RayleighPaths]:
    """The frame and the channel of the reference link."""
    frame = afdm.Frame(waveform or afdm.AFDM(256, max_doppler=1.0), guard, 64, **options)
    return frame, afdm.RayleighPaths.from_profile("EVA", frame, max_doppler=1.0, pulse=None)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table, with three significant digits."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(cell, line))} |\n" for line in lines)


def link_job(link: afdm.Link, ebno_db: float = 10.0, frames: int = 1024, mode: str = "xla") -> Job:
    """A whole link."""
    return job(functools.partial(link, frames), tf.constant(ebno_db), frames=frames, mode=mode)


def over_reference(links: dict[str, Job]) -> str:
    """Each link's time, and its ratio to that of the reference link. All links take turns."""
    base, *times = microseconds([link_job(afdm.Link(*reference())), *links.values()])
    rows = [(name, x, x / base) for name, x in zip(links, times, strict=True)]
    return table(["Link", "µs a frame", "Over the reference link"], rows)


def write_table(name: str, text: str) -> None:
    """Put ``text`` between the marks ``<!-- name -->`` and ``<!-- end -->`` in the docs."""
    marks = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in [DOCS.parent / "README.md", *DOCS.rglob("*.md")]:
        changed, count = marks.subn(lambda _: f"\n{text}\n", page.read_text(encoding="utf-8"), 1)
        if count:
            page.write_text(changed, encoding="utf-8")
            return
    raise SystemExit(f"No page has the mark <!-- {name} -->. Add it where the table belongs.")


def run_sections(sections: dict[str, Callable[[], str]], names: Sequence[str]) -> None:
    """Write the named sections, or all, into their pages."""
    if unknown := set(names) - set(sections):
        raise SystemExit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(sections)}.")
    for name in names or sections:
        start, text = time.perf_counter(), sections[name]()
        print(f"\n## {name}, {time.perf_counter() - start:.0f} s\n\n{text}", flush=True)
        if text:
            write_table(name, text)
