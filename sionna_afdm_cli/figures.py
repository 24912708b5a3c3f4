"""The subcommand ``figure``."""

import contextlib
import io
import sys
from argparse import Namespace
from pathlib import Path

from sionna_afdm.analysis.figures import FIGURES, Study
from sionna_afdm.core.host.paths import typed_path, written_whole
from sionna_afdm_cli import flags
from sionna_afdm_cli.record import Record, description


def _files(folder: Path, name: str) -> list[Path]:
    return [folder / f"{name}.{ending}" for ending in ("pdf", "png", "csv", "txt")]


def _record_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.parameters.json"


def _draw(folder: Path, name: str, args: Namespace) -> str:
    """Write one figure's files and their record, and return its findings."""
    study = Study(name, folder, args.effort, args.seed)
    with contextlib.redirect_stdout(io.StringIO() if args.quiet else sys.stderr):
        findings = study.run(FIGURES[name])
    run = description({"effort": args.effort, "seed": args.seed})
    contents = {path: path.read_bytes() for path in _files(folder, name)}
    path = _record_path(folder, name)
    with written_whole(path) as scratch:
        scratch.write_bytes(Record(path).updated(run, contents))
    return findings


def run(args: Namespace) -> int:
    """Draw the figures, and print their findings."""
    folder = typed_path(args.output)
    names = list(FIGURES) if args.name == "all" else [args.name]
    for name in names:
        Record(_record_path(folder, name)).check_own(_files(folder, name))
    for name in names:
        findings, number = _draw(folder, name, args), flags.FIGURES[name]
        title = f"Fig. {number} of the letter" if number else "Beyond the letter"
        print(f"{title}: {args.output / name}.pdf, .png, .csv and .txt\n\n{findings}", flush=True)
    return 0
