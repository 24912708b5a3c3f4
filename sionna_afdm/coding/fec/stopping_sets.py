"""Finds the 5G LDPC codes whose unsent bits belief propagation can never recover."""

import functools
import itertools
import math

from sionna_afdm.coding.fec.base_graph import BaseGraph, buffer_layout, choose_graph
from sionna_afdm.core import checks
from sionna_afdm.core.compat.sionna_codes import ldpc_settings

#: A code that the error suggests recovers its unsent bits within this many iterations.
_FEW_ROUNDS = 5


@functools.lru_cache(maxsize=256)
def _rounds(k: int, n: int, graph: str) -> float:
    return BaseGraph(k, min(n, buffer_layout(k, graph)[1]), graph, 1).rounds_to_find_unsent()


def has_stopping_set(k: int, n: int, graph: str) -> bool:
    """Whether the information bits that this code does not send contain a stopping set."""
    return _rounds(k, n, graph) == math.inf


def _decodes_well(k: int, n: int, graph: str) -> bool:
    """Whether the code exists and decodes, both on this base graph and on the standard's choice."""
    try:
        graphs = {choose_graph(k, n, graph), choose_graph(k, n, None)}
    except ValueError:
        return False
    return all(_rounds(k, n, x) <= _FEW_ROUNDS for x in graphs)


def _nearby_codes(k: int, n: int, graph: str, symbol_bits: int) -> str:
    longer = (f"n = {x}" for x in range(n, 3 * k, symbol_bits) if _decodes_well(k, x, graph))
    emptier = (f"k = {x}" for x in range(k, n // 3, -1) if _decodes_well(x, n, graph))
    return " or ".join([*itertools.islice(longer, 1), *itertools.islice(emptier, 1)])


def check_decodable(encoder: object) -> None:
    """Refuse a 5G LDPC encoder if the bits that it does not send contain a stopping set."""
    settings = ldpc_settings(encoder)
    if settings is None or not has_stopping_set(*settings[:3]):
        return
    checks.refuse(
        f"belief propagation cannot decode the 5G LDPC code with k = {settings[0]} and n = "
        f"{settings[1]}, even without noise. It sends too few parity bits to find the information "
        "bits that 5G never sends: these bits contain a stopping set. Use a lower rate, such as "
        f"with {_nearby_codes(*settings)}.",
        "encoder",
    )
