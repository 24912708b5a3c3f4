"""Reads a ``CIRDataset`` once, so that its rows can be drawn from a seed in any graph mode."""

import collections
import itertools
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike
from sionna.phy.channel import CIRDataset

from sionna_afdm.core import checks, trial_run
from sionna_afdm.core.compat import sionna_channels
from sionna_afdm.core.host.progress import with_progress
from sionna_afdm.core.inspection import members

_MOST_BYTES, _MOST_ROWS = 2**30, 2**20
#: The most rows to read from a generator whose passes start differently, and so may never end.
_MOST_SHUFFLED_ROWS = 2**16
_FIX = (
    "Let the generator yield the same rows on each call, once each and in a fixed order. To choose "
    "such rows, use rows = list(itertools.islice(generator(), count)), and give CIRDataset "
    "lambda: iter(rows). For new draws without a limit, write a ChannelModel."
)

Row = tuple[np.ndarray, np.ndarray]
#: A data set's generator, which yields the gains and the delays of each row.
Generate = Callable[[], Iterable[tuple[ArrayLike, ArrayLike]]]


def _reader(model: CIRDataset, generate: Generate) -> Callable[[int], list[Row]]:
    shapes = sionna_channels.row_shapes(model)
    complex_type, real_type = model.cdtype.as_numpy_dtype, model.rdtype.as_numpy_dtype

    def read(most: int) -> list[Row]:
        """The first rows of a new pass. They are copies, as a generator may reuse its arrays."""
        rows = []
        for a, tau in with_progress(itertools.islice(generate(), most), "reading the data set"):
            rows.append((np.array(a, complex_type), np.array(tau, real_type)))
            if (found := [x.shape for x in rows[-1]]) != shapes:
                raise ValueError(
                    f"row {len(rows) - 1} of the data set has the shapes {found}, but CIRDataset "
                    f"was told {shapes}. Make them agree."
                )
        return rows

    return read


def _contents(row: Row) -> bytes:
    return b"".join(x.tobytes() for x in row)


def _counts(rows: list[Row]) -> collections.Counter[int]:
    """How often each row occurs, by its hash."""
    return collections.Counter(hash(_contents(row)) for row in rows)


def read_rows(model: CIRDataset, generate: Generate) -> Row:
    """The gains and the delays of all rows. A data set that cannot be read whole is refused."""
    row_size = sum(np.prod(shape) for shape in sionna_channels.row_shapes(model))
    row_bytes = row_size * model.cdtype.size
    most = int(min(_MOST_ROWS, max(_MOST_BYTES // row_bytes, 1)))
    read = _reader(model, generate)
    with trial_run(members.generators_in(generate)):
        first, again = read(4), read(4)
        if not first:
            raise ValueError(
                "the data set's generator yields no rows. It must be a function that starts anew "
                "on each call."
            )
        if not again:
            raise ValueError(
                "the data set's generator ran dry: a second call yields no rows. It must start "
                "anew on each call."
            )
        has_fixed_order = list(map(_contents, first)) == list(map(_contents, again))
        most = most if has_fixed_order else min(most, _MOST_SHUFFLED_ROWS)
        rows = read(most + 1)
        if len(rows) > most:
            raise checks.ArgumentError(
                f"the data set is endless or too large: it has more than {most:,} rows, and the "
                f"others would never be drawn. {_FIX}",
                "model",
            )
        if not has_fixed_order:
            if _counts(rows) != _counts(read(most + 1)):
                raise checks.ArgumentError(
                    "the data set's generator yields other rows on each call, but a data set is "
                    f"read only once. {_FIX}",
                    "model",
                )
            rows.sort(key=_contents)  # A seed then draws the same rows, however they were shuffled.
    gains, delays = zip(*rows, strict=True)
    return np.stack(gains), np.stack(delays)
