"""The docs' code, the tutorials and the installed package all run."""

import re

import numpy as np
import pytest
from support import TESTS, assert_links_work, examples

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


NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")
#: A block of code, and the block of its output if it has one.
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
SLOW_PAGE = [pytest.mark.slow, pytest.mark.seconds(25)]
LONGEST_PAGES = {
    "clusters",
    "estimation",
    "rare",
    "sensing",
    "slots",
    "throughput",
    "time",
    "training",
    "wideband",
}
PAGES = [
    pytest.param(x, id=x.stem, marks=SLOW_PAGE if x.stem in LONGEST_PAGES else [])
    for x in sorted(ROOT.glob("docs/**/*.md"))
    if examples(x)
]


def agrees(printed, shown):
    """The words are equal. The numbers may differ as those of two short simulations do."""
    words = [re.sub(r"\s", "", NUMBER.sub("#", text)) for text in (printed, shown)]
    numbers = [[float(x) for x in NUMBER.findall(text)] for text in (printed, shown)]
    return words[0] == words[1] and np.allclose(*numbers, rtol=0.3, atol=0)


@pytest.mark.parametrize(
    ("printed", "is_right"),
    [("BER [ 0.011]", True), ("BER [0.02]", False), ("BLER [0.01]", False), ("", False)],
)
def test_the_comparison_of_outputs(printed, is_right):
    assert agrees(printed, "BER [1e-02]") == is_right


@pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_of_a_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    found = EXAMPLE.findall(page.read_text(encoding="utf-8"))
    assert found[0][1], "The first example must show its output."
    for code, shown in found:
        exec(code, names)
        printed = capsys.readouterr().out
        assert agrees(printed, shown), printed
    assert_links_work(names.values())


def tutorials():
    """Each run of CI takes the first one."""
    for number, path in enumerate(sorted(ROOT.glob("tutorials/*.ipynb")), 1):
        marks = [pytest.mark.slow, pytest.mark.seconds(70 if number in (6, 7, 12, 15) else 30)]
        yield pytest.param(path, id=path.stem, marks=marks if number > 1 else [])


@pytest.mark.parametrize("path", list(tutorials()))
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
