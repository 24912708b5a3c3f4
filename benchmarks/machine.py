"""The hardware, and the measurements that need a new process."""

import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tensorflow as tf

import sionna_afdm as afdm
from benchmarks import probes
from benchmarks.common import table


def hardware() -> str:
    """The CPU and the versions."""
    info = Path("/proc/cpuinfo").read_text()
    fields = dict(re.findall(r"^(.*?)\t+: (.*)$", info, re.MULTILINE))
    name = f"{fields['model name']} (family {fields['cpu family']}, model {fields['model']})"
    vectors = "AVX-512" if "avx512f" in info else "AVX2" if "avx2" in info else "128-bit vectors"
    return (
        f"{name}, {len(os.sched_getaffinity(0))} cores with {vectors}; Python "
        f"{platform.python_version()}, TensorFlow {tf.__version__}, {afdm.get_backend()} kernels.\n"
    )


def memory() -> str:
    """The peak memory of each case, in a process of its own."""
    rows = []
    for name in probes.CASES:
        command = [sys.executable, "-m", "benchmarks.probes", name]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        rows.append((name, float(printed)))
    return table(["Process", "Peak MB"], rows)


def _command_seconds(cache: str) -> float:
    command = [sys.executable, "-c", "import sionna_afdm_cli; sionna_afdm_cli.main([])"]
    with tempfile.TemporaryDirectory() as folder:
        start, environment = time.perf_counter(), os.environ | {"SIONNA_AFDM_CACHE": cache}
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        return time.perf_counter() - start


def first_command() -> str:
    """``sionna-afdm`` without flags: with an empty cache of kernels, and then again."""
    with tempfile.TemporaryDirectory() as cache:
        rows = [(name, _command_seconds(cache)) for name in ("The first run", "A later run")]
    return table(["`sionna-afdm`", "Seconds"], rows)
