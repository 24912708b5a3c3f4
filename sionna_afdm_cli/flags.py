"""The command's flags and its help."""

import argparse
import importlib.metadata
import itertools
import re
from pathlib import Path
from typing import Any, NoReturn

from sionna_afdm_cli import conflicts, values
from sionna_afdm_cli.parts import PROFILES, RECEIVERS, WAVEFORMS, axis, flag_of

#: The command's names for the figures, and the number of each figure in the letter.
FIGURES = {"matrices": "2", "cholesky": "3", "ml": "4", "mmse": "5", "eva": "6", "sensitivity": ""}
FIGURES |= {"convergence": "7a", "complexity": "7b"}
_USUAL_POINTS, _EFFICIENCY = "0:4:20", "spectral_efficiency"
#: The names that other programs use for these flags. An error suggests the flag that was meant.
_SYNONYMS = {
    "--ebno-db": "ebn0 ebn0-db",
    "--esno-db": "snr snr-db esno esn0 esn0-db",
    "--rv": "harq",
    "--profile": "channel",
    "--num-subcarriers": "n fft-size nfft",
    "--guard-length": "cp cp-length ncp",
    "--max-mc-iter": "frames trials",
    "--speed": "velocity",
    "--carrier-frequency": "fc",
    "--modulation": "m qam",
    "--antennas": "mimo",
    "--index-modulation": "im",
}
_EXAMPLES = """examples:
  sionna-afdm                                   compare AFDM with OFDM; write ber.png and ber.csv
  sionna-afdm --waveform afdm otfs --modulation 16qam --ebno-db 0:5:30 --theory
  sionna-afdm --waveform afdm --receiver mmse ep --guard zp cpp --output receivers.pdf
  sionna-afdm --profile tdl-c --delay-spread 300ns --speed 500km/h --carrier-frequency 3.5GHz
  sionna-afdm --profile ntn-tdl-c --delay-spread 30ns --carrier-frequency 2GHz \\
      --altitude 600km --elevation 50 --speed 120km/h
  sionna-afdm --num-subcarriers 4096 --subcarrier-spacing 30kHz --code-rate 1/2 \\
      --profile tdl-c --delay-spread 300ns --speed 500km/h --carrier-frequency 3.5GHz
  sionna-afdm --code-rate 1/2 --antennas 2x2 --ebno-db -2:2:8 --mat
  sionna-afdm --code-rate 3/4 --rv 0 2 3 1 --esno-db 0:2:14 --metric spectral-efficiency
  sionna-afdm --index-modulation 4 1 --spread-groups --receiver mmse ep
  sionna-afdm --csi perfect refined --pilots superimposed --code-rate 1/2
  sionna-afdm --csi estimated --print-python    print the equivalent Python script
  sionna-afdm figure 6                          reproduce a figure (see figure --help)

Results go to stdout and progress to stderr. After Ctrl-C, run the same command to resume."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, name: str, description: str, epilog: str) -> None:
        usage = "%(prog)s NAME [flags]" if " " in name else "%(prog)s [flags]"
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(
            name, usage, description, epilog, formatter_class=layout, allow_abbrev=False
        )
        self._known = ["--help"]

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")

    def section(self, title: str) -> Any:
        """Start a section of the help, and return a function that adds a flag to it.

        The function takes ``(flags, help, type, default)``.
        """
        group = self.add_argument_group(title)

        def add(
            flags: str, text: str, kind: Any = None, default: Any = None, **options: Any
        ) -> None:
            *spellings, last = flags.split()
            if last.startswith("-"):
                spellings, options = [*spellings, last], {"action": "store_true"} | options
            else:
                names = tuple(last.split(",")) if "," in last else last
                options |= {"type": kind, "default": default, "metavar": names}
            self._known += spellings
            text += f" (default: {default})" if default is not None else ""
            group.add_argument(*spellings, help=text, **options)

        return add

    def read(self, words: list[str]) -> argparse.Namespace:
        """Parse the command line. A flag may be in any letter case, and a value may be negative."""
        meanings = {f"--{x}": flag for flag, others in _SYNONYMS.items() for x in others.split()}
        cleaned = []
        for word in words:
            if re.match(r"-[\d.]", word):
                word = f" {word}"
            elif word.startswith("-") and word != "-h":
                typed, equals, value = word.partition("=")
                flag = "--" + typed.lstrip("-").lower().replace("_", "-")
                if flag not in self._known:
                    hint = values.suggestion(meanings.get(flag, flag), self._known)
                    self.error(f"there is no flag {typed}.{hint} See --help.")
                word = flag + equals + value
            cleaned.append(word)
        args, rest = self.parse_known_args(cleaned)
        if rest:
            hint = "Put 'figure' first." if "figure" in rest else "A value must follow its flag."
            self.error(f"{rest[0].strip()!r} belongs to no flag. {hint}")
        return args


def _add_link_flags(parser: _Parser) -> None:
    add, many, hertz = (
        parser.section(
            "what to compare (each flag takes a list, and each combination gives one curve)"
        ),
        {"nargs": "+"},
        values.quantity(values.HERTZ),
    )
    add(
        "--waveform NAME",
        ", ".join(WAVEFORMS),
        values.names(WAVEFORMS, sc="single-carrier"),
        "afdm,ofdm",
        **many,
    )
    guards = (
        "the guard between frames. zp: zero padding; cpp: chirp-periodic prefix; cp: cyclic prefix"
    )
    add("--guard NAME", guards, values.names(("zp", "cpp", "cp")), "zp", **many)
    add(
        "--equalizer --receiver NAME",
        ", ".join(RECEIVERS),
        values.names(RECEIVERS, mrc="mrc-td", lmmse="mmse"),
        "mmse",
        **many,
    )
    knowledge = (
        "the receiver's knowledge of the channel. perfect: the true channel; estimated: from "
        "pilots; refined: from pilots, and then improved with the detected data"
    )
    add(
        "--csi NAME",
        knowledge,
        values.names(("perfect", "estimated", "refined")),
        "perfect",
        **many,
    )

    add = parser.section("the link")
    add("--num-subcarriers N", "the number of symbols per frame", values.integer, 256)
    add(
        "--guard-length L",
        "the length of the guard in samples. It must cover the channel's longest delay (default: "
        "64, or another length if 64 cannot work)",
        values.integer,
    )
    add("--subcarrier-spacing HZ", "in Hz, or with a unit as in 30kHz", hertz, "15kHz")
    add(
        "--modulation NAME",
        "bpsk, qpsk, 16qam, 64qam, ...",
        values.modulation,
        "qpsk",
        dest="num_bits_per_symbol",
    )
    add(
        "--num-bits-per-symbol BITS",
        "the modulation as a number of bits per symbol: 2 is qpsk",
        values.integer,
    )
    add(
        "--index-modulation N,K",
        "split the data symbols into groups of N, and send only K symbols of each group, as in 4 "
        "1. The choice of the K symbols carries bits too",
        values.integer,
        nargs=2,
    )
    add(
        "--spread-groups",
        "with --index-modulation, spread the symbols of each group evenly over the frame. By "
        "default they are adjacent",
    )
    add(
        "--pilots NAME",
        "embedded: pilots replace some data symbols (the default); superimposed: pilots are "
        "added to all data symbols, which works best with --csi refined",
        values.name(("embedded", "superimposed")),
    )
    add(
        "--pilot-share SHARE",
        "the share of the energy that goes into superimposed pilots, between 0 and 1 (default: "
        "0.2)",
        values.number,
    )
    add("--code-rate RATE", "add the 5G LDPC code with this rate, from 1/5 to 0.95", values.number)
    add(
        "--rv VERSION",
        "retransmit failed codewords (HARQ) with these redundancy versions, as in 0 2 3 1. It "
        "needs --code-rate",
        values.integer,
        **many,
    )
    add(
        "--antennas TXxRX",
        "the numbers of transmit and receive antennas, as in 2x2",
        values.antennas,
    )
    add(
        "--num-iter K",
        "the receiver's number of iterations (default: 12 for mrc-td, 4 for ep, 200 for mp)",
        values.integer,
    )
    add(
        "--no-tail",
        "ignore the samples that arrive during the zero padding, as the letter "
        "(arXiv:2510.14507) does",
    )

    add = parser.section("the channel")
    add(
        "--profile NAME",
        "the power delay profile: EPA, EVA, ETU, TDL-A to TDL-E, TDL-A30, TDL-B100, TDL-C300, or "
        "NTN-TDL-A to NTN-TDL-D",
        values.name(PROFILES),
        "EVA",
    )
    add(
        "--delay-spread TIME",
        "the delay spread, for TDL-A to TDL-E and the NTN profiles: in seconds, or with a unit "
        "as in 300ns",
        values.quantity(values.SECONDS),
    )
    add(
        "--max-doppler NU",
        "the largest Doppler shift: in subcarrier spacings (default: 1), or with a unit as in "
        "400Hz. Instead of this flag, you can give --speed and --carrier-frequency",
        values.doppler,
    )
    add(
        "--speed SPEED",
        "the terminal's speed: in m/s, or with a unit as in 500km/h",
        values.quantity(values.SPEEDS),
    )
    add("--carrier-frequency HZ", "in Hz, or with a unit as in 3.5GHz", hertz)
    add(
        "--altitude HEIGHT",
        "the altitude of a satellite, for the NTN profiles: in metres, or with a unit as in "
        "600km. It needs --elevation and --carrier-frequency. --speed or --max-doppler then "
        "describes only the motion of the terminal",
        values.quantity(values.METRES),
    )
    add(
        "--elevation DEGREES",
        "the satellite's angle above the horizon, from 0 to 180 degrees. Below 90 the satellite "
        "approaches, and above 90 it moves away",
        values.number,
    )


def _comparison_parser() -> _Parser:
    about = "Simulate the error rates of AFDM and other waveforms on a fast-fading channel."
    parser = _Parser("sionna-afdm", about, _EXAMPLES)
    _add_link_flags(parser)
    add = parser.section("the run")
    add(
        "--ebno-db DB",
        "the values of Eb/N0 to simulate, in dB: a list as in 0 5 10 or 0,5,10, or "
        f"first:step:last as in 0:5:10 (default: {_USUAL_POINTS})",
        values.points,
        nargs="+",
    )
    add(
        "--esno-db DB",
        "the values of Es/N0 per data symbol to simulate, in dB, instead of --ebno-db",
        values.points,
        nargs="+",
    )
    add(
        "--batch-size FRAMES",
        "the number of frames per batch (default: 1024, or fewer for frames that take much memory)",
        values.integer,
    )
    add(
        "--max-mc-iter BATCHES",
        "the largest number of batches per point of a curve (default: 30, or 10000 with --rare)",
        values.integer,
    )
    add(
        "--target-block-errors COUNT",
        "stop simulating a point after this many block errors (default: 5000, or 200 with --rare)",
        values.integer,
    )
    add(
        "--rare",
        "estimate error rates down to 1e-12 and below, with a rare-event method (splitting)",
    )
    add(
        "--precision NAME",
        "the floating-point precision: single or double",
        values.name(("single", "double")),
        "single",
    )
    add(
        "--backend NAME",
        "which kernels to run. native: compiled C++; portable: plain TensorFlow; auto: native "
        "unless there is a GPU or the C++ cannot be built",
        values.name(("auto", "native", "portable")),
    )
    add("--seed SEED", "the seed of the random numbers", values.integer, 1)

    add = parser.section("the results")
    add(
        "--output FILE",
        "the file of the plot, whose ending sets the format: .png, .pdf, .svg, .eps. The other "
        "files go into the same folder",
        Path,
        "ber.png",
    )
    add(
        "--metric NAME",
        "what to plot. ber: bit error rate; bler: block error rate; spectral-efficiency: "
        "throughput in bit/s/Hz (default: ber, or bler with --code-rate)",
        values.name(("ber", "bler", _EFFICIENCY), throughput=_EFFICIENCY),
    )
    add("--label TEXT", "your own names for the curves, one per curve", str, nargs="+")
    add(
        "--theory",
        "add a theory curve: the MMSE's BER for mmse and mrc-td, the matched-filter bound for "
        "other receivers, or the outage probability with --code-rate",
    )
    add("--mat", "also write a MATLAB file")
    add("--print-python", "print the Python script for these flags, and simulate nothing")
    add("--quiet", "show no progress")
    add(
        "--version",
        "show the version",
        action="version",
        version=importlib.metadata.version("sionna-afdm"),
    )
    return parser


def _figure_parser() -> _Parser:
    rows = (
        f"  {name:12} {f'Fig. {x}' if x else 'not in the letter'}" for name, x in FIGURES.items()
    )
    about = "Reproduce a figure of the letter, arXiv:2510.14507, as PDF, PNG and CSV."
    parser = _Parser("sionna-afdm figure", about, "\n".join(["figures:", *rows]))
    numbers = {
        f"{word}{x}": name for name, x in FIGURES.items() if x for word in ("", "fig", "fig.")
    }
    kind = values.name([*FIGURES, "all"], **numbers)
    parser.add_argument(
        "name",
        type=kind,
        metavar="NAME",
        help="a figure's name or number from the list below, or all",
    )
    add = parser.section("the run")
    add(
        "--effort FACTOR",
        "multiply the amount of simulation by this factor. A larger factor gives smoother curves",
        values.number,
        1.0,
    )
    add(
        "--output FOLDER",
        "the folder to write to. Running the same command again resumes from its files",
        Path,
        "figures",
    )
    add("--seed SEED", "the seed of the random numbers", values.integer, 1)
    add("--quiet", "show no progress")
    return parser


def _complete(args: argparse.Namespace) -> None:
    """Refuse contradictory flags, and choose the defaults that depend on other flags."""
    if args.max_mc_iter is None:
        args.max_mc_iter = 10_000 if args.rare else 30
    if args.target_block_errors is None:
        args.target_block_errors = 200 if args.rare else 5000
    conflicts.check(args)
    args.max_doppler_hz = None
    if isinstance(args.max_doppler, values.Hertz):
        args.max_doppler, args.max_doppler_hz = None, args.max_doppler


def parse(words: list[str]) -> argparse.Namespace:
    """Parse and check the flags, and fill in the defaults that need no link.

    In the result, ``command`` is ``"figure"`` for that subcommand, and ``None`` otherwise.
    """
    if words and words[0].lower() == "figure":
        return argparse.Namespace(**vars(_figure_parser().read(words[1:])), command="figure")
    parser = _comparison_parser()
    if "figure" in words[1:] and words[words.index("figure") - 1] not in ("--label", "--output"):
        parser.error(
            "each figure sets its own parameters, so it takes no link flags. Put 'figure' first."
        )
    args = parser.read(words)
    if args.esno_db is None:
        args.ebno_db = args.ebno_db or values.points(_USUAL_POINTS)
    for name in ("waveform", "guard", "equalizer", "csi", axis(args)):
        lists = (x if isinstance(x, list) else [x] for x in getattr(args, name))
        setattr(args, name, list(dict.fromkeys(itertools.chain(*lists))))
        if not getattr(args, name):
            parser.error(f"{flag_of(name)} needs a value.")
    args.command, args.metric = None, args.metric or ("ber" if args.code_rate is None else "bler")
    _complete(args)
    return args
