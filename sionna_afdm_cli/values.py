"""Parses the values of flags: numbers, units and names."""

import difflib
import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction


def _units(sizes: Mapping[str, str | float]) -> dict[str, Fraction]:
    """The size of each unit, from the spellings of each size. The usual spelling comes first."""
    return {unit: Fraction(size) for names, size in sizes.items() for unit in names.split()}


HERTZ = _units({"Hz": 1, "kHz k": "1e3", "MHz M": "1e6", "GHz G": "1e9"})
SECONDS = _units({"s sec": 1, "ms msec": "1e-3", "us μs usec μsec": "1e-6", "ns nsec": "1e-9"})
METRES = _units({"m": 1, "km": "1e3"})
SPEEDS = _units({"m/s mps": 1, "km/h kmh kph kmph km/hr": "5/18", "km/s": "1e3", "mph": "0.44704"})
DEGREES = _units({"deg ° º ˚ degree degrees": 1, "rad": 180 / math.pi})
SHARES = _units({"%": "1/100"})
#: Word processors and PDF files turn a minus into one of these.
DASHES = str.maketrans("−–—‑", "----")
_NUMBER = re.compile(r"[-+]?(\d+/\d+|(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?)")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,'’\s])\d{3}(\1\d{3})*")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the most similar known word, or nothing if none is similar."""
    near = difflib.get_close_matches(word, list(known), 1, 0.5)
    return f" Did you mean {near[0]}?" if near else ""


def exact(text: str) -> Fraction:
    """Parse a number, which may be a fraction such as 1/2."""
    text = text.strip()
    plain = re.sub(r"\s*/\s*", "/", text.translate(DASHES).lower().replace("_", ""))
    if re.search(r"\d,\d", plain):
        raise ArgumentTypeError(
            f"{text!r} has a comma. Give one number, with a point as its decimal mark and no "
            "separator of thousands, as in 0.5 or 1500."
        )
    if re.fullmatch(r"[-\d.]+([\s;,]+[-\d.]+)+", plain):
        raise ArgumentTypeError(f"{text!r} is several numbers. Give one, without spaces in it.")
    if not _NUMBER.fullmatch(plain) or re.search("/0+$", plain):
        raise ArgumentTypeError(f"{text!r} is not a number. Write a number like 0.5, 1e3 or 1/2.")
    return Fraction(plain)


def _as_float(value: Fraction, text: str) -> float:
    try:
        return float(value)
    except OverflowError:
        raise ArgumentTypeError(f"{text.strip()} is too large for any flag.") from None


def number(text: str) -> float:
    """``exact``, as a finite float."""
    return _as_float(exact(text), text)


def _grouped_integer(text: str, separator: str) -> int:
    """An integer with separators of thousands, unless the text can mean something else too."""
    groups = text.split(separator)
    value = int("".join(groups))
    if separator == "." and groups[1:] == ["000"]:
        raise ArgumentTypeError(
            f"{text} may mean {value} or {groups[0]}, as the point may separate thousands or "
            "decimals. Write the one that you mean."
        )
    may_be_a_list = separator in ", " and not any(x.startswith("0") for x in groups)
    if may_be_a_list:
        raise ArgumentTypeError(
            f"{text} may mean {value} or several numbers. Give one number, without a separator of "
            "thousands."
        )
    return value


def integer(text: str) -> int:
    """Parse an integer, which may be written like 1e3 or 10,000."""
    text = text.strip()
    if grouped := _THOUSANDS.fullmatch(text):
        return _grouped_integer(text, grouped[1])
    if not number(text).is_integer():
        raise ArgumentTypeError(f"{text} is not an integer. Write a number like 64 or 1e3.")
    return round(exact(text))


def integers(*words: str) -> list[int]:
    """Parse small integers, which may have commas between them and brackets around them."""
    return [integer(piece) for piece in re.findall(r"[^\s,;()\[\]{}]+", " ".join(words))]


def quantity(units: dict[str, Fraction]) -> Callable[[str], float]:
    """A parser for a number that may end in one of the ``units``, in any letter case."""
    sizes = {unit.casefold(): size for unit, size in units.items()} | {"": Fraction(1)}
    usual = {size: unit for unit, size in reversed(units.items())}

    def parse(text: str) -> float:
        parts = re.fullmatch(r"(.*[\d.])(.*)", text.strip(), re.DOTALL)
        amount, unit = parts.groups() if parts else (text, "")
        size = sizes.get("".join(unit.split()).casefold())
        if size is None:
            raise ArgumentTypeError(
                f"{unit.strip()!r} is not a unit of this flag. Use one of: "
                f"{', '.join(usual[x] for x in sorted(usual))}."
            )
        return _as_float(exact(amount) * size, text)

    return parse


def frequency(text: str) -> float:
    """A frequency in Hz."""
    if _THOUSANDS.fullmatch(text.strip()) and text.count(".") == 1:
        raise ArgumentTypeError(
            f"the point in {text.strip()} may separate thousands or decimals. Add a unit, as in "
            "15kHz."
        )
    return quantity(HERTZ)(text)


class Hertz(float):
    """A Doppler shift in Hz. A shift without a unit is a plain float, in subcarrier spacings."""


def doppler(text: str) -> float:
    """A number of subcarrier spacings, or a frequency with its unit."""
    has_unit = text.strip()[-1:].isalpha()
    return Hertz(frequency(text)) if has_unit else number(text)


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.translate(DASHES).lower())


def name(known: Iterable[str], **others: str) -> Callable[[str], str]:
    """A parser for one of the ``known`` names, in any letter case and with or without hyphens."""
    spellings = {_plain(x): x for x in known} | others
    listed = list(dict.fromkeys(spellings.values()))

    def parse(text: str) -> str:
        if _plain(text) in spellings:
            return spellings[_plain(text)]
        pieces = re.findall(r"[^\s,;]+", text)
        if len(pieces) > 1 and all(_plain(x) in spellings for x in pieces):
            raise ArgumentTypeError(
                f"{text.strip()!r} is several names. Give one, and run the command once for each."
            )
        hint = suggestion(text.lower(), listed)
        raise ArgumentTypeError(
            f"{text.strip()!r} is unknown.{hint} Choose from: {', '.join(listed)}."
        )

    return parse


def names(known: Iterable[str], **others: str) -> Callable[..., list[str]]:
    """A parser for words that each hold some of the ``known`` names, separated by commas."""
    one = name(known, **others)
    return lambda *words: [one(x) for x in re.split("[,;]", ",".join(words)) if x.strip()]


def labels(*words: str) -> list[str]:
    """Each word is one label, exactly as it was typed."""
    return list(words)


def modulation(text: str) -> int:
    """The number of bits per symbol of BPSK, QPSK or a square QAM."""
    bits = {"bpsk": 1, "qpsk": 2} | {f"{4**i}qam": 2 * i for i in range(1, 8)}
    return bits[name(bits, **{f"qam{4**i}": f"{4**i}qam" for i in range(1, 8)})(text)]


def antennas(text: str) -> tuple[int, int]:
    """Transmit and receive antennas, as in 2x4."""
    if not (counts := re.fullmatch(r"\s*(\d+)\s*[xX×*]\s*(\d+)\s*", text)):
        raise ArgumentTypeError(
            f"{text!r} does not have the form 2x4, which means 2 transmit antennas and 4 receive "
            "antennas."
        )
    return int(counts[1]), int(counts[2])
