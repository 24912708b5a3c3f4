import csv
import json
import os
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import scipy.io

import sionna_afdm as afdm
from sionna_afdm.channel.profiles import NAMES
from sionna_afdm.figures import FIGURES
from sionna_afdm_cli import flags, main

COMMAND = [sys.executable, "-c", "import sys, sionna_afdm_cli as c; sys.exit(c.main())"]
SMALL = "--num-subcarriers 64 --guard-length 16 --batch-size 64 --max-mc-iter 2"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL", raising=False)


def command(words):
    return subprocess.run([*COMMAND, *words.split()], capture_output=True, text=True, timeout=200)


def column(name, path="ber.csv"):
    with open(path, encoding="utf-8") as file:
        return [row[name] for row in csv.DictReader(file)]


def test_help_needs_no_tensorflow():
    code = COMMAND[2].replace("sys.exit(c.main())", "sys.modules['tensorflow'] = None; c.main()")
    for flag, expected in (("--help", "examples:"), ("--version", afdm.__version__)):
        assert expected in subprocess.check_output([*COMMAND[:2], code, flag], text=True)
    assert (set(flags.PROFILES), list(flags.FIGURES)) == (set(NAMES), list(FIGURES))


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--ebno-db 0:5:20", "[0.0, 5.0, 10.0, 15.0, 20.0]"),
        ("--ebno-db -5:5:7", "[-5.0, 0.0, 5.0]"),
        ("--ebno-db 0,5,10", "[0.0, 5.0, 10.0]"),
        ("--ebno-db=-1,2", "[-1.0, 2.0]"),
        ("--ebno-db -2 [0 0.1:0.1:0.3]", "[-2.0, 0.0, 0.1, 0.2, 0.3]"),
        ("--batch-size 1e3", "batch_size=1000,"),
        ("--Profile etu --GUARD CPP --equalizer MRC_TD", 'paths.max_doppler), "cpp"'),
        ("--modulation 16QAM", "receiver, 4)"),
        ("--modulation qam-64", "receiver, 6)"),
        ("--num-bits-per-symbol 1", "receiver, 1)"),
        ("--waveform OTFS,sc", "OTFS(16, 16)"),
        ("--speed 360km/h --carrier-frequency 3.5GHz", "speed=100.0, carrier_frequency=3500000000"),
        ("--profile tdl-c --delay-spread 300ns", "delay_spread=3e-07"),
    ],
)
def test_spellings(words, expected):
    assert expected in command(f"{words} --print-python").stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--snr 10", "no flag --snr. Did you mean --ebno-db?"),
        ("--modulaton qpsk", "Did you mean --modulation?"),
        ("--waveform afmd", "Did you mean afdm?"),
        ("--ebno-db 20:5:0", "first:step:last"),
        ("--batch-size 1.5", "no whole number"),
        ("--speed 100", "Give both"),
        ("--code-rate 1/2 --csi refined --theory", "Drop --theory"),
        ("--seed 2 figure ml", "Put 'figure' first"),
        ("--num-iter 3 --print-python", "--equalizer"),
    ],
)
def test_mistyped_flags_get_one_line(words, message):
    done = command(f"{words} --print-python")
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (2, "")
    assert message in line


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--guard-length 8", "Use --guard-length 10 or more"),
        ("--max-doppler 900", "in Hz"),
        ("--output ber.txt", "'.png'"),
        ("--output /dev/null/ber.png", "/dev/null"),
        ("--label one", "2 different names"),
        ("figure 4 --effort 0", "--effort must be > 0"),
    ],
)
def test_bad_values_get_one_line_before_any_work(words, message, capsys):
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(Path().glob("*.checkpoints"))


@pytest.mark.ci
def test_the_printed_script_gives_the_commands_counts(capsys):
    words = f"{SMALL} --waveform afdm --receiver mmse ep --ebno-db 6,12 --mat".split()
    words += ["--output", "new/a.pdf", "--label", "=1+1", r"_cost $\frac$", "--theory"]
    assert main(words) == 0
    assert column("label", "new/a.csv")[:3] == ["'=1+1", "'=1+1", r"_cost $\frac$"]
    counts, mat = list(map(int, column("bit_errors", "new/a.csv"))), scipy.io.loadmat("new/a.mat")
    assert mat["bit_errors"].T.ravel().tolist() == counts
    assert b"Type3" not in Path("new/a.pdf").read_bytes()
    assert json.loads(Path("new/a.parameters.json").read_text())["flags"]["num_subcarriers"] == 64

    capsys.readouterr()
    main([*words, "--print-python"])
    Path("same.py").write_text(capsys.readouterr().out)
    plt.close("all")
    with plt.rc_context():
        results = runpy.run_path("same.py")["results"].values()
    assert [count for result in results for count in result.bit_errors] == counts
    assert len(plt.gca().get_legend().get_texts()) == 4

    assert main([*words, "--ebno-db", "6", "--quiet"]) == 0
    assert "--ebno-db was [6.0, 12.0], and is [6.0]" in capsys.readouterr().err


@pytest.mark.ci
def test_everything_at_once(capsys):
    words = "--code-rate 1/2 --antennas 2x2 --csi refined --profile ntn-tdl-a --delay-spread 100ns"
    words += " --speed 20km/h --carrier-frequency 2GHz --num-subcarriers 256 --waveform afdm"
    assert main(f"{SMALL} {words} --ebno-db -4 20".split()) == 0
    assert [float(x) for x in column("bler")] == [1, 0]
    assert "BLER ZP-AFDM" in capsys.readouterr().out


@pytest.mark.ci
def test_piped_interrupted_and_resumed():
    words = f"{SMALL} --waveform afdm --ebno-db 5 10 --max-mc-iter 6000 --target-block-errors 1e9"
    process = subprocess.Popen(
        [*COMMAND, *words.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    while not any(afdm.SweepResult.load(x).simulated.any() for x in Path().glob("*/*.json")):
        assert process.poll() is None
        time.sleep(0.1)
    os.kill(process.pid, signal.SIGINT)
    assert "resumes" in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert 0 < sum(map(int, column("num_frames"))) < 2 * 6000 * 64

    resumed, unbroken = command(words), command(f"{words} --output whole.png --quiet")
    assert column("bit_errors") == column("bit_errors", "whole.csv")
    assert resumed.stdout == unbroken.stdout
    assert (len(resumed.stdout.splitlines()), unbroken.stderr) == (3, "")
    assert len(resumed.stderr.splitlines()) < 12
