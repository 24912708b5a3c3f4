"""Parses the values of flags: numbers, units, ranges and names."""

import difflib
import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterable
from fractions import Fraction

MOST_POINTS = 10_000
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
METRES = {"m": 1.0, "km": 1e3}
SPEEDS = {"m/s": 1.0, "km/h": 1 / 3.6, "kmh": 1 / 3.6}


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the most similar known word, or nothing if none is similar."""
    near = difflib.get_close_matches(word, list(known), 1, 0.5)
    return f" Did you mean {near[0]}?" if near else ""


def number(text: str) -> float:
    """Parse a finite number, which may be a fraction such as 1/2."""
    try:
        return float(Fraction(text.strip().replace("−", "-")))
    except (ValueError, ZeroDivisionError, OverflowError):
        raise ArgumentTypeError(
            f"{text.strip()!r} is not a number. Write a number like 0.5, 1e3 or 1/2."
        ) from None


def integer(text: str) -> int:
    """Parse an integer, which may be written like 1e3."""
    value = number(text)
    if text.strip().isdecimal():
        return int(text)
    if not value.is_integer():
        raise ArgumentTypeError(f"{text.strip()} is not an integer. Write a number like 64 or 1e3.")
    return int(value)


def quantity(units: dict[str, float]) -> Callable[[str], float]:
    """A parser for a number that may end in one of the ``units``. The first unit is the default."""

    def parse(text: str) -> float:
        text = text.strip().lower()
        unit = max((unit for unit in units if text.endswith(unit)), key=len, default="")
        return float(f"{number(text.removesuffix(unit)) * units.get(unit, 1):.15g}")

    return parse


class Hertz(float):
    """A Doppler shift in Hz. A shift without a unit is a plain float, in subcarrier spacings."""


def doppler(text: str) -> float:
    """A number of subcarrier spacings, or a frequency with its unit."""
    return Hertz(quantity(HERTZ)(text)) if text.strip().lower().endswith("hz") else number(text)


def points(text: str) -> list[float]:
    """Parse numbers and MATLAB-style ranges (first:step:last), separated by commas or spaces."""
    found = []
    for piece in re.findall(r"[^\s,;\[\]]+", text.lower().replace("db", "")):
        parts = [number(part) for part in piece.split(":")]
        first, last, step = parts[0], parts[-1], parts[1] if len(parts) == 3 else 1
        if len(parts) > 3 or not step or not 0 <= (last - first) / step < MOST_POINTS:
            raise ArgumentTypeError(
                f"{piece} is not a valid range of up to {MOST_POINTS:,} points. Write "
                "first:step:last, as in 0:5:30."
            )
        count = math.floor((last - first) / step + 1e-9) + 1
        found += [round(first + i * step, 9) for i in range(count)]
    return found


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())


def name(known: Iterable[str], **others: str) -> Callable[[str], str]:
    """A parser for one of the ``known`` names, in any letter case and with or without hyphens."""
    spellings = {_plain(x): x for x in known} | others
    listed = list(dict.fromkeys(spellings.values()))

    def parse(text: str) -> str:
        if _plain(text) not in spellings:
            hint = suggestion(text.lower(), listed)
            raise ArgumentTypeError(
                f"{text.strip()!r} is unknown.{hint} Choose from: {', '.join(listed)}."
            )
        return spellings[_plain(text)]

    return parse


def names(known: Iterable[str], **others: str) -> Callable[[str], list[str]]:
    """A parser for several of the ``known`` names, separated by commas."""
    one = name(known, **others)
    return lambda text: [one(part) for part in text.split(",") if part.strip()]


def modulation(text: str) -> int:
    """The number of bits per symbol of BPSK, QPSK or a square QAM."""
    bits = {"bpsk": 1, "qpsk": 2} | {f"{4**i}qam": 2 * i for i in range(1, 8)}
    return bits[name(bits, **{f"qam{4**i}": f"{4**i}qam" for i in range(1, 8)})(text)]


def antennas(text: str) -> tuple[int, int]:
    """Transmit and receive antennas, as in 2x4."""
    if not (counts := re.fullmatch(r"\s*(\d+)\s*[xX×]\s*(\d+)\s*", text)):
        raise ArgumentTypeError(
            f"{text!r} does not have the form 2x4, which means 2 transmit antennas and 4 receive "
            "antennas."
        )
    return int(counts[1]), int(counts[2])
