"""Each pair of flag values works, or is refused with a line that names a flag and a fix.

A new flag gets a row in ``VALUES``, with the ends of its range. All other flags of a pair keep
their defaults.
"""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import sionna_afdm as afdm
from sionna_afdm.kernels.backend import chosen_backend
from sionna_afdm.link.replay import Replay
from sionna_afdm_cli import cautions, flags, links, main, messages

NTN = "--profile ntn-tdl-a --delay-spread 30ns --carrier-frequency 2GHz"
WIDE = "tdl-c --delay-spread 1us --num-subcarriers 2048 --max-doppler 0.05"
#: A value may bring the flags that it cannot do without.
VALUES = {
    "--waveform": ["otfs", "ocdm", "single-carrier", "dft-s-ofdm"],
    "--guard": ["cpp", "cp"],
    "--receiver": ["mrc-td", "ep", "k-best", "ml", "zf", "one-tap", "mp"],
    "--csi": ["perfect estimated", "refined"],
    "--num-subcarriers": ["1", "8", "61", "1048576"],
    "--guard-length": ["0", "65536"],
    "--subcarrier-spacing": ["120kHz"],
    "--modulation": ["bpsk", "16384qam"],
    "--num-bits-per-symbol": ["4"],
    "--index-modulation": ["4 1", "8 7"],
    "--spread-groups": ["--index-modulation 4 2"],
    "--pilots": ["embedded --csi refined", "superimposed --csi refined"],
    "--pilot-share": ["0.5 --pilots superimposed --csi perfect refined"],
    "--code-rate": ["1/5", "0.95"],
    "--antennas": ["1x1", "2x1", "1x4", "256x256"],
    "--num-iter": ["1", "10000"],
    "--no-tail": [""],
    "--profile": [
        "etu",
        "tdl-c300",
        "tdl-c --delay-spread 300ns",
        "ntn-tdl-d --delay-spread 100ns",
        WIDE,
    ],
    "--delay-spread": ["0 --profile tdl-a", "1ms --profile tdl-a"],
    "--round-delays": [""],
    "--max-doppler": ["0", "64", "400Hz"],
    "--speed": ["500km/h --carrier-frequency 3.5GHz"],
    "--carrier-frequency": ["1MHz --speed 0"],
    "--altitude": [f"100km --elevation 0 {NTN}"],
    "--elevation": [f"90 --altitude 35786km {NTN}", f"180 --altitude 1200000 {NTN} --speed 1"],
    "--ebno-db": ["-10"],
    "--batch-size": ["1"],
    "--max-mc-iter": ["1"],
    "--target-block-errors": ["1"],
    "--precision": ["double"],
    "--backend": ["native", "portable"],
    "--seed": ["0"],
    "--esno-db": ["-10"],
    "--rv": ["0 2 3 1 --code-rate 3/4"],
    "--metric": ["ber", "bler", "spectral-efficiency"],
    "--theory": [""],
    "--rare": [""],
}
CHANGE_NO_RESULT = {
    "--help",
    "--version",
    "--output",
    "--label",
    "--mat",
    "--print-python",
    "--quiet",
}
SINGLES = [f"{flag} {value}".strip() for flag, values in VALUES.items() for value in values]
ACTIONS = {name: x for x in flags._comparison_parser()._actions for name in x.option_strings}


def settings_of(words):
    return {ACTIONS[word].dest for word in words.split() if word in ACTIONS}


PAIRS = [
    f"{one} {other}"
    for one, other in itertools.combinations(SINGLES, 2)
    if not settings_of(one) & settings_of(other)
]


def has(words, pattern):
    """Whether the command has whole words that match."""
    return bool(re.search(rf"(^| )({pattern})( |$)", words))


class Refusal(NamedTuple):
    """Commands that have all the patterns ``when``, and not ``unless``, match ``message``."""

    reason: str
    message: str
    when: tuple[str, ...]
    unless: str = "nothing"

    def applies(self, words):
        return all(has(words, x) for x in self.when) and not has(words, self.unless)


