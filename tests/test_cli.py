import csv
import json
import operator
import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.io
from support import TESTS

import sionna_afdm as afdm
from sionna_afdm.analysis.figures import FIGURES
from sionna_afdm.channel.profiles import NAMES
from sionna_afdm.core.host import memory
from sionna_afdm.simulation import checkpoint
from sionna_afdm.simulation.resuming import REVISION
from sionna_afdm_cli import comparison, flags, links, main, messages, parts
from sionna_afdm_cli.segments import Segments

COMMAND = [sys.executable, "-c", "import sys, sionna_afdm_cli as c; sys.exit(c.main())"]
WITHOUT_TENSORFLOW = [*COMMAND[:2], f"import sys; sys.modules['tensorflow'] = None; {COMMAND[2]}"]
NTN = "--profile ntn-tdl-a --delay-spread 30ns --carrier-frequency 2GHz"
SMALL = "--num-subcarriers 64 --guard-length 16 --batch-size 64 --max-mc-iter 2 --round-delays"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL", raising=False)


def small(words):
    """``words``, with those flags of ``SMALL`` that they do not set."""
    defaults = re.findall(r"(--\S+)( \d+)?", SMALL)
    return " ".join([words, *(flag + x for flag, x in defaults if flag not in words.split())])


def command(words):
    return subprocess.run([*COMMAND, *words.split()], capture_output=True, text=True, timeout=200)


def build(words):
    return links.build(flags.parse(words.split()))


def scopes_of(words):
    return list(build(words).scopes.values())


def column(name, path="ber.csv"):
    with open(path, encoding="utf-8") as file:
        return [row[name] for row in csv.DictReader(file)]


