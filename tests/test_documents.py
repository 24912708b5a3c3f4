"""The docs' code, the tutorials and the installed package all run."""

import re

import numpy as np
import pytest
from sionna.phy.utils import sim_ber
from support import TESTS, deviation, measure

import sionna_afdm as afdm

ROOT = TESTS.parent
pytestmark = pytest.mark.ci


@pytest.fixture(autouse=True)
def _as_users_run_it(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def reference_names():
    """What the first page defines, in a module such as a user's script."""
    names = {"__name__": "__main__"}
    exec(examples(ROOT / "docs" / "index.md")[0], names)
    return names


def test_readme_code():
    names = {}
    for block in examples(ROOT / "README.md"):
        exec(block, names)
    assert names["llr"].shape == (64, 512)
    assert names["ber"][0] > 0.1 > 1e-3 > names["ber"][-1] > 0


@pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
@pytest.mark.parametrize(
    "page", [x for x in sorted(ROOT.glob("docs/*.md")) if examples(x)], ids=lambda p: p.stem
)
def test_the_examples_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = reference_names()
    for block in examples(page):
        exec(block, names)
    links = [x for x in names.values() if isinstance(x, afdm.Link)]
    assert all(np.mean(np.not_equal(*link(16, 20.0))) < 0.4 for link in links)


def test_each_own_part_runs_in_sim_ber_from_a_checkpoint_and_on_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    blocks, modes = examples(ROOT / "docs" / "extending.md"), []
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        for index, block in enumerate(blocks):
            exec(block, names := reference_names())
            link, path = names["link"], tmp_path / f"{index}.json"
            measure(link, [5], 128, 128, checkpoint=path)
            resumed = measure(link, [5], 256, 128, checkpoint=path)
            assert resumed.bit_errors == measure(link, [5], 256, 128, client=client).bit_errors
            modes.append(resumed.run["graph_mode"])
            ber, _ = sim_ber(link, [5.0], 128, 2, graph_mode=modes[-1], verbose=False)
            assert float(ber[0]) == pytest.approx(resumed.ber[0], abs=6 * deviation(resumed)[0])
    assert modes == ["xla", None, "xla", "xla", "xla", "xla"]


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
