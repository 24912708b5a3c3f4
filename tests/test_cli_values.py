"""The command reads values as people type them, or says why it cannot."""

import re
import shlex
from pathlib import Path

import pytest

from sionna_afdm_cli import flags

SPREAD, SPEED = "--profile tdl-c --delay-spread", "--carrier-frequency 2GHz --speed"
ORBIT = "--profile ntn-tdl-a --delay-spread 30ns --carrier-frequency 2GHz --altitude 600km"


@pytest.mark.parametrize(
    ("words", "name", "meant"),
    [
        ("--ebno-db 0:5:20", "ebno_db", [0, 5, 10, 15, 20]),
        ("--ebno-db -5:5:7", "ebno_db", [-5, 0, 5]),
        ("--ebno-db 20:-10:0", "ebno_db", [20, 10, 0]),
        ("--ebno-db −4 : 2 : 0 dB", "ebno_db", [-4, -2, 0]),
        ("--ebno-db 0:0.1:0.3", "ebno_db", [0, 0.1, 0.2, 0.3]),
        ("--ebno-db 0,5,10", "ebno_db", [0, 5, 10]),
        ("--ebno-db 0,10", "ebno_db", [0, 10]),
        ("--ebno-db=-1,2", "ebno_db", [-1, 2]),
        ("--ebno-db '[0, 5]'", "ebno_db", [0, 5]),
        ("--esno-db 0,2.5 '5;7'", "esno_db", [0, 2.5, 5, 7]),
        ("--ebno-db 0 --ebno-db 5", "ebno_db", [0, 5]),
        ("--waveform afdm --waveform otfs,sc", "waveform", ["afdm", "otfs", "single-carrier"]),
        ("–waveform otfs", "waveform", ["otfs"]),
        ("--receiver ep --equalizer mmse", "equalizer", ["ep", "mmse"]),
        ("--code-rate 1/2 --rv 0,2,3,1", "rv", [0, 2, 3, 1]),
        ("--code-rate 1/2 --rv [0, 0] --rv 2", "rv", [0, 0, 2]),
        ("--index-modulation (4,1)", "index_modulation", [4, 1]),
        (f"{SPREAD} 0.3\N{GREEK SMALL LETTER MU}s", "delay_spread", 3e-7),
        (f"{SPREAD} 0.3 \N{MICRO SIGN}s", "delay_spread", 3e-7),
        (f"{SPEED} 120kph", "speed", 100 / 3),
        (f"{SPEED} 120 km/h", "speed", 100 / 3),
        (f"{SPEED} 100mph", "speed", 44.704),
        (f"{ORBIT} --elevation 50°", "elevation", 50),
        (f"{ORBIT} --elevation 50 deg", "elevation", 50),
        ("--subcarrier-spacing 30k", "subcarrier_spacing", 30e3),
        ("--max-doppler 1.5 kHz", "max_doppler_hz", 1500),
        ("--code-rate 75%", "code_rate", 0.75),
        ("--code-rate 1/3", "code_rate", 1 / 3),
        ("--batch-size 10,000", "batch_size", 10_000),
        ("--batch-size 10 000", "batch_size", 10_000),
        ("--batch-size 1.024", "batch_size", 1024),
        ("--target-block-errors 1.000.000", "target_block_errors", 10**6),
        ("--seed 12345678901234567891", "seed", 12345678901234567891),
        ("--modulation 16 QAM", "num_bits_per_symbol", 4),
        ("--antennas 2 x 4", "antennas", (2, 4)),
        ("--label '-3 dB' -ZP", "label", ["-3 dB", "-ZP"]),
        ("--label ' a,b' figure", "label", [" a,b", "figure"]),
        ("--label=--x --label =y", "label", ["--x", "=y"]),
        ("--output -1$HOME.png", "output", Path("-1$HOME.png")),
        ("figure --effort 2 fig 6", "name", "eva"),
    ],
)
def test_values_are_read_as_meant(words, name, meant):
    assert getattr(flags.parse(shlex.split(words)), name) == meant


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--ebno-db 0:2,5:10", "decimal mark.*Write 0:2.5:10 or"),
        ("--ebno-db 7,5 10 12,5", "decimal mark"),
        ("--ebno-db '0;2,5;5'", "decimal mark"),
        ("--esno-db 2,5dB", "decimal mark"),
        ("--ebno-db 10,2", "decimal mark"),
        ("--ebno-db 0,2,5,5,7,5", "decimal marks"),
        ("--ebno-db 0:20:2", "step in the middle"),
        ("--ebno-db -10:10:2", "step in the middle"),
        ("--ebno-db 0:0.5", "ends at 0 and not at 0.5"),
        ("--ebno-db 0:", "not a range"),
        ("--ebno-db []", "needs a value"),
        ("--batch-size 10.000", "may mean 10000 or 10"),
        ("--subcarrier-spacing 15.000", "Add a unit"),
        ("--num-subcarriers 128,256", "several numbers"),
        ("--num-subcarriers 64 1024", "several numbers"),
        ("--max-doppler 0,5", "point as its decimal mark"),
        ("--max-doppler 1e999", "too large"),
        ("--code-rate 1/0", "not a number"),
        (f"{SPEED} 120Hz", "'Hz' is not a unit.*km/h"),
        ("--profile eva etu", "several names"),
        ("--profile eva --profile etu", "once for each"),
        ("--modulation 16qam --num-bits-per-symbol 2", "once for each"),
        ("--index-modulation 4", "takes 2 values"),
        ("--output my plot.png", "in quotes"),
        ("--theory=no", "takes no value"),
        ("--theory no", "belongs to no flag"),
    ],
)
def test_values_that_may_mean_something_else_are_refused(words, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        flags.parse(shlex.split(words))
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(cause, line)