def test_help_needs_no_tensorflow():
    for flag, expected in (("--help", "examples:"), ("--version", afdm.__version__)):
        assert expected in subprocess.check_output([*WITHOUT_TENSORFLOW, flag], text=True)
    assert (set(parts.PROFILES), list(flags.FIGURES)) == (set(NAMES), list(FIGURES))


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--ebno-db -2 [0 0.1:0.1:0.3]", "[-2.0, 0.0, 0.1, 0.2, 0.3]"),
        ("--batch-size 1e3", "batch_size=1000,"),
        ("--Profile etu --GUARD CPP --equalizer MRC_TD", 'paths.max_doppler), "cpp"'),
        ("--modulation 16QAM", "receiver, 4)"),
        ("--modulation qam-64", "receiver, 6)"),
        ("--num-bits-per-symbol 1", "receiver, 1)"),
        ("--waveform OTFS,sc", "OTFS.of_size(256)"),
        ("--speed 360km/h --carrier-frequency 3.5GHz", "speed=100.0, carrier_frequency=3500000000"),
        ("--max-doppler 1.5kHz", "max_doppler_hz=1500.0)"),
        ("--profile tdl-c --delay-spread 300ns", "delay_spread=3e-07"),
        ("--round-delays", "max_doppler=1.0, pulse=None)"),
        (f"{NTN} --altitude 600km --elevation 50°", "grid, max_doppler=0.0,"),
    ],
)
def test_spellings(words, expected, capsys):
    assert main(f"{words} --print-python".split()) == 0
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--snr 10", "no flag --snr. Did you mean --esno-db?"),
        ("--modulaton qpsk", "Did you mean --modulation?"),
        ("--waveform afmd", "Did you mean afdm?"),
        ("--ebno-db 20:5:0", "first:step:last"),
        ("--batch-size 1.5", "not an integer"),
        ("--speed 100", "Give both"),
        ("--code-rate 1/2 --csi refined --theory", "Drop --theory"),
        ("--seed 2 figure ml", "Put 'figure' first"),
        ("--num-iter 3 --print-python", "--equalizer"),
        ("--index-modulation 4 1 --receiver mp", "Use --receiver ep"),
        ("--profile tdl-a", "Add --delay-spread"),
    ],
)
def test_mistyped_and_contradictory_flags_get_one_line_without_tensorflow(words, message):
    done = subprocess.run(
        [*WITHOUT_TENSORFLOW, *words.split()], capture_output=True, text=True, timeout=200
    )
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (2, "")
    assert message in line


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--guard-length 8 --round-delays", "--guard-length: .*Use guard_length >= 10"),
        ("--max-doppler 900", "--max-doppler: .*in Hz"),
        ("--output ber.txt", "'.png'"),
        ("--output /dev/null/ber.png", "/dev/null"),
        ("--seed -1", "Use --seed 0 or more"),
        ("--num-subcarriers 1e12", "--num-subcarriers: .*the limit is 1,048,576"),
        ("--num-bits-per-symbol 3", "--num-bits-per-symbol: .*Use 4"),
        ("--antennas 0x1", "--antennas: .* >= 1"),
        ("--subcarrier-spacing 0", "--subcarrier-spacing: .* > 0"),
        ("--subcarrier-spacing 1e308", "4,096 taps.*subcarrier_spacing is --subcarrier-spacing"),
        ("--num-subcarriers -1e30", "--num-subcarriers: .* >= 1"),
        ("--max-doppler 9MHz", "--max-doppler: .*Check the units"),
        ("--code-rate 0", "--code-rate: .*from 1/5 to 0.95"),
        ("--code-rate 1/2 --rv 0 4", "--rv: .*from 0 to 3"),
        ("--code-rate 1/2 --rv 1", "--rv: .*Start with 0"),
        ("--receiver ep --num-iter 101", "--num-iter: .*the limit is 100"),
        ("--receiver mmse ml", "--receiver: ML .*EPEqualizer is --receiver ep"),
        ("--guard-length 8 --print-python", "--guard-length: "),
        ("--profile tdl-a --delay-spread 300", "--delay-spread: .*300e-9"),
        ("--speed 10 --carrier-frequency 3.5", "--carrier-frequency: .*3.5e9"),
        ("--batch-size 1e12", "--batch-size.*A batch of 1,024|A batch of 1,024.*--batch-size"),
        ("--ebno-db 0:9000 0.5:9000", "--ebno-db has 18,001 points"),
        (
            "--guard cp --num-subcarriers 8 --profile tdl-a --delay-spread 1ns",
            "a prefix repeats at most the frame's 8. Use --guard zp, --round-delays",
        ),
        ("--waveform otfs --num-subcarriers 61", "as a single carrier. Use --num-subcarriers 64"),
        ("--waveform afdm ofdm --receiver one-tap", "would get no curve"),
        ("--guard cp --no-tail", "Drop --no-tail"),
        (
            "--receiver k-best --num-subcarriers 16384 --profile epa",
            "--receiver: .* is --receiver ep",
        ),
        (
            "--csi refined --waveform otfs --num-subcarriers 65536 --profile epa --max-doppler 40",
            "--num-subcarriers: .*Use a larger frame",
        ),
        (f"{NTN} --altitude 600km", "Add --elevation"),
        (f"{NTN} --elevation 50", "Add --altitude"),
        (f"{NTN} --altitude 600 --elevation 50", "--altitude: .*600e3"),
        (f"{NTN} --altitude 600km --elevation 181", "--elevation: .*0 to 180"),
        ("--altitude 600km --elevation 50", "Add --carrier-frequency"),
        ("--altitude 600km --elevation 50 --carrier-frequency 2GHz", "Use --profile ntn-tdl-a"),
        ("--index-modulation 5 2", "--index-modulation: .*group_size=4, or a frame with 260"),
        ("--index-modulation 1 4", "--index-modulation: .*or larger groups"),
        ("--index-modulation 32 16", "--index-modulation: .*fewer active symbols"),
        ("--index-modulation 256 1 --csi refined", "--index-modulation: .*or a larger frame"),
        ("--index-modulation 8 7 --num-subcarriers 8 --receiver ml", "--receiver: .*limit is 14"),
        (
            "--index-modulation 2 1 --num-subcarriers 14 --csi refined --receiver ml "
            "--round-delays",
            "needs whole groups",
        ),
        ("--spread-groups", "Add --index-modulation"),
        ("--pilots superimposed", "Use --csi refined"),
        ("--csi refined --pilot-share 0.3", "Use --pilots superimposed"),
        ("--csi refined --pilots superimposed --pilot-share 1", "--pilot-share: .*such as 0.2"),
        ("--label one", "2 different names"),
        ("figure 4 --effort 0", "--effort: .* > 0"),
    ],
)
def test_bad_values_get_one_line_before_any_work(words, message, capsys):
    assert main(words.split()) == 2
    out, err = capsys.readouterr()
    (line,) = err.splitlines()
    assert re.search(message, line)
    assert (out, list(Path().iterdir())) == ("", [])


