"""Reads a ``CIRDataset`` once, so that its rows can be drawn from a seed in any graph mode."""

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
#: The most rows to read from a generator that draws at random, and so may never end.
_MOST_RANDOM_ROWS = 2**16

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


def read_rows(model: CIRDataset, generate: Generate) -> Row:
    """The gains and the delays of all rows, or of as many rows as the size limits allow."""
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
        repeats = all(
            np.array_equal(x, y, equal_nan=True)
            for rows in zip(first, again, strict=False)
            for x, y in zip(*rows, strict=True)
        )
        most = most if repeats else min(most, _MOST_RANDOM_ROWS)
        rows = read(most + 1)
        one_pass = len(rows)
        is_complete = repeats and one_pass <= most
        while not repeats and len(rows) + one_pass <= most:
            rows += read(one_pass)
    if not is_complete:
        rows = rows[:most]
        checks.warn(
            f"the data set is endless, random or too large, so its first {len(rows):,} rows stand "
            "for it. The results are right if those rows are typical, and if the events that you "
            "measure are frequent enough to occur in them. For new draws without a limit, write a "
            "ChannelModel."
        )
    gains, delays = zip(*rows, strict=True)
    return np.stack(gains), np.stack(delays)