TINY = "--num-subcarriers (1|8)"
PILOTS, SUPERIMPOSED, GROUPS = "--csi", "--pilots superimposed", "--index-modulation"
REFUSALS = [
    Refusal(
        "The library takes at most 4,096 taps, in a band of limited size.",
        "the limit is 4,096 taps|the size of the band",
        ("--num-subcarriers 1048576|--delay-spread 1ms|--antennas 256x256",),
        unless=(
            f"--num-subcarriers (1|8|61) --antennas 256x256|{TINY} --delay-spread 1ms"
            "|--num-subcarriers 1048576 --delay-spread 0"
        ),
    ),
    Refusal(
        "Frames would overlap.",
        "--guard-length: .* would overlap",
        ("--guard-length 0",),
    ),
    Refusal(
        "The pulse's tails are longer than any prefix of a tiny frame.",
        "a prefix repeats at most",
        ("--guard cpp?", TINY),
    ),
    Refusal(
        "A prefix repeats at most the whole frame.",
        "--guard-length: .* that it repeats",
        ("--guard cpp?", "--guard-length 65536"),
    ),
    Refusal(
        "A shift above N/4 is taken for one in Hz.",
        "--max-doppler: the largest Doppler shift is 64 subcarrier spacings",
        ("--num-subcarriers (1|8|61)", "--max-doppler 64"),
    ),
    Refusal(
        "With a low satellite's offset, the shift is above that limit too.",
        "--num-subcarriers: the largest Doppler shift is",
        ("--altitude", f"{TINY}|--max-doppler 64"),
        unless="--altitude 35786km",
    ),
    Refusal(
        "A speed is a second way to give the shift.",
        "--speed sets the Doppler shift",
        ("--max-doppler", "--speed"),
    ),
    Refusal(
        "ML tries every frame.",
        "--receiver: ML would search",
        ("--receiver ml",),
        unless=TINY,
    ),
    Refusal(
        "K-best works on a dense matrix.",
        "--receiver: the side of the search's dense matrix",
        ("--receiver k-best", "--antennas 256x256"),
    ),
    Refusal(
        "Only OFDM has one tap a subcarrier.",
        "serves only OFDM",
        ("--receiver one-tap", "--waveform"),
    ),
    Refusal(
        "These receivers cannot separate the streams.",
        "transmit antenna",
        ("--receiver (one-tap|zf)", "--antennas (2x1|256x256)"),
    ),
    Refusal(
        "These receivers add the tail to the frame's start.",
        "always use the tail",
        ("--receiver (one-tap|mp)", "--no-tail"),
    ),
    Refusal("A prefix has no tail.", "only zero padding has a tail", ("--guard cpp?", "--no-tail")),
    Refusal(
        "A prime number of symbols makes no grid.",
        "the same as a single carrier",
        ("--waveform (otfs|dft-s-ofdm)", "--num-subcarriers (1|61)"),
    ),
    Refusal(
        "The flag would have no effect.",
        "--num-iter needs a receiver that iterates",
        ("--num-iter",),
        unless="--receiver (mrc-td|ep|mp)",
    ),
    Refusal(
        "The library compiles each iteration of EP.",
        "--num-iter: .* the limit is 100",
        ("--receiver ep", "--num-iter 10000"),
    ),
    Refusal(
        "The library has no pilot layout for these waveforms.",
        "has no pilots to estimate the channel from",
        (PILOTS, "--waveform (ocdm|single-carrier|dft-s-ofdm)"),
        unless=SUPERIMPOSED,
    ),
    Refusal(
        "The pilots' echoes fill the frame.",
        "--num-subcarriers: .*(no room for data|echoes overlap)",
        (PILOTS, "--num-subcarriers (1|8|61)|--subcarrier-spacing 120kHz|--max-doppler 64"),
        unless=SUPERIMPOSED,
    ),
    Refusal(
        "The pilots have more echoes than the frame has symbols.",
        "--num-subcarriers: .* cannot tell apart",
        (SUPERIMPOSED, f"{TINY}|--subcarrier-spacing 120kHz|--max-doppler 64"),
    ),
    Refusal(
        "A frame without embedded pilots holds whole groups.",
        "--index-modulation: .*(does not divide|the frame has only)",
        (GROUPS, "--num-subcarriers (1|61)"),
    ),
    Refusal(
        "These receivers search a constellation.",
        "ties a group together",
        (GROUPS, "--receiver (k-best|mp)"),
    ),
    Refusal("The BER's analysis is for QAM.", "does not cover --index", (GROUPS, "--theory")),
    Refusal(
        "The theory would be of another rate than the plot.",
        "Drop --metric",
        ("--theory", "--metric (bler|spectral-efficiency)"),
    ),
    Refusal("The points would be given twice.", "both set the points", ("--ebno-db", "--esno-db")),
    Refusal("The analysis has no HARQ.", "for one transmission", ("--theory", "--rv")),
    Refusal("Retransmissions draw their own channels.", "not work with --rv", ("--rare", "--rv")),
    Refusal(
        "Rare errors do not show in the throughput.",
        "rare errors do not change",
        ("--rare", "--metric spectral-efficiency"),
    ),
]