def test_a_limit_that_only_a_call_meets_is_refused_before_any_curve(monkeypatch, capsys):
    limits = afdm.core.limits
    monkeypatch.setattr(limits, "FACTORED_BAND", limits.FACTORED_BAND._replace(most=100))
    assert main(f"{SMALL} --waveform ofdm --receiver one-tap zf --output new/a.png".split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("sionna-afdm: error: --receiver: the size of the band")
    assert not list(Path().iterdir())


def test_the_librarys_message_stays_as_it_is():
    with pytest.raises(ValueError, match="a prefix") as caught:
        afdm.Frame(afdm.OFDM(8), "cp", 9)
    expected = f"--guard-length: {caught.value} (Here, guard='zp' is --guard zp.)"
    assert messages.with_flags(caught.value) == expected


def test_the_table_has_only_flags_that_exist():
    parsers = flags._comparison_parser(), flags._figure_parser()
    known = {name for parser in parsers for x in parser._actions for name in x.option_strings}
    assert set(re.findall(r"--[a-z-]+", " ".join(messages.FLAGS.values()))) <= known


@pytest.mark.parametrize(
    ("words", "choice", "expected"),
    [
        ("--waveform otfs --csi perfect estimated", "waveform.num_delay_bins", 32),
        ("--waveform otfs --csi estimated --profile epa", "waveform.num_delay_bins", 16),
        ("--waveform otfs --csi estimated --antennas 2x2", "waveform.num_delay_bins", 64),
        ("--waveform afdm --csi estimated refined", "waveform.doppler_margin", 1),
        (
            "--waveform afdm --csi refined --profile etu --antennas 2x2",
            "waveform.doppler_margin",
            0,
        ),
        ("--guard zp cp --num-subcarriers 32", "guard_length", 8),
        ("--guard zp cp --subcarrier-spacing 120kHz", "guard_length", 77),
        ("--num-subcarriers 32", "guard_length", 64),
    ],
)
def test_all_curves_share_a_choice_that_fits(words, choice, expected):
    words += " --round-delays"
    assert {operator.attrgetter(choice)(x["frame"]) for x in scopes_of(words)} == {expected}


def test_the_guard_and_the_pilots_cover_true_delays_and_rounded_ones():
    """TDL-C ends at 8.6523 delay spreads: 66.4 samples at 7.68 MHz. The pulse adds its tails."""
    words = "--profile tdl-c --delay-spread 1us --num-subcarriers 512 --max-doppler 0"
    words += " --waveform afdm --csi refined"
    (true,), (rounded,) = scopes_of(words), scopes_of(f"{words} --round-delays")
    assert true["paths"].delays.max() == pytest.approx(8.6523 * 7.68)
    assert true["paths"].max_delay > rounded["paths"].max_delay == 66
    for scope in (true, rounded):
        frame = scope["frame"]
        assert frame.guard_length == frame.pilots.max_delay == scope["paths"].max_delay


def test_checkpoints_keep_their_names_within_a_revision():
    words = "--waveform afdm --csi estimated --code-rate 1/2 --profile tdl-a --delay-spread 30ns"
    args = flags.parse(f"{words} --speed 30 --carrier-frequency 2GHz".split())
    (curve,) = links.build(args).scopes
    assert comparison._checkpoint(Path(), args, curve).name == f"bcf77ee0c4479756.r{REVISION}.json"


def test_checkpoints_of_an_earlier_revision_stay_as_they_are(capsys):
    Path("ber.checkpoints").mkdir()
    old = Path(shutil.copy(TESTS / "stored" / "0.3" / "sweep_mrc.json", "ber.checkpoints"))
    before, words = old.read_bytes(), f"{SMALL} --waveform afdm --ebno-db 4 --quiet".split()
    assert main(words) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert "ber.checkpoints has checkpoints of an earlier revision" in line
    (new,) = set(old.parent.glob("*.json")) - {old}
    assert checkpoint.read(new)[0]["revision"] == REVISION
    assert main(words) == 0
    assert (capsys.readouterr().err, column("num_frames")) == ("", ["128"])
    assert old.read_bytes() == before


@pytest.mark.slow
def test_groups_and_superimposed_pilots_give_the_counts_of_the_librarys_link():
    words = f"{SMALL} --waveform afdm --receiver ep --csi refined --ebno-db 4 --modulation bpsk"
    words += " --index-modulation 4 2 --spread-groups --pilots superimposed --pilot-share 0.3"
    assert main(words.split()) == 0
    pilots = afdm.SuperimposedPilots(2, 1.0, 0.3)
    frame = afdm.Frame(afdm.AFDM(64, max_doppler=1.0), "zp", 16, pilots=pilots)
    paths = afdm.RayleighPaths.from_profile("EVA", frame, max_doppler=1.0, pulse=None)
    receiver = afdm.EPEqualizer(frame, modulation=afdm.IndexModulation(4, 2, 1, spread=True))
    link = afdm.Link(frame, paths, receiver, csi="refined")
    result = afdm.sweep(link, [4], 64, max_frames=128, seed=1, progress=False)
    assert int(*column("bit_errors")) == result.bit_errors[0] > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "k", "n", "warning"),
    [
        ("--antennas 2x2", 64, 128, None),
        ("--num-subcarriers 8", 12, 24, "takes 3 frames"),
        ("--num-subcarriers 32768 --profile epa --guard-length 256", 8192, 16384, None),
        ("--num-subcarriers 65 --guard-length 16 --csi refined --antennas 1x2", 24, 48, None),
        ("--csi refined", 22, 44, "the last 3 make no group"),
    ],
)
def test_a_codeword_fills_the_groups(words, k, n, warning, capsys):
    """A group of 4 symbols carries 4 bits. At N = 64, the pilots take 17 symbols."""
    run = "--waveform afdm --index-modulation 4 1 --code-rate 1/2 --ebno-db -8 30 --batch-size 4"
    words = small(f"{run} {words}")
    (scope,) = scopes_of(words)
    assert (scope["encoder"].k, scope["encoder"].n) == (k, n)
    assert main(words.split()) == 0
    err = capsys.readouterr().err
    assert warning in err if warning else "Warning" not in err
    low, high = map(float, column("ber"))
    assert (low > 0.05, high) == (True, 0)


