"""The subcommand ``figure``."""

import contextlib
import io
import sys
from argparse import Namespace

from sionna_afdm.analysis.figures import FIGURES, Study
from sionna_afdm.core.host.paths import typed_path
from sionna_afdm_cli import flags


def run(args: Namespace) -> int:
    """Draw the figures, and print their findings."""
    for name in FIGURES if args.name == "all" else [args.name]:
        study, number = (
            Study(name, typed_path(args.output), args.effort, args.seed),
            flags.FIGURES[name],
        )
        with contextlib.redirect_stdout(io.StringIO() if args.quiet else sys.stderr):
            findings = study.run(FIGURES[name])
        title = f"Fig. {number} of the letter" if number else "Beyond the letter"
        print(f"{title}: {args.output / name}.pdf, .png, .csv and .txt\n\n{findings}", flush=True)
    return 0
