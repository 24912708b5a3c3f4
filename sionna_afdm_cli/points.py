"""Parses the points of a curve: numbers, and MATLAB's ranges ``first:step:last``."""

import itertools
import math
import re
from argparse import ArgumentTypeError
from fractions import Fraction

from sionna_afdm_cli import values

MOST_POINTS = 10_000
_DECIMAL = r"[-+]?\d+(,\d+)?"
#: A number or a range in which each comma can be a decimal mark.
_WITH_DECIMAL_COMMAS = re.compile(rf"{_DECIMAL}(:{_DECIMAL}){{0,2}}")
_USUAL_DECIMALS = ("5", "25", "75")


def _is_plain_pair(piece: str) -> bool:
    """Whether ``a,b`` is clearly two points, as 0,10 is and 2,5 is not."""
    pair = re.fullmatch(r"([-+]?\d+),(0|[1-9]\d*)", piece)
    return pair is not None and int(pair[1]) < int(pair[2]) and pair[2] not in _USUAL_DECIMALS


def _hides_decimals(piece: str) -> bool:
    """Whether a list jumps up and down, as 0,2,5,5,7,5 does when it means 0, 2.5, 5 and 7.5."""
    if not re.fullmatch(r"[-+]?\d+(,[-+]?\d+){2,}", piece):
        return False
    steps = [b - a for a, b in itertools.pairwise(map(int, piece.split(",")))]
    return min(steps) <= 0 <= max(steps)


def _check_commas(piece: str, is_alone: bool) -> None:
    """Refuse a comma that may be a decimal mark as well as a separator."""
    may_be_decimal = "," in piece and _WITH_DECIMAL_COMMAS.fullmatch(piece)
    if may_be_decimal and not (is_alone and _is_plain_pair(piece)):
        raise ArgumentTypeError(
            f"a comma in {piece} may be a decimal mark, or may separate points. Write "
            f"{piece.replace(',', '.')} or {piece.replace(',', ' ')}."
        )
    if _hides_decimals(piece):
        raise ArgumentTypeError(
            f"{piece} is not in order, so some commas may be decimal marks. Separate the points "
            "by spaces, and write decimals as in 2.5."
        )


def _range(text: str, first: Fraction, step: Fraction, last: Fraction) -> list[Fraction]:
    if not step or not 0 <= (last - first) / step < MOST_POINTS:
        raise ArgumentTypeError(
            f"{text} is not a valid range of up to {MOST_POINTS:,} points. Write "
            "first:step:last, as in 0:5:30."
        )
    num_steps = math.floor((last - first) / step + 1e-9)
    found = [first + i * step for i in range(num_steps + 1)]
    misses_its_end = not math.isclose(found[-1], last, abs_tol=1e-9)
    may_be_pythons_order = 0 < last / step < 1
    if misses_its_end and (num_steps == 0 or may_be_pythons_order):
        raise ArgumentTypeError(
            f"{text} takes steps of {float(step):g}, and so ends at {float(found[-1]):g} and not "
            f"at {float(last):g}. Write first:step:last, with the step in the middle, as in 0:2:20."
        )
    return found


def _number_or_range(text: str) -> list[float]:
    fields = text.split(":")
    if len(fields) == 1:
        return [values.number(text)]
    if len(fields) > 3 or "" in fields:
        raise ArgumentTypeError(f"{text} is not a range. Write first:step:last, as in 0:5:30.")
    first, *step, last = (Fraction(values.number(field)) for field in fields)
    return [float(x) for x in _range(text, first, step[0] if step else Fraction(1), last)]


def parse(*words: str) -> list[float]:
    """Parse numbers and ranges, separated by spaces, commas or semicolons."""
    text = " ".join(words).translate(values.DASHES).lower().replace("db", " ")
    text = re.sub(r"\s*:\s*", ":", text)
    pieces = re.findall(r"[^\s;()\[\]{}]+", text)
    found = []
    for piece in pieces:
        _check_commas(piece.strip(","), is_alone=len(pieces) == 1)
        for item in filter(None, piece.split(",")):
            found += _number_or_range(item)
    return [round(x, 9) + 0.0 for x in found]
