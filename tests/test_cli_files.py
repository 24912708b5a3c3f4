"""The command replaces only its own files and the one that the user names, and only whole."""

import errno
import json
import os
from pathlib import Path

import pytest

import sionna_afdm as afdm
from sionna_afdm.simulation.counts import Counts, Point
from sionna_afdm_cli import flags, links, main
from sionna_afdm_cli.outputs import Outputs


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", "3")
    monkeypatch.setattr(Outputs, "_picture", lambda *_: b"Matplotlib's picture")


def outputs_of(words=""):
    args = flags.parse(f"--waveform afdm --num-subcarriers 16 {words}".split())
    links.build(args)
    return Outputs(args)


def write(outputs, label="a"):
    outputs.write({label: afdm.SweepResult([Point(0.0, Counts())], {})}, {})


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("name", ["ber.png", "ber.csv", "ber.mat", "ber.parameters.json"])
def test_a_file_of_the_user_is_kept(name):
    outputs = outputs_of("--mat")
    Path(name).write_text("{}")  # It appears during the run.
    with pytest.raises(FileExistsError, match=name):
        write(outputs)
    with pytest.raises(FileExistsError, match=f"{name} would be replaced.*--output"):
        outputs_of("--mat")
    assert contents() == {name: b"{}"}


def test_named_files_and_unchanged_results_are_replaced():
    Path("ber.png").write_text("mine")
    for words in ("--output ber.png --mat", "--output ber.pdf", "--mat"):
        write(outputs_of(words), label=words)
    Path("ber.csv").write_text(Path("ber.csv").read_text() + "my note")
    with pytest.raises(FileExistsError, match="has been changed"):
        outputs_of()


def test_a_record_without_checksums_and_without_a_later_flag():
    write(outputs_of())
    path = Path("ber.parameters.json")
    record = json.loads(path.read_text())
    del record["files"], record["flags"]["round_delays"]
    path.write_text(json.dumps(record))
    assert outputs_of().replaced() is None
    assert "--round-delays was" in outputs_of("--round-delays").replaced()
    Path("ber.csv").write_text("mine")
    with pytest.raises(FileExistsError):
        outputs_of()


def test_a_disk_that_fills_at_the_last_file_leaves_all_as_they_were(monkeypatch):
    outputs = outputs_of("--mat")
    write(outputs)
    before, write_bytes = contents(), Path.write_bytes

    def fill_up(path, content):
        write_bytes(path, content[:10])
        if "parameters" in path.name:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(OSError, match=r"No space left.*ber\.parameters\.json'"):
        write(outputs, label="b")
    assert contents() == before


def test_a_figure_of_the_user_is_kept(capsys):
    Path("figures").mkdir()
    Path("figures/convergence.pdf").write_text("mine")
    assert main(["figure", "all"]) == 2
    assert "convergence.pdf would be replaced" in capsys.readouterr().err
    assert os.listdir("figures") == ["convergence.pdf"]


@pytest.mark.slow
def test_a_figure_replaces_its_own_files():
    assert [main(["figure", "cholesky", "--seed", seed]) for seed in "12"] == [0, 0]
