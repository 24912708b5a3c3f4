"""The README's code, the tutorials and the installed package all run."""

import os
import re
import subprocess
import sys

import pytest
from support import TESTS

ROOT = TESTS.parent
pytestmark = [pytest.mark.slow, pytest.mark.ci]


@pytest.fixture(autouse=True)
def _as_users_run_it(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)


def test_readme_code():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL):
        exec(block, names)
    assert names["llr"].shape == (64, 512)
    assert names["ber"][0] > 0.1 > 1e-3 > names["ber"][-1] > 0


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda p: p.stem)
def test_tutorial(path, monkeypatch):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")

    def plots(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.setenv("AFDM_TUTORIAL_EFFORT", "0.01")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    stored = plots(notebook)
    nbclient.NotebookClient(notebook, timeout=300).execute()
    assert plots(notebook) == stored > 0


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(source, tmp_path):
    def run(*command, **options):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout + done.stderr

    pip, target = (sys.executable, "-m", "pip"), tmp_path / "site"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", ROOT)
        (package,) = tmp_path.glob("*-py3-none-any.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is no git checkout")
    run(*pip, "install", "--no-deps", "--target", target, package)
    script = (
        f"import runpy, sionna_afdm; assert sionna_afdm.__file__.startswith({str(target)!r}); "
        f"runpy.run_path({str(target / 'bin' / 'sionna-afdm')!r}, run_name='__main__')"
    )
    flags = ["--ebno-db", "10", "--max-mc-iter", "1"]
    out = run(sys.executable, "-c", script, *flags, env=os.environ | {"PYTHONPATH": str(target)})
    assert "Kernels: native" in out
    assert (tmp_path / "ber.png").exists()
