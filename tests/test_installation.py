"""The package, installed outside the checkout, runs its command on the native kernels."""

import os
import subprocess
import sys

import pytest
from support import TESTS

ROOT = TESTS.parent
FLAGS = ["--ebno-db", "10", "--max-mc-iter", "1"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)

    def run(*command, **environment):
        options = {"cwd": tmp_path, "capture_output": True, "text": True}
        done = subprocess.run(command, env=os.environ | environment, **options)
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout + done.stderr

    return run


@pytest.fixture(params=["wheel", pytest.param("git", marks=pytest.mark.slow)])
def address(request, run, tmp_path):
    if request.param == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT)
        return next(tmp_path.glob("*-py3-none-any.whl")).as_uri()
    if not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    return f"git+{ROOT.as_uri()}".replace("file://", "file://localhost")  # Older pips need a host.


@pytest.mark.ci
@pytest.mark.seconds(25)
def test_beside_the_installed_dependencies(address, run, tmp_path):
    target = tmp_path / "site"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, address)
    script = (
        f"import runpy, sionna_afdm; assert sionna_afdm.__file__.startswith({str(target)!r}); "
        f"runpy.run_path({str(target / 'bin' / 'sionna-afdm')!r}, run_name='__main__')"
    )
    assert "Kernels: native" in run(sys.executable, "-c", script, *FLAGS, PYTHONPATH=str(target))
    assert (tmp_path / "ber.png").exists()


@pytest.mark.slow
@pytest.mark.seconds(200)
def test_in_a_new_environment_without_a_system_compiler(address, run, tmp_path, monkeypatch):
    programs = tmp_path / "new" / "bin"
    run(sys.executable, "-m", "venv", programs.parent)
    run(programs / "pip", "install", "--no-compile", f"sionna-afdm[compiler] @ {address}")
    monkeypatch.delenv("CXX", raising=False)
    alone = {"PATH": str(programs), "SIONNA_AFDM_CACHE": str(tmp_path / "cache")}
    assert "Kernels: native" in run(programs / "sionna-afdm", *FLAGS, **alone)
    assert len((tmp_path / "ber.csv").read_text().splitlines()) == 3
