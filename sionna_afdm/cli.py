"""The ``sionna-afdm`` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.backend_bases import FigureCanvasBase
from sionna.phy import config

from sionna_afdm.channel import RayleighPaths
from sionna_afdm.channel.profiles import NAMES as PROFILES
from sionna_afdm.core import checks
from sionna_afdm.equalization import BandedMMSEEqualizer, EPEqualizer, MRCTDEqualizer
from sionna_afdm.figures import FIGURES, Study
from sionna_afdm.figures.comparison import compare
from sionna_afdm.frame import AFDM, OFDM, Frame
from sionna_afdm.kernels import get_backend, set_backend
from sionna_afdm.link import Link
from sionna_afdm.version import __version__


def _add_comparison_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--num-subcarriers", type=int, default=256, metavar="N", help="symbols a frame")
    add("--guard", choices=("zp", "cpp", "cp"), default="zp", help="zero padding or a prefix")
    add("--guard-length", type=int, default=64, metavar="L", help="in samples")
    add("--subcarrier-spacing", type=float, default=15e3, metavar="HZ", help="in Hz")
    add("--profile", choices=PROFILES, default="EVA", help="the 3GPP delay profile")
    add("--max-doppler", type=float, default=1.0, metavar="NU", help="in subcarrier spacings")
    add("--num-bits-per-symbol", type=int, default=2, metavar="M", help="1 is BPSK, else QAM")
    add("--equalizer", choices=("mmse", "mrc-td", "ep"), default="mmse", help="the receiver")
    add("--num-iter", type=int, metavar="K", help="iterations, if not 12 for mrc-td and 4 for ep")
    add("--no-tail", action="store_true", help="ignore the samples in the padding")
    add(
        "--ebno-db",
        type=float,
        nargs="+",
        default=[0, 4, 8, 12, 16, 20],
        metavar="DB",
        help="points",
    )
    add("--batch-size", type=int, default=1024, metavar="B", help="frames a batch")
    add("--max-mc-iter", type=int, default=30, metavar="I", help="batches a point, at most")
    add("--target-block-errors", type=int, default=5000, metavar="E", help="ends a point early")
    add("--precision", choices=("single", "double"), default="single", help="of all layers")
    add("--backend", choices=("auto", "native", "portable"), help="force a kernel path")
    add("--seed", type=int, default=1, help="of the random numbers")
    add("--output", type=Path, default=Path("ber.png"), metavar="FILE", help="the plot")


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.ArgumentDefaultsHelpFormatter,
        "allow_abbrev": False,
    }
    description = "Simulate the BER of AFDM and OFDM over a doubly selective channel."
    parser = argparse.ArgumentParser("sionna-afdm", description=description, **style)
    parser.add_argument("--version", action="version", version=__version__)
    _add_comparison_flags(parser)
    commands = parser.add_subparsers(dest="command", metavar="[figure]")
    add = commands.add_parser("figure", help="reproduce the letter's figures", **style).add_argument
    add("name", choices=[*FIGURES, "all"], help="the figure")
    add("--effort", type=float, default=1.0, help="a factor on the work, for smoother curves")
    add("--output", type=Path, default=Path("figures"), metavar="DIR", help="a repeat resumes here")
    add("--seed", type=int, default=1, help="of the random numbers")
    return parser


def _link(frame: Frame, args: argparse.Namespace) -> Link:
    options: dict[str, Any] = {"use_tail": not args.no_tail, "precision": args.precision}
    if args.num_iter is not None:
        if args.equalizer == "mmse":
            raise ValueError("the MMSE does not iterate. Add --equalizer mrc-td or ep.")
        options["num_iter"] = args.num_iter
    if args.equalizer == "ep":
        options["num_bits_per_symbol"] = args.num_bits_per_symbol
    kinds = {"mmse": BandedMMSEEqualizer, "mrc-td": MRCTDEqualizer, "ep": EPEqualizer}
    paths = RayleighPaths.from_profile(args.profile, frame, args.max_doppler)
    equalizer = kinds[args.equalizer](frame, **options)
    return Link(frame, paths, equalizer, args.num_bits_per_symbol, precision=args.precision)


def _compare(args: argparse.Namespace) -> None:
    formats = tuple(f".{name}" for name in FigureCanvasBase.get_supported_filetypes())
    checks.choice("the ending of --output", args.output.suffix.lower(), formats)
    args.output.parent.mkdir(parents=True, exist_ok=True)
    config.seed = checks.integer("--seed", args.seed)
    n, links = args.num_subcarriers, {}
    for waveform in (AFDM(n, max_doppler=args.max_doppler), OFDM(n)):
        guard = "cp" if isinstance(waveform, OFDM) and args.guard == "cpp" else args.guard
        frame = Frame(waveform, guard, args.guard_length, args.subcarrier_spacing)
        links[f"{guard.upper()}-{type(waveform).__name__}"] = _link(frame, args)
    ebno_db = checks.vector("--ebno-db", args.ebno_db).tolist()
    effort = {
        "batch_size": checks.integer("--batch-size", args.batch_size, 1),
        "max_mc_iter": checks.integer("--max-mc-iter", args.max_mc_iter, 1),
        "num_target_block_errors": checks.integer(
            "--target-block-errors", args.target_block_errors, 1
        ),
    }
    print("Loading the kernels. The first run on a machine compiles them.", flush=True)
    if args.backend:
        set_backend(args.backend)
    print(f"Kernels: {get_backend()}")
    compare(links, ebno_db, args.output, **effort)


def _figures(args: argparse.Namespace) -> None:
    names = list(FIGURES) if args.name == "all" else [args.name]
    for index, name in enumerate(names, 1):
        print(f"\n=== Figure {index} of {len(names)}: {name} ===", flush=True)
        Study(name, args.output, args.effort, args.seed).run(FIGURES[name])


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser, words = _parser(), sys.argv[1:] if argv is None else list(argv)
    args = parser.parse_args(words)
    if args.command and words[0] != args.command:
        parser.error("the figures fix their own parameters. Put 'figure' first.")
    matplotlib.use("Agg")
    try:
        (_figures if args.command else _compare)(args)
    except (ValueError, RuntimeError, OSError) as error:
        print(f"sionna-afdm: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nInterrupted." + (" The same command resumes." if args.command else ""))
        return 130
    return 0
