"""The hardware, and how well the kernels use its cores and its memory."""

import functools
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import tensorflow as tf

import sionna_afdm as afdm
from benchmarks.common import equalizer_job, microseconds, table
from sionna_afdm.kernels.native.compiler import SOURCES


def _output(*command: Any) -> str:
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, check=True
    ).stdout


def probe(name: str, argument: int = 0) -> Any:
    """The result of a function of ``probes``, from a process of its own."""
    return json.loads(_output(sys.executable, "-m", "benchmarks.probes", name, argument))


@functools.cache
def _peaks() -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder, "peak"), Path(__file__).with_name("peak.cc")
        flags = ["-std=c++17", "-O2", "-march=native", "-ffp-contract=fast", "-pthread"]
        _output("g++", *flags, f"-I{SOURCES}", source, "-o", program)
        flops, bandwidth = map(float, _output(program).split())
    return flops, bandwidth


def hardware() -> str:
    """The machine, its peaks, and the solver's share of them."""
    info = Path("/proc/cpuinfo").read_text()
    fields = dict(re.findall(r"^(.*?)\t+: (.*)$", info, re.MULTILINE))
    name = f"{fields['model name']} (family {fields['cpu family']}, model {fields['model']})"
    vectors = "AVX-512" if "avx512f" in info else "AVX2" if "avx2" in info else "128-bit vectors"
    (flops, bandwidth), n, q = _peaks(), 256, 9
    (duration,) = microseconds([equalizer_job(afdm.BandedMMSEEqualizer)])
    # Complex multiply-adds a sample: Gram, factor, Hᴴ r, two substitutions and the trace.
    work = 8 * n * ((q + 1) * (q + 2) / 2 + q * (q + 1) / 2 + (q + 1) + 2 * q + q * q)
    traffic = 8 * (n + q) * (q + 2) + 12 * n
    return (
        f"{name}, {len(os.sched_getaffinity(0))} cores with {vectors}; Python "
        f"{platform.python_version()}, TensorFlow {tf.__version__}, {afdm.get_backend()} kernels. "
        f"Two threads peak at {flops:.0f} GFLOP/s and read memory at {bandwidth:.0f} GB/s. "
        f"At Q = 9 the whole banded MMSE layer runs at {work / duration / 1e3 / flops:.0%} of that "
        f"arithmetic peak and {traffic / duration / 1e3 / bandwidth:.0%} of that memory peak.\n"
    )


def threads() -> str:
    """Each kernel on one core and on two."""
    runs = [probe("kernel_times", count) for count in (1, 2, 1, 2)]
    rows = []
    for name, (_, size) in runs[0].items():
        one, two = (min(run[name][0] for run in runs[first::2]) for first in (0, 1))
        rows.append((name, one, two, one / two, f"{size / two / 1e3 / _peaks()[1]:.0%}"))
    return table(
        ["Kernel", "One thread, µs", "Two, µs", "Speed-up", "Traffic over read peak"], rows
    )


def footprint() -> str:
    """Start-up time and memory."""
    rows = [
        ("First compiled batch after the imports, kernels cached", f"{probe('first_batch'):.1f} s")
    ]
    for n in (1024, 4096, 16384):
        before, peak = probe("memory", n)
        name = f"Peak memory, eager link, batch 1024, Q = 16, N = {n:,}"
        rows.append((name, f"{peak:,.0f} MB, of which {before:,.0f} are the imports"))
    for name, rx in (("4 × 4", 4), ("2 × 16", 16)):
        rows.append(
            (
                f"Peak memory, eager link, batch 256, {name}",
                f"{probe('antenna_memory', rx):,.0f} MB",
            )
        )
    for case, name in enumerate(
        ("6 points of 4 batches", "ten times N", "ten times the batch", "ten times the points")
    ):
        rows.append(
            (
                f"A sweep of {name}: time and added memory",
                "{:.2f} s, {:,.0f} MB".format(*probe("growth", case)),
            )
        )
    early, late = probe("drift", 1000)
    rows.append(("Memory before and after 1,000 batches", f"{early:,.0f} and {late:,.0f} MB"))
    return table(["Measure", "Result"], rows)


def _command_seconds(cache: str) -> float:
    command = [sys.executable, "-c", "import sionna_afdm_cli; sionna_afdm_cli.main([])"]
    with tempfile.TemporaryDirectory() as folder:
        start, environment = time.perf_counter(), os.environ | {"SIONNA_AFDM_CACHE": cache}
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        return time.perf_counter() - start


def first_command() -> str:
    """``sionna-afdm`` without flags: with an empty cache of kernels, and then again."""
    rows = []
    for run in (1, 2, 3):
        with tempfile.TemporaryDirectory() as cache:
            first, second = _command_seconds(cache), _command_seconds(cache)
        rows.append((run, first, second, first / second))
    return table(["Run", "Empty cache, s", "Kernels cached, s", "Time ratio"], rows)


def wide_memory() -> str:
    """What a batch of 64 frames of the wide link adds to the imports."""
    names = ("Eager", "Graph", "XLA")
    return table(["Mode", "MB"], [(x, probe("wide_batch", i)) for i, x in enumerate(names)])
