"""The docs' code, the tutorials and the installed package all run."""

import numpy as np
import pytest
from support import TESTS, examples, reference_names

import sionna_afdm as afdm

ROOT = TESTS.parent
pytestmark = pytest.mark.ci


@pytest.fixture(autouse=True)
def _as_users_run_it(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)


def test_readme_code():
    names = {}
    for block in examples(ROOT / "README.md"):
        exec(block, names)
    assert names["llr"].shape == (64, 512)
    assert names["ber"][0] > 0.1 > 1e-3 > names["ber"][-1] > 0


@pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
@pytest.mark.parametrize(
    "page", [x for x in sorted(ROOT.glob("docs/**/*.md")) if examples(x)], ids=lambda p: p.stem
)
def test_the_examples_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = reference_names()
    for block in examples(page):
        exec(block, names)
    links = [x for x in names.values() if isinstance(x, afdm.Link)]
    # Learnt points merge on purpose, which only a code can resolve.
    links = [x for x in links if not isinstance(x.constellation, afdm.TrainableConstellation)]
    # The reference link has a BER of 2e-5 at 20 dB, and the others have at most 3e-4.
    assert max(np.mean(np.not_equal(*link(128, 20.0))) for link in links) < 1e-3


LONGEST = {3, 4, 6, 7, 9, 12, 13, 14, 15}
TUTORIALS = [
    pytest.param(x, id=x.stem, marks=[pytest.mark.slow] * (int(x.stem.split("_")[0]) in LONGEST))
    for x in sorted(ROOT.glob("tutorials/*.ipynb"))
]


@pytest.mark.parametrize("path", TUTORIALS)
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
