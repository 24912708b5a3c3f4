"""The files of a comparison: the plot, the CSV, the parameters and the MATLAB file."""

import contextlib
import csv
import io
import json
import os
from argparse import Namespace
from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import scipy.io
from matplotlib.backend_bases import FigureCanvasBase

import sionna_afdm as afdm
from sionna_afdm.core import checks
from sionna_afdm.core.host.paths import output_path, written_whole
from sionna_afdm_cli import messages, parts, script
from sionna_afdm_cli.record import Record, description

#: These change no result, or follow from the others.
_INCIDENTAL = ("output", "quiet", "print_python", "command", "mat", "given", "num_words")
Theory = tuple[np.ndarray, str]
Columns = dict[str, np.ndarray]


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
            if not os.access(path.resolve().parent, os.W_OK) and not path.is_char_device():
                raise OSError(f"the folder of {path} cannot be written. Give another --output.")
        given = {name: x for name, x in vars(args).items() if name not in _INCIDENTAL}
        self._flags = json.loads(json.dumps(given))
        self._checked_record()

    def _checked_record(self) -> Record:
        """The last run's record. It must vouch for each file that the user did not name."""
        record = Record(self._record)
        named = [self._plot] if "output" in self._args.given else []
        record.check_own(path for path in self.files if path not in (self._record, *named))
        return record

    def replaced(self) -> str | None:
        """A notice of the existing files that this run replaces.

        It is ``None`` if there are no such files, or if this run continues them with the same
        flags.
        """
        present = [path.name for path in self.files if path.exists()]
        old = Record(self._record).flags
        if old is None:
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

    def _picture(self, results: dict[str, afdm.SweepResult], theory: dict[str, Theory]) -> bytes:
        file = io.BytesIO()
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
            figure.savefig(file, format=self._plot.suffix[1:].lower())
        plt.close(figure)
        return file.getvalue()

    def write(self, results: dict[str, afdm.SweepResult], theory: dict[str, Theory]) -> None:
        """Write all files. None is replaced until all of them are on the disk."""
        curves = {}
        for label, result in results.items():
            rates = theory[label][0] if label in theory else np.full(len(result.ber), np.nan)
            columns = list(result.to_dict().items())
            if self._args.theory:  # Users' scripts may find this column by its position.
                columns.insert(list(dict(columns)).index("status") + 1, ("theory", rates))
            curves[label] = dict(columns)
        run = description(self._flags) | {"script": script.whole(self._args)}
        contents = {self._csv: _as_csv(curves), self._plot: self._picture(results, theory)}
        if self._args.mat:
            contents[self._mat] = _as_mat(curves, run)
        contents[self._record] = self._checked_record().updated(run, contents)
        with contextlib.ExitStack() as stack:
            for path, content in contents.items():
                stack.enter_context(written_whole(path)).write_bytes(content)


def _as_csv(curves: dict[str, Columns]) -> bytes:
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(["label", *next(iter(curves.values()))])
    for label, curve in curves.items():
        rows = zip(*(column.tolist() for column in curve.values()), strict=True)
        writer.writerows([label, *row] for row in rows)
    return file.getvalue().encode(errors="surrogateescape")


def _as_mat(curves: dict[str, Columns], run: Mapping[str, object]) -> bytes:
    """One row per point and one column per curve, as MATLAB's ``semilogy`` expects."""
    variables: dict[str, object] = {}
    for name in next(iter(curves.values())):
        matrix = np.column_stack([curve[name] for curve in curves.values()])
        variables[name] = matrix.astype(object if name == "status" else float)
    variables |= {"label": np.array(list(curves), object), "parameters": json.dumps(run)}
    file = io.BytesIO()
    scipy.io.savemat(file, variables)
    return file.getvalue()
