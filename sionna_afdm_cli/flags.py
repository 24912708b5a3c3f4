"""The command's flags and its help."""

import argparse
import importlib.metadata
from pathlib import Path

from sionna_afdm_cli import conflicts, points, values
from sionna_afdm_cli.parser import Parser
from sionna_afdm_cli.parts import PROFILES, RECEIVERS, WAVEFORMS, axis

#: The command's names for the figures, and the number of each figure in the letter.
FIGURES = {"matrices": "2", "cholesky": "3", "ml": "4", "mmse": "5", "eva": "6", "sensitivity": ""}
FIGURES |= {"convergence": "7a", "complexity": "7b"}
_USUAL_POINTS, _EFFICIENCY = "0:4:20", "spectral_efficiency"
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


def _add_link_flags(parser: Parser) -> None:
    add = parser.section(
        "what to compare (each flag takes a list, and each combination gives one curve)"
    )
    many = {"nargs": "+"}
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
    add("--subcarrier-spacing HZ", "in Hz, or with a unit as in 30kHz", values.frequency, "15kHz")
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
        values.integers,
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
        "0.4)",
        values.quantity(values.SHARES),
    )
    add(
        "--code-rate RATE",
        "add the 5G LDPC code with this rate, from 1/5 to 0.95",
        values.quantity(values.SHARES),
    )
    add(
        "--rv VERSION",
        "retransmit failed codewords (HARQ) with these redundancy versions, as in 0 2 3 1. It "
        "needs --code-rate",
        values.integers,
        **many,
    )
    add(
        "--antennas TXxRX",
        "the numbers of transmit and receive antennas, as in 2x2",
        values.antennas,
    )
    add(
        "--num-iter K",
        "the number of iterations of mrc-td, ep or mp (default: the receiver's own rule)",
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
        "--round-delays",
        "round the profile's delays to whole samples, as the letter (arXiv:2510.14507) does. By "
        "default the paths keep their true delays",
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
    add("--carrier-frequency HZ", "in Hz, or with a unit as in 3.5GHz", values.frequency)
    add(
        "--altitude HEIGHT",
        "the altitude of a satellite, for the NTN profiles: in metres, or with a unit as in "
        "600km. It needs --elevation and --carrier-frequency. --speed or --max-doppler then "
        "describes only the motion of the terminal, which by default stands still",
        values.quantity(values.METRES),
    )
    add(
        "--elevation DEGREES",
        "the satellite's angle above the horizon, from 0 to 180 degrees. Below 90 the satellite "
        "approaches, and above 90 it moves away",
        values.quantity(values.DEGREES),
    )


def _comparison_parser() -> Parser:
    about = "Simulate the error rates of AFDM and other waveforms on a fast-fading channel."
    parser = Parser("sionna-afdm", about, _EXAMPLES)
    _add_link_flags(parser)
    add = parser.section("the run")
    add(
        "--ebno-db DB",
        "the values of Eb/N0 to simulate, in dB: a list as in 0 5 10 or 0,5,10, or "
        f"first:step:last as in 0:5:10 (default: {_USUAL_POINTS})",
        points.parse,
        nargs="+",
    )
    add(
        "--esno-db DB",
        "the values of Es/N0 per data symbol to simulate, in dB, instead of --ebno-db",
        points.parse,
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
    add("--label TEXT", "your own names for the curves, one per curve", values.labels, nargs="+")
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


def _figure_parser() -> Parser:
    rows = (
        f"  {name:12} {f'Fig. {x}' if x else 'not in the letter'}" for name, x in FIGURES.items()
    )
    about = "Reproduce a figure of the letter, arXiv:2510.14507, as PDF, PNG and CSV."
    parser = Parser("sionna-afdm figure", about, "\n".join(["figures:", *rows]), takes_name=True)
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
    args.num_words = {}  # Only the built links tell how many codewords their frames hold.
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
    earlier = words[: words.index("figure")] if "figure" in words else []
    earlier_flags = [word.lower() for word in earlier if word.startswith("--")]
    if earlier_flags and not earlier_flags[-1].startswith(("--label", "--output")):
        parser.error(
            "each figure sets its own parameters, so it takes no link flags. Put 'figure' first."
        )
    args = parser.read(words)
    if args.esno_db is None:
        args.ebno_db = args.ebno_db or points.parse(_USUAL_POINTS)
    for name in ("waveform", "guard", "equalizer", "csi", axis(args)):
        setattr(args, name, list(dict.fromkeys(getattr(args, name))))
    args.command, args.metric = None, args.metric or ("ber" if args.code_rate is None else "bler")
    _complete(args)
    return args