def refusals_of(words):
    return [refusal for refusal in REFUSALS if refusal.applies(words)]


COMMANDS = SINGLES + PAIRS
REFUSED = [words for words in COMMANDS if refusals_of(words)]
WORKING = [words for words in COMMANDS if not refusals_of(words)]
#: These links take seconds to compile or to run, so most pairs with them are only built.
COSTLY = (
    "--backend portable|--guard-length 65536|--antennas 256x256|--num-iter 10000"
    "|--receiver (k-best|mp) --modulation 16384qam|--num-subcarriers (2048|1048576)"
)
#: Links with a true error floor, of which the command must warn, and the BER that they stay below.
HIGH_FLOORS = {
    "--receiver one-tap": 0.55,  # At a shift of several spacings it can only guess.
    "--antennas 2x1|--receiver zf|--no-tail": 0.45,
    "(--receiver mrc-td|--csi .*) --modulation 16384qam": 0.45,
}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", "3")
    with afdm.use_backend(chosen_backend()):  # A script may set another.
        yield


def assert_names_flags(message):
    named = re.findall(r"--[a-z-]+[a-z]", message)
    assert named, message
    assert set(named) <= set(ACTIONS), message


def after_fix(words, message):
    """The command with the first fix that the message offers."""
    verb, flag, value = re.search(
        r"(Use|Add|Drop) (--[a-z-]+) ?([\w./-]*\w(?: \d+)?)?", message
    ).groups()
    given = re.findall(r"--\S+(?: (?!--)\S+)*", words)
    kept = [x for x in given if not settings_of(x) & settings_of(flag)]
    return " ".join(kept if verb == "Drop" else [*kept, flag, value])


def conflict_of(words):
    try:
        flags.parse(words.split())
    except ValueError as error:
        return str(error)
    return None


def test_every_flag_has_values_or_changes_no_result():
    listed = {ACTIONS[flag] for flag in [*VALUES, *CHANGE_NO_RESULT]}
    assert [name for name, action in ACTIONS.items() if action not in listed] == []


@pytest.mark.ci
def test_only_listed_pairs_conflict_and_their_fixes_end_the_conflict():
    assert {words: error for words in WORKING if (error := conflict_of(words))} == {}
    for words in REFUSED:
        fixed = words
        for _ in range(3):  # One for each value of the pair, and one for what a fix uncovers.
            if message := conflict_of(fixed):
                fixed = after_fix(fixed, message)
        assert conflict_of(fixed) is None, (words, fixed)


