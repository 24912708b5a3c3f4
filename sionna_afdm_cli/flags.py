"""The command's flags and its help."""

import argparse
import importlib.metadata
import itertools
import re
from pathlib import Path
from typing import Any, NoReturn

from sionna_afdm_cli import batches, channel, frames, refusals, values
from sionna_afdm_cli.parts import RECEIVERS, WAVEFORMS, axis

#: Our names for the letter's figures, and their numbers there.
FIGURES = {"matrices": "2", "cholesky": "3", "ml": "4", "mmse": "5", "eva": "6", "sensitivity": ""}
FIGURES |= {"convergence": "7a", "complexity": "7b"}
_USUAL_POINTS, _EFFICIENCY = "0:4:20", "spectral_efficiency"
PROFILES = list(channel.LONGEST_DELAYS)
#: Other programs' words for our flags.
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
  sionna-afdm                                   AFDM against OFDM, into ber.png and ber.csv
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
  sionna-afdm --csi estimated --print-python    the Python script that does the same
  sionna-afdm figure 6                          a figure of the letter (see figure --help)

Results go to stdout and progress to stderr. After Ctrl-C, the same command resumes."""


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
        """A function that adds ``(flags, help, type, default)`` under this title."""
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
        """The parsed words. A flag may be in any letter case, and a value may be negative."""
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
        parser.section("what to compare (each takes a list)"),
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
    guards = "zp: zeros after the frame; cpp: chirp-periodic prefix; cp: cyclic prefix"
    add("--guard NAME", guards, values.names(("zp", "cpp", "cp")), "zp", **many)
    add(
        "--equalizer --receiver NAME",
        ", ".join(RECEIVERS),
        values.names(RECEIVERS, mrc="mrc-td", lmmse="mmse"),
        "mmse",
        **many,
    )
    knowledge = "channel knowledge: perfect, estimated from pilots, or refined with the data"
    add(
        "--csi NAME",
        knowledge,
        values.names(("perfect", "estimated", "refined")),
        "perfect",
        **many,
    )

    add = parser.section("the link")
    add("--num-subcarriers N", "symbols in a frame", values.whole, 256)
    add(
        "--guard-length L",
        "samples of guard, at least the longest delay (default: 64, or a length that fits)",
        values.whole,
    )
    add("--subcarrier-spacing HZ", "in Hz, or with a unit", hertz, "15kHz")
    add(
        "--modulation NAME",
        "bpsk, qpsk, 16qam, 64qam, ...",
        values.modulation,
        "qpsk",
        dest="num_bits_per_symbol",
    )
    add("--num-bits-per-symbol BITS", "the same as a number: 2 is qpsk", values.whole)
    add(
        "--index-modulation N,K",
        "send only K of each N symbols, as in 4 1. The choice of them carries bits too",
        values.whole,
        nargs=2,
    )
    add("--spread-groups", "spread each such group over the frame, in place of adjacent symbols")
    add(
        "--pilots NAME",
        "embedded: in place of some data (the default); superimposed: added to all data, for "
        "--csi refined",
        values.name(("embedded", "superimposed")),
    )
    add(
        "--pilot-share SHARE",
        "the share of the energy in superimposed pilots (default: 0.2)",
        values.number,
    )
    add("--code-rate RATE", "add the 5G LDPC code, from 1/5 to 0.95", values.number)
    add(
        "--rv VERSION",
        "HARQ: the redundancy versions of a code, as in 0 2 3 1",
        values.whole,
        **many,
    )
    add("--antennas TXxRX", "transmit and receive antennas, as in 2x2", values.antennas)
    add("--num-iter K", "iterations of mrc-td (12), ep (4) and mp (200)", values.whole)
    add("--no-tail", "drop the samples that arrive in the zero padding, as the letter does")

    add = parser.section("the channel")
    add(
        "--profile NAME",
        "EPA, EVA, ETU, TDL-A to TDL-E, TDL-A30, TDL-B100, TDL-C300, or NTN-TDL-A to NTN-TDL-D",
        values.name(PROFILES),
        "EVA",
    )
    add(
        "--delay-spread TIME",
        "for TDL-A to TDL-E and the NTN profiles: in seconds, or as in 300ns",
        values.quantity(values.SECONDS),
    )
    add(
        "--max-doppler NU",
        "in subcarrier spacings (default: 1), or as in 400Hz. Or give the next two",
        values.doppler,
    )
    add("--speed SPEED", "in m/s, or as in 500km/h", values.quantity(values.SPEEDS))
    add("--carrier-frequency HZ", "in Hz, or as in 3.5GHz", hertz)
    add(
        "--altitude HEIGHT",
        "of a satellite, for the NTN profiles: in metres, or as in 600km. It needs --elevation "
        "and --carrier-frequency. --speed or --max-doppler is then that of the terminal alone",
        values.quantity(values.METRES),
    )
    add(
        "--elevation DEGREES",
        "the satellite's angle above the horizon, from 0 to 180. Below 90 it approaches",
        values.number,
    )


def _comparison_parser() -> _Parser:
    about = "Simulate the error rates of AFDM and other waveforms on a fast-fading channel."
    parser = _Parser("sionna-afdm", about, _EXAMPLES)
    _add_link_flags(parser)
    add = parser.section("the run")
    add(
        "--ebno-db DB",
        f"Eb/N0 in dB, as in 0 5 10, 0,5,10 or 0:5:10 (default: {_USUAL_POINTS})",
        values.points,
        nargs="+",
    )
    add("--esno-db DB", "the points as Es/N0 of one data symbol instead", values.points, nargs="+")
    add(
        "--batch-size FRAMES",
        "frames in a batch (default: 1024, or fewer if memory is short)",
        values.whole,
    )
    add(
        "--max-mc-iter BATCHES",
        "the most batches for one point (default: 30, or 10000 with --rare)",
        values.whole,
    )
    add(
        "--target-block-errors COUNT",
        "end a point at this many wrong frames (default: 5000, or 200 with --rare)",
        values.whole,
    )
    add("--rare", "estimate error rates down to 1e-12 and below, by splitting")
    add("--precision NAME", "single or double", values.name(("single", "double")), "single")
    add(
        "--backend NAME",
        "force the native or the portable kernels",
        values.name(("auto", "native", "portable")),
    )
    add("--seed SEED", "of the random numbers", values.whole, 1)

    add = parser.section("the results")
    add(
        "--output FILE",
        "the plot: .png, .pdf, .svg, .eps. The other files go beside it",
        Path,
        "ber.png",
    )
    add(
        "--metric NAME",
        "plot the ber (bits), the bler (blocks) or the spectral-efficiency (throughput). A code "
        "makes bler the default",
        values.name(("ber", "bler", _EFFICIENCY), throughput=_EFFICIENCY),
    )
    add("--label TEXT", "your own name for each curve", str, nargs="+")
    add("--theory", "add the analysis of the MMSE, or else a bound that no receiver beats")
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
    parser.add_argument("name", type=kind, metavar="NAME", help="a name or number below, or all")
    add = parser.section("the run")
    add("--effort FACTOR", "a factor on the work, for smoother curves", values.number, 1.0)
    add("--output FOLDER", "where to write. The same command resumes from there", Path, "figures")
    add("--seed SEED", "of the random numbers", values.whole, 1)
    add("--quiet", "show no progress")
    return parser


def _complete(args: argparse.Namespace) -> None:
    """Refuse flags that cannot work, and choose the defaults that depend on other flags."""
    if args.max_mc_iter is None:
        args.max_mc_iter = 10_000 if args.rare else 30
    if args.target_block_errors is None:
        args.target_block_errors = 200 if args.rare else 5000
    refusals.check_flags(args)
    if isinstance(args.max_doppler, values.Hertz):
        args.max_doppler /= args.subcarrier_spacing
    if args.guard_length is None:
        args.guard_length = frames.default_guard_length(args)
    refusals.check_links(args)
    if args.batch_size is None:
        args.batch_size = batches.default_size(args)


def parse(words: list[str]) -> argparse.Namespace:
    """The flags, checked and with all defaults. ``command`` is ``"figure"`` or ``None``."""
    if words and words[0].lower() == "figure":
        return argparse.Namespace(**vars(_figure_parser().read(words[1:])), command="figure")
    parser = _comparison_parser()
    if "figure" in words[1:] and words[words.index("figure") - 1] not in ("--label", "--output"):
        parser.error("the figures fix their own parameters. Put 'figure' first.")
    args = parser.read(words)
    if args.esno_db is None:
        args.ebno_db = args.ebno_db or values.points(_USUAL_POINTS)
    for name in ("waveform", "guard", "equalizer", "csi", axis(args)):
        lists = (x if isinstance(x, list) else [x] for x in getattr(args, name))
        setattr(args, name, list(dict.fromkeys(itertools.chain(*lists))))
        if not getattr(args, name):
            parser.error(f"--{name.replace('_', '-')} needs a value.")
    args.command, args.metric = None, args.metric or ("bler" if args.code_rate else "ber")
    _complete(args)
    return args
