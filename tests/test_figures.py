import csv
import shutil

import numpy as np
import pytest
from support import TESTS, assert_agrees, measure

from sionna_afdm.analysis.figures import FIGURES, Study
from sionna_afdm.analysis.figures.analysis import ml_link, mmse_link
from sionna_afdm.analysis.figures.eva import eva_link
from sionna_afdm_cli import main


def rows(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    "name",
    [
        n
        if n in ("matrices", "cholesky")
        else pytest.param(n, marks=[pytest.mark.slow, pytest.mark.seconds(45)])
        for n in FIGURES
    ],
)
def test_figure_has_the_series_of_the_docs(name, tmp_path):
    assert main(["figure", name, "--effort", "0.001", "--output", str(tmp_path)]) == 0
    made, stored = (
        [row["series"].split(" (")[0] for row in rows(folder / f"{name}.csv")]
        for folder in (tmp_path, TESTS.parent / "docs" / "figures")
    )
    assert made == stored
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
    assert b"Type3" not in (tmp_path / f"{name}.pdf").read_bytes()


def test_checkpoints_of_an_earlier_revision_stay_as_they_are(tmp_path, capsys):
    old = tmp_path / "checkpoints" / "eva-ZP-1.json"
    old.parent.mkdir()
    shutil.copy(TESTS / "stored" / "0.3" / "sweep_mrc.json", old)
    before, link = old.read_bytes(), eva_link("CP-OFDM")
    for num_notices in (1, 0):
        result = Study("eva", tmp_path, 1.0, 1).curve("ZP", link, [0], 8, batch_size=8)
        assert result.num_frames.tolist() == [8]
        assert capsys.readouterr().err.count("of an earlier revision") == num_notices
    assert old.read_bytes() == before


@pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning")
@pytest.mark.parametrize(
    ("figure", "series", "link", "frames"),
    [
        ("ml", "P=3", lambda: ml_link(3), 2**17),
        ("mmse", "BPSK P=10 ZP", lambda: mmse_link("BPSK P=10", "zp"), 8192),
        ("mmse", "QPSK P=2 CPP", lambda: mmse_link("QPSK P=2", "cpp"), 8192),
        ("eva", "CP-OFDM banded", lambda: eva_link("CP-OFDM"), 8192),
    ],
)
@pytest.mark.ci
def test_stored_points_come_out_again(figure, series, link, frames):
    table = rows(TESTS.parent / "docs" / "figures" / f"{figure}.csv")
    points = [row for row in table if row["series"] == series and float(row["x"]) in (6, 12)]
    ber, low, high = (np.array([float(row[key]) for row in points]) for key in ("y", "low", "high"))
    assert_agrees(measure(link(), [6, 12], frames, seed=99), ber, (high - low) / (2 * 1.96))
