"""The files of a comparison: the plot, the CSV, the parameters and the MATLAB file."""

import csv
import json
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.io
from matplotlib.backend_bases import FigureCanvasBase

import sionna_afdm as afdm
from sionna_afdm.core import checks
from sionna_afdm.core.host.paths import output_path
from sionna_afdm.simulation.checkpoint import package_versions
from sionna_afdm_cli import messages, parts, script

#: These flags change no result.
_INCIDENTAL = ("output", "quiet", "print_python", "command", "mat")
Theory = tuple[np.ndarray, str]


def as_text(cell: str) -> str:
    """Quote a cell that a spreadsheet would take for a formula because of its first character."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


class Outputs:
    """The files that the results go to. The constructor checks that they can be written."""

    def __init__(self, args: Namespace) -> None:
        formats = tuple(f".{name}" for name in FigureCanvasBase.get_supported_filetypes())
        if args.output.suffix.lower() in (".csv", ".mat"):
            plot = args.output.with_suffix(".png")
            raise ValueError(f"--output names the plot, and the tables go beside it. Use {plot}.")
        checks.choice("the ending of --output", args.output.suffix.lower(), formats)
        self._args, self._plot = args, output_path(args.output)
        self._csv, self._mat = self._plot.with_suffix(".csv"), self._plot.with_suffix(".mat")
        self._record = self._plot.with_suffix(".parameters.json")
        self.checkpoints = self._plot.with_suffix(".checkpoints")
        self.files = [self._plot, self._csv, self._record, *[self._mat] * args.mat]
        for path in map(output_path, self.files):
            if not os.access(path if path.exists() else path.parent, os.W_OK):
                raise OSError(f"{path} cannot be written. Give another --output.")
        given = {name: x for name, x in vars(args).items() if name not in _INCIDENTAL}
        self._flags = json.loads(json.dumps(given))

    def replaced(self) -> str | None:
        """A notice of the existing files that this run replaces.

        It is ``None`` if there are no such files, or if this run continues them with the same
        flags.
        """
        present = [path.name for path in self.files if path.exists()]
        try:
            old = dict(json.loads(self._record.read_bytes())["flags"])
        except (OSError, ValueError, KeyError, TypeError):
            return f"This run replaces {', '.join(present)}." if present else None
        changes = [
            f"{messages.FLAGS.get(name, parts.flag_of(name))} was {old.get(name)}, and is {value}"
            for name, value in self._flags.items()
            # A file may lack some flags. A missing on/off flag counts as off.
            if old.get(name, False if isinstance(value, bool) else None) != value
        ]
        kept = f"The earlier counts stay in {self.checkpoints.name}."
        return (
            f"This run replaces {', '.join(present)}: {'; '.join(changes)}. {kept}"
            if changes
            else None
        )

    def _draw(self, results: dict[str, afdm.SweepResult], theory: dict[str, Theory]) -> None:
        with plt.style.context(afdm.plots.PAPER_STYLE):
            figure, ax = plt.subplots()
            for label, result in results.items():
                rates, name = theory.get(label, (None, ""))
                result.plot(
                    ax,
                    label,
                    metric=self._args.metric,
                    axis=parts.axis(self._args),
                    theory=rates,
                    theory_label=f"{label}, {name}",
                )
            if len(results) + len(theory) > 4:
                afdm.plots.legend_below(ax)
            figure.savefig(self._plot)
        plt.close(figure)

    def write(self, results: dict[str, afdm.SweepResult], theory: dict[str, Theory]) -> None:
        """Write all files. The numbers are written before the plot."""
        curves = []
        for label, result in results.items():
            rates = theory[label][0] if label in theory else np.full(len(result.ber), np.nan)
            columns = list(result.to_dict().items())
            if self._args.theory:  # Users' scripts may find this column by its position.
                columns.insert(list(dict(columns)).index("status") + 1, ("theory", rates))
            curves.append(dict(columns))
        with self._csv.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["label", *curves[0]])
            for label, curve in zip(results, curves, strict=True):
                rows = zip(*(column.tolist() for column in curve.values()), strict=True)
                writer.writerows([as_text(label), *row] for row in rows)
        record = {
            "flags": self._flags,
            "versions": package_versions(),
            "script": script.whole(self._args),
        }
        self._record.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
        if self._args.mat:
            _write_mat(self._mat, list(results), curves, record)
        self._draw(results, theory)


def _write_mat(path: Path, labels: list[str], curves: list[Any], record: dict[str, Any]) -> None:
    """Write one row per point and one column per curve, as MATLAB's ``semilogy`` expects."""
    variables = {
        name: np.column_stack([curve[name] for curve in curves]).astype(
            object if name == "status" else float
        )
        for name in curves[0]
    }
    scipy.io.savemat(
        path, variables | {"label": np.array(labels, object), "parameters": json.dumps(record)}
    )
