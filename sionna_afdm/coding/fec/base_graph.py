"""The 5G LDPC codes of 3GPP TS 38.212, section 5.3.2, as tables for the kernels."""

import csv
import functools
import math
from importlib import resources

import numpy as np

from sionna_afdm.core import checks
from sionna_afdm.kernels import LiftedCode

#: A lifting size is one of these times a power of two. The index in this tuple selects the set of
#: shifts.
_SET_BASES = (2, 3, 5, 7, 9, 11, 13, 15)
_LARGEST_LIFTING, _CORE_ROWS = 384, 4
FEWEST_BITS, HIGHEST_RATE = 12, 0.95
_INFO_COLUMNS = {"bg1": 22, "bg2": 10}
#: The number of columns in the circular buffer, and the column at which each redundancy version
#: starts.
_BUFFER_COLUMNS = {"bg1": 66, "bg2": 50}
_START_COLUMNS = {"bg1": (0, 17, 33, 56), "bg2": (0, 13, 25, 43)}

Row = dict[int, int]


@functools.cache
def _shifts(graph: str) -> list[dict[int, list[int]]]:
    """For each row and column, the shift in each set. The tables come with Sionna."""
    source = resources.files("sionna.phy.fec.ldpc.codes") / f"5G_{graph}.csv"
    rows: list[dict[int, list[int]]] = []
    for row, column, *shifts in list(csv.reader(source.read_text().splitlines(), delimiter=";"))[
        2:
    ]:
        if row:
            rows.append({})
        rows[-1][int(column)] = [int(shift) for shift in shifts]
    return rows


def standard_graph(k: int, rate: float) -> str:
    """The base graph that section 7.2.2 chooses."""
    return "bg2" if k <= 292 or (k <= 3824 and rate <= 0.67) or rate <= 0.25 else "bg1"


def choose_graph(k: int, n: int, graph: str | None) -> str:
    """The base graph, after checking that it has a code with this ``k`` and ``n``."""
    if not FEWEST_BITS <= k <= 8448 or k / n > HIGHEST_RATE:
        raise ValueError(
            f"there is no 5G LDPC code with k = {k} and n = {n}. Use 12 <= k <= 8448, and a rate "
            "k / n of at most 0.95. A TransportBlock splits more bits into several words."
        )
    graph = checks.choice("bg", graph or standard_graph(k, k / n), tuple(_INFO_COLUMNS))
    if graph == "bg2" and k > 3840:
        raise ValueError(
            f"bg2 has no code with k = {k} and n = {n}, as it needs k <= 3840. Use bg='bg1', or a "
            "TransportBlock, which splits the bits into several words."
        )
    return graph


def _lifting(k: int, graph: str) -> tuple[int, int]:
    """The lifting size, and the index of its set of shifts."""
    columns = 22 if graph == "bg1" else 10 if k > 640 else 9 if k > 560 else 8 if k > 192 else 6
    sizes = ((base << power, index) for index, base in enumerate(_SET_BASES) for power in range(8))
    return min((z, index) for z, index in sizes if k <= columns * z and z <= _LARGEST_LIFTING)


def buffer_layout(k: int, graph: str) -> tuple[int, int, list[int]]:
    """The lifting size, the circular buffer's size, and each redundancy version's start.

    The size and the starts do not count the filler bits.
    """
    z, _ = _lifting(k, graph)
    first_filler, fillers = k - 2 * z, _INFO_COLUMNS[graph] * z - k
    starts = [column * z for column in _START_COLUMNS[graph]]
    starts = [min(x, max(x - fillers, first_filler)) for x in starts]
    return z, _BUFFER_COLUMNS[graph] * z - fillers, starts


def _table(rows: list[list[tuple[int, int]]]) -> np.ndarray:
    table = np.full((len(rows), max(map(len, rows)), 2), -1, np.int32)
    for line, row in zip(table, rows, strict=True):
        line[: len(row)] = row
    return table


class BaseGraph:
    """The rows that a code with ``k`` and ``n`` bits uses, without the columns of fillers."""

    def __init__(self, k: int, n: int, graph: str, symbol_bits: int) -> None:
        (z, index), info = _lifting(k, graph), _INFO_COLUMNS[graph]
        count = max(math.ceil((n + 2 * z - k) / z), _CORE_ROWS)
        assert count <= len(_shifts(graph)), "longer words repeat the circular buffer"
        self.code = LiftedCode(k, n, z, info, info + count, symbol_bits)
        self._rows: list[Row] = [
            {c: shifts[index] % z for c, shifts in row.items() if c * z < k or c >= info}
            for row in _shifts(graph)[:count]
        ]

    def decoder_table(self, is_sent: np.ndarray | None = None) -> np.ndarray:
        """The rows of the base graph, in the order in which the decoder processes them.

        The first two columns are never sent. Rows that contain only one of them come before rows
        with both, because they give information on that column at once. A row outside the core is
        left out if none of its own parity bits is marked in ``is_sent [n]``.
        """
        (k, _, z, *_), rows = self.code, self._rows
        if is_sent is not None:
            used = {*range(_CORE_ROWS), *(np.flatnonzero(is_sent[k - 2 * z :]) // z)}
            rows = [row for index, row in enumerate(rows) if index in used]
        ordered = sorted(rows, key=lambda row: (0 in row and 1 in row, len(row)))
        return _table([list(row.items()) for row in ordered])

    def encoder_table(self) -> np.ndarray:
        """Equations that each give one more column of parity bits."""
        z, first = self.code.z, self.code.info_columns
        core = [edge for row in self._rows[:_CORE_ROWS] for edge in row.items()]
        # In the sum of the core's rows, all parity terms cancel except one edge in the first parity
        # column.
        lone = next(edge for edge in core if edge[0] == first and core.count(edge) % 2)
        equations = [[lone, *(edge for edge in core if edge[0] < first)]]
        for row in self._rows[: _CORE_ROWS - 1] + self._rows[_CORE_ROWS:]:
            equations.append(sorted(row.items(), reverse=True))
        return _table([[(c, (shift - row[0][1]) % z) for c, shift in row] for row in equations])

    def rounds_to_find_unsent(self) -> float:
        """The number of flooding iterations that recover all unsent information bits without noise.

        A parity check recovers a bit if all its other bits are known. The result is infinite if
        bits remain that no check recovers. These bits are a stopping set, and their LLRs stay zero
        whatever is received.
        """
        k, n, z, info_columns, columns, _ = self.code
        is_unknown = np.zeros(columns * z + 1, bool)  # Missing edges point to the last entry.
        is_unknown[: 2 * z] = is_unknown[info_columns * z + n + 2 * z - k : -1] = True
        open_columns = set(np.flatnonzero(is_unknown) // z)
        edges = [[edge for edge in row.items() if edge[0] in open_columns] for row in self._rows]
        column, shift = np.split(_table([row for row in edges if row]), 2, -1)
        places = np.where(column < 0, -1, column * z + (shift + np.arange(z)) % z)
        rounds = 0
        while is_unknown[:k].any():
            is_open = is_unknown[places]
            is_found = is_open & (is_open.sum(1, keepdims=True) == 1)
            if not is_found.any():
                return math.inf
            is_unknown[places[is_found]] = False
            rounds += 1
        return rounds
