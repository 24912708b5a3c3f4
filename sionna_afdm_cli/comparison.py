"""Simulates the curves that the flags ask for."""

import contextlib
import hashlib
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import tensorflow as tf
from sionna.phy import config

import sionna_afdm as afdm
from sionna_afdm.analysis.figures import checkpoints
from sionna_afdm_cli import links, parts, script
from sionna_afdm_cli.outputs import Outputs, Theory

_HEADINGS = {
    "ebno_db": "Eb/N0 (dB)",
    "esno_db": "Es/N0 (dB)",
    "ber": "BER",
    "bler": "BLER",
    "spectral_efficiency": "bit/s/Hz",
}


def _table(results: dict[str, afdm.SweepResult], metric: str, axis: str) -> str:
    """The curves side by side, each rate with its 95% interval."""

    def cell(result: afdm.SweepResult, i: int) -> str:
        rate, low, high = (getattr(result, metric + end)[i] for end in ("", "_low", "_high"))
        if not result.simulated[i]:
            return "-"
        if metric == "spectral_efficiency":
            return f"{rate:.3f} ({low:.3f} .. {high:.3f})"
        text = f"{rate:.3e} +-{(high - low) / 2 / rate:4.0%}" if rate else f"< {high:.1e}"
        return text if result.trusted[i] else f"{text}, not trusted"

    levels = getattr(next(iter(results.values())), axis)
    rows = [[_HEADINGS[axis], *(f"{_HEADINGS[metric]} {label}" for label in results)]]
    rows += [
        [f"{x:g}", *(cell(result, i) for result in results.values())] for i, x in enumerate(levels)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.rjust, row, widths)) for row in rows)


def _checkpoint(folder: Path, args: Namespace, curve: script.Curve) -> Path:
    """The file's name is a hash of the settings, so other settings start a new checkpoint."""
    identity = repr([script.preamble(args), curve.code, args.batch_size, args.seed])
    identity += "rare" * args.rare
    return checkpoints.path_in(folder, hashlib.sha256(identity.encode()).hexdigest()[:16])


def _simulate(args: Namespace, built: links.Built) -> None:
    """Simulate, print and save. After Ctrl-C, save what is done."""

    def tell(text: str) -> None:
        if not args.quiet:
            print(text, file=sys.stderr, flush=True)

    outputs = Outputs(args)
    paths = {curve: _checkpoint(outputs.checkpoints, args, curve) for curve in built.scopes}
    notices = [*(f"Warning: {text}" for text in built.warnings), outputs.replaced()]
    if not all(path.exists() for path in paths.values()):
        notices.append(checkpoints.notice_of_earlier(outputs.checkpoints))
    for notice in filter(None, notices):
        print(notice, file=sys.stderr)
    tell(f"Kernels: {afdm.get_backend()}")

    results: dict[str, afdm.SweepResult] = {}
    theory: dict[str, Theory] = {}
    options: dict[str, Any] = script.sweep_options(args) | {
        "progress": not args.quiet,
        "forward_keyboard_interrupt": True,
    }
    try:
        for curve, scope in built.scopes.items():
            tell(f"\n{curve.label}")
            path = paths[curve]
            try:
                with contextlib.redirect_stdout(sys.stderr):
                    results[curve.label] = afdm.sweep(
                        scope["link"], checkpoint=path, **parts.points(args), **options
                    )
            except KeyboardInterrupt:
                if path.exists():
                    results[curve.label] = afdm.SweepResult.load(path).at(**parts.points(args))
                raise
            if args.theory:
                config.seed, scope["ebno_db"] = args.seed, results[curve.label].ebno_db
                theory[curve.label] = eval(curve.theory, scope), curve.theory_label
    finally:
        if results:
            try:
                print(_table(results, args.metric, parts.axis(args)), flush=True)
            finally:  # The files are written even if the reader of a pipe has left.
                outputs.write(results, theory)
            tell(
                f"\nSaved {', '.join(path.name for path in outputs.files)} in "
                f"{outputs.files[0].parent}"
            )


def run(args: Namespace) -> int:
    """Build all links, and then simulate them or print their script."""
    try:
        built = links.build(args)
        links.try_out(built)
        if args.print_python:
            print(script.whole(args), end="", flush=True)
        else:
            _simulate(args, built)
    except (MemoryError, tf.errors.ResourceExhaustedError):
        raise RuntimeError(
            "the memory ran out. Use a smaller --batch-size, or a smaller --num-subcarriers."
        ) from None
    return 0
