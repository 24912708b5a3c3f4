"""The shares of the slow tests and the bound on memory, each tried on a small suite."""

import os
import re
import subprocess
import sys

import pytest
from support import TESTS

CONFTEST = """
from plugins import memory, shares
pytest_plugins = ["plugins.memory", "plugins.shares"]
shares.COUNT, memory.FULL_GB, memory.LIMIT_GB = 3, 0.15, 0.3
"""
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="memory is watched only on Linux")


@pytest.fixture
def run(tmp_path):
    """Runs a suite, and returns the exit code, the names of the passed tests, and the output."""
    (tmp_path / "conftest.py").write_text(CONFTEST)
    (tmp_path / "pytest.ini").write_text("[pytest]\nmarkers =\n slow\n seconds\n")
    settings = {"PYTHONPATH": str(TESTS), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}

    def run(suite, options):
        (tmp_path / "test_it.py").write_text(f"import os, subprocess, sys, pytest\n{suite}")
        command = [sys.executable, "-m", "pytest", "-p", "xdist.plugin", "-rA", *options.split()]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | settings, capture_output=True, text=True
        )
        passed = re.findall(r"^PASSED test_it.py::test_(\S+)", done.stdout, re.MULTILINE)
        return done.returncode, sorted(passed), done.stdout

    return run


SLOW = """
def test_quick(): pass

@pytest.mark.slow
@pytest.mark.parametrize("case", range(7))
def test_usual(case): pass

@pytest.mark.slow
@pytest.mark.seconds(18)
def test_long(): pass

@pytest.mark.slow
@pytest.mark.seconds(12)
def test_medium(): pass
"""


def test_the_shares_hold_each_slow_test_once_and_take_equal_times(run):
    shares = [run(SLOW, f"-m slow --share {share}")[1] for share in range(3)]
    everything = ["long", "medium", *(f"usual[{case}]" for case in range(7))]
    assert sorted(name for share in shares for name in share) == everything
    times = [sum({"long": 18, "medium": 12}.get(name, 6) for name in share) for share in shares]
    assert times == [24, 24, 24]

    code, passed, out = run(SLOW, f"-n 2 --dist worksteal --share {3 * 10**9 + 1}")
    assert (code, passed) == (0, sorted([*shares[1], "quick"]))
    assert "--share 1," in out
    assert run(SLOW, "-k usual --share 1")[1] == [x for x in shares[1] if "usual" in x]


LEAKING = """
kept = []

@pytest.mark.parametrize("case", range(8))
def test_leak(case): kept.append(b"x" * 80_000_000)
"""


@needs_linux
@pytest.mark.parametrize("dist", ["worksteal", pytest.param("load", marks=pytest.mark.ci)])
def test_full_workers_are_replaced_and_each_test_runs_once(run, dist):
    code, passed, out = run(LEAKING, f"-n 2 --dist {dist}")
    assert (code, passed) == (0, [f"leak[{case}]" for case in range(8)]), out
    assert "moved to a new worker" in out


GREEDY = """
def test_greedy(): b"x" * 350_000_000
def test_greedy_child(): subprocess.run([sys.executable, "-c", "b'x' * 350_000_000"])
def test_crash(): os._exit(0)
def test_modest(): pass
"""


@needs_linux
@pytest.mark.ci
def test_too_much_memory_and_real_crashes_fail(run):
    code, passed, out = run(GREEDY, "-n 1")
    failed = re.findall(r"^(?:ERROR|FAILED) test_it.py::test_(\S+)", out, re.MULTILINE)
    assert (code, sorted(failed)) == (1, ["crash", "greedy", "greedy_child"]), out
    assert "modest" in passed