@pytest.mark.ci
def test_all_words_of_a_long_frame_count_and_a_short_frame_shares_a_word():
    run = "--waveform afdm --code-rate 1/2 --ebno-db -5 30 --batch-size 4 --max-mc-iter 1"
    for words, num_bits in (
        ("--num-subcarriers 4096 --profile epa --modulation 64qam", 4096 * 6 // 2),
        ("--num-subcarriers 4", 12),
    ):
        assert main(f"{run} {words} --round-delays".split()) == 0
        assert column("num_bits") == [str(4 * num_bits)] * 2
        low, high = map(float, column("ber"))
        assert (low > 0.1, high) == (True, 0)


@pytest.mark.ci
def test_segments_treat_each_word_as_the_code_does_alone(rng):
    encoder, rv = afdm.LDPC5GEncoder(40, 80), (0, 2)
    code, decoder = Segments(encoder, 3), afdm.LDPC5GDecoder(encoder)
    bits = rng.integers(2, size=(5, 120)).astype("float32")
    sent = np.concatenate([encoder(x, rv) for x in np.split(bits, 3, -1)], -1)
    np.testing.assert_array_equal(code.encode_versions(bits, rv), sent)
    llr = (2 * sent - 1 + rng.normal(0, 1.5, sent.shape)).astype("float32")
    decided = np.concatenate([decoder(x, rv) for x in np.split(llr, 3, -1)], -1)
    np.testing.assert_array_equal(code.decode_versions(llr, rv)[0], decided)
    added = np.concatenate([decoder.extrinsic(x)[0] for x in np.split(llr[:, 0], 3, -1)], -1)
    np.testing.assert_array_equal(code.extrinsic(llr[:, 0])[0], added)


def test_the_default_batch_shrinks_to_the_memory(monkeypatch):
    monkeypatch.setattr(memory, "batch_bytes", lambda: 10**7)
    args = flags.parse([])
    link = next(iter(links.build(args).scopes.values()))["link"]
    size = args.batch_size
    assert link(size, 10.0)[0].shape[0] == size
    with pytest.raises(ValueError, match="memory"):
        link(2 * size, 10.0)


@pytest.mark.parametrize(
    ("elevation", "hertz", "bins"), [(50, 29_600, 7), (90, 0, 5), (130, -29_600, 7)]
)
@pytest.mark.ci
def test_pilots_cover_a_satellites_shift(elevation, hertz, bins):
    """At 600 km it flies at 7.56 km/s: 7,560 m/s / c × 6371 / 6971 × cos 50° × 2 GHz = 29.6 kHz."""
    words = f"{NTN} --altitude 600km --elevation {elevation} --waveform afdm --csi perfect refined"
    perfect, refined = scopes_of(f"{words} --max-doppler 1")
    assert -refined["paths"].doppler_offset * 15e3 == pytest.approx(hertz, abs=100)
    assert refined["paths"].max_doppler == 1
    assert refined["frame"].pilots.max_doppler == pytest.approx(1 + abs(hertz) / 15e3, abs=0.01)
    assert [x["frame"].waveform.c1 * 2 * 256 for x in (perfect, refined)] == [3, bins]


@pytest.mark.ci
@pytest.mark.parametrize(
    "words",
    [
        "--waveform otfs --csi estimated",
        f"--waveform afdm --csi estimated {NTN} --altitude 600km --elevation 50 --speed 120km/h",
    ],
)
def test_chosen_pilots_give_a_falling_curve(words):
    assert main(f"{words} --ebno-db 0 30 --batch-size 32 --max-mc-iter 1".split()) == 0
    low, high = map(float, column("ber"))
    assert high < 0.01 < low


@pytest.mark.ci
def test_the_printed_script_gives_the_commands_counts(capsys):
    words = f"{SMALL} --waveform afdm --receiver mmse ep --ebno-db 6,12 --mat".split()
    words += ["--output", "new/a.pdf", "--label", "=1+1", r"_cost $\frac$", "--theory"]
    assert main(words) == 0
    assert column("label", "new/a.csv")[:3] == ["=1+1", "=1+1", r"_cost $\frac$"]
    counts, mat = list(map(int, column("bit_errors", "new/a.csv"))), scipy.io.loadmat("new/a.mat")
    assert mat["bit_errors"].T.ravel().tolist() == counts
    assert b"Type3" not in Path("new/a.pdf").read_bytes()
    assert json.loads(Path("new/a.parameters.json").read_text())["flags"]["num_subcarriers"] == 64

    capsys.readouterr()
    main([*words, "--print-python"])
    Path("same.py").write_text(capsys.readouterr().out)
    plt.close("all")
    Path("new").rename("old")
    with plt.rc_context():
        results = runpy.run_path("same.py")["results"].values()
    assert Path("new/a.pdf").exists()
    assert [count for result in results for count in result.bit_errors] == counts
    assert len(plt.gca().get_legend().get_texts()) == 4

    assert main([*(x.replace("new/", "old/") for x in words), "--ebno-db", "0", "--quiet"]) == 0
    assert "--ebno-db was [6.0, 12.0], and is [6.0, 12.0, 0.0]" in capsys.readouterr().err


@pytest.mark.ci
def test_the_throughput_with_harq_against_esno(capsys):
    words = f"{SMALL} --waveform afdm --code-rate 3/4 --rv 0 2 --esno-db 3 40 --metric throughput"
    assert main(words.split()) == 0
    assert capsys.readouterr().out.split()[:3] == ["Es/N0", "(dB)", "bit/s/Hz"]
    assert column("esno_db") == ["3.0", "40.0"]
    samples = 64 + flags.parse(words.split()).guard_length
    counts = (np.array(column(x), int) for x in ("num_blocks", "block_errors", "num_transmissions"))
    blocks, wrong, sent = counts
    efficiency = np.array(column("spectral_efficiency"), float)
    np.testing.assert_allclose(efficiency, 96 * (blocks - wrong) / (samples * sent))
    assert sent[0] > blocks[0]


@pytest.mark.slow
def test_rare_errors_have_the_slope_of_the_antennas(capsys):
    words = "--num-subcarriers 4 --guard-length 0 --max-doppler 0 --waveform afdm --round-delays"
    assert main(f"{words} --antennas 1x2 --ebno-db 0 30 40 --rare".split()) == 0
    assert column("weighted") == ["False", "True", "True"]
    np.testing.assert_allclose(np.array(column("ber")[1:], float), [1.875e-7, 1.875e-9], 0.35)
    capsys.readouterr()

    assert main(f"{words} --esno-db 130 --rare --max-mc-iter 1".split()) == 0
    out, err = capsys.readouterr()
    assert "not trusted" in out
    assert "at 130 dB cannot be trusted" in err
    assert "max_frames is --batch-size times --max-mc-iter" in err


@pytest.mark.ci
def test_everything_at_once(capsys):
    words = "--code-rate 1/2 --antennas 2x2 --csi refined --profile ntn-tdl-a --delay-spread 100ns"
    words += " --speed 20km/h --carrier-frequency 2GHz --num-subcarriers 256 --waveform afdm"
    assert main(small(f"{words} --ebno-db -4 20").split()) == 0
    assert [float(x) for x in column("bler")] == [1, 0]
    assert "BLER ZP-AFDM" in capsys.readouterr().out


@pytest.mark.slow
def test_piped_interrupted_and_resumed():
    words = small("--waveform afdm --ebno-db 5 10 --max-mc-iter 6000 --target-block-errors 1e9")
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