def refusal_line(words, capsys):
    assert main([*words.split(), "--print-python"]) == 2, words
    out, err = capsys.readouterr()
    (line,) = err.splitlines()
    assert_names_flags(line)
    assert re.search(r"\b([Uu]se|Add|Drop) ", line), line
    assert (out, list(Path().iterdir())) == ("", [])
    return line


@pytest.mark.ci
@pytest.mark.parametrize("refusal", REFUSALS, ids=lambda refusal: refusal.reason)
def test_each_refusal_is_given(refusal, capsys):
    words = min(filter(refusal.applies, REFUSED), key=lambda x: len(refusals_of(x)))
    assert re.search(refusal.message, refusal_line(words, capsys))


@pytest.mark.slow
@pytest.mark.seconds(0.05)
@pytest.mark.parametrize("words", REFUSED, ids=str)
def test_all_listed_pairs_are_refused(words, capsys):
    line = refusal_line(words, capsys)
    assert any(re.search(refusal.message, line) for refusal in refusals_of(words)), line


def assert_decodes_without_noise(encoder):
    bits = np.random.default_rng(1).integers(2, size=(8, encoder.k)).astype("float32")
    np.testing.assert_array_equal(afdm.LDPC5GDecoder(encoder)(20 * (2 * encoder(bits) - 1)), bits)


def frame_rates(link, count, ebno_db, metric="ber"):
    """The error rate of each of a few blocks."""
    wrong = np.not_equal(*link(count, ebno_db))
    return wrong.mean(1) if metric == "ber" else wrong.any(1).astype(float)


def assert_theory_belongs(args, curve, scope):
    """The MMSE's analysis meets the simulation, and a bound does not lie above it."""
    ebno_db = 0.0
    call = curve.theory.removesuffix(")") + ", num_draws=256, return_std=True)"
    theory, deviation = eval(call, scope | {"ebno_db": ebno_db})
    rates = frame_rates(scope["link"], 64, ebno_db, args.metric)
    tolerance = 4 * np.hypot(deviation, rates.std(ddof=1) / len(rates) ** 0.5)
    assert 0 < theory <= rates.mean() + tolerance
    if curve.theory_label == "MMSE theory" and curve.chosen.receiver == "mmse":
        assert rates.mean() <= theory + tolerance


def check(words, sends=True):
    """Build the command's links, and send a few frames with next to no noise."""
    args = flags.parse(words.split())
    if args.backend == "native" and afdm.get_backend() != "native":
        pytest.skip("the native kernels do not run here")
    try:
        built = links.build(args)
    except ValueError as error:
        # Whether pilots leave a floor depends on the channel's numbers, which no table can list.
        if words in SINGLES or not has(words, PILOTS) or "error floor" not in str(error):
            raise
        assert_names_flags(messages.with_flags(error))
        return
    for message in built.warnings:
        assert_names_flags(message)

    for curve, scope in built.scopes.items():
        assert args.batch_size <= scope["link"].default_batch_size()
        if args.code_rate:
            assert abs(scope["encoder"].k - args.code_rate * scope["encoder"].n) < 1
        if not sends:
            continue
        if args.rare:
            Replay(scope["link"])
        ber = frame_rates(scope["link"], 8, 60.0).mean()
        floors = [most for pattern, most in HIGH_FLOORS.items() if has(words, pattern)]
        is_warned = any(cautions.floors(args, curve.chosen, scope["link"]))
        assert ber < max(floors if floors and is_warned else [0.25]), curve.label
        if args.code_rate:
            assert_decodes_without_noise(scope["encoder"])
        if args.theory:
            assert_theory_belongs(args, curve, scope)


def is_cheap(words):
    return words in SINGLES or not has(words, COSTLY)


@pytest.mark.slow
@pytest.mark.seconds(0.5)
@pytest.mark.parametrize("words", WORKING, ids=str)
def test_all_pairs_work(words):
    check(words, sends=is_cheap(words))
