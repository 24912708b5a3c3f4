"""Argument checks. Each returns the value in its plain Python or NumPy form."""

import contextlib
import contextvars
import difflib
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from sionna_afdm.core import limits
from sionna_afdm.core.errors import ArgumentError, argument_in

T = TypeVar("T")
#: While a stored model is built, the reasons to refuse it.
_objections = contextvars.ContextVar[list[str] | None]("objections", default=None)


class SimulationWarning(UserWarning):
    """The simulation runs, but probably does not do what the user intended."""


class SeparabilityWarning(UserWarning):
    """AFDM cannot separate this channel's paths, so it may not reach full diversity."""


def closest(word: str, options: Iterable[str]) -> str | None:
    """The option that ``word`` is, or is probably a misspelling of."""
    return next(iter(difflib.get_close_matches(word, list(options), 1, 0.7)), None)


def unknown_keyword(owner: str, name: str, options: Sequence[str]) -> TypeError:
    """The error for a keyword that is not among ``options``."""
    hint = f" Did you mean {close!r}?" if (close := closest(name, options)) else ""
    return TypeError(f"{owner} has no keyword {name!r}. It takes: {', '.join(options)}.{hint}")


def warn(message: str) -> None:
    """Give a ``SimulationWarning``."""
    warnings.warn(message, SimulationWarning, stacklevel=3)


@contextlib.contextmanager
def loading() -> Iterator[list[str]]:
    """Build a stored model in the body. The list collects what ``refuse`` finds."""
    found: list[str] = []
    token = _objections.set(found)
    try:
        yield found
    finally:
        _objections.reset(token)


def refuse(message: str, argument: str | None = None) -> None:
    """Raise an error for arguments that would run, but give a wrong result.

    An earlier release may have saved a model with such arguments. That model opens with a warning,
    and raises the error when it is used.
    """
    found = _objections.get()
    if found is None:
        raise ArgumentError(message, argument)
    if not found:
        warn(f"the stored model opens, but runs only once it is mended with replace: {message}")
    found.append(message)


def _refusal(subject: str, problem: str) -> ArgumentError:
    return ArgumentError(f"{subject} {problem}", argument_in(subject))


def real(name: str, value: Any, minimum: float | None = None, positive: bool = False) -> float:
    """A finite real number."""
    array = np.asarray(value)
    if type(value) is int:  # NumPy has no type for integers beyond 64 bits.
        array = np.asarray(float(value))
    if array.ndim or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, but it is {value!r}.")
    number = float(array)
    if not math.isfinite(number):
        raise _refusal(name, f"must be finite, but it is {number}.")
    if positive and number <= 0:
        raise _refusal(name, f"must be > 0, but it is {number:g}.")
    if minimum is not None and number < minimum:
        raise _refusal(name, f"must be >= {minimum:g}, but it is {number:g}.")
    return number


def integer(name: str, value: Any, minimum: int = 0) -> int:
    """An integer, which may be written like ``1e6``."""
    if isinstance(value, int) and not isinstance(value, bool) and value >= minimum:
        return value
    number = real(name, value, minimum)
    if not number.is_integer():
        raise _refusal(name, f"must be an integer, but it is {number:g}.")
    return int(number)


def bounded(name: str, value: Any, limit: limits.Limit, minimum: int = 1) -> int:
    """An integer up to ``limit``."""
    return limit.check(name, integer(name, value, minimum))


def bits_per_symbol(value: Any) -> int:
    """The number of bits in a symbol."""
    return bounded("num_bits_per_symbol", value, limits.BITS_PER_SYMBOL)


def flag(name: str, value: Any) -> bool:
    """``True`` or ``False``."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but it is {value!r}.")
    return bool(value)


def choice(name: str, value: T, options: Sequence[T]) -> T:
    """One of ``options``, which may be given in any letter case."""
    names = {option.lower(): option for option in options if isinstance(option, str)}
    if isinstance(value, str) and value.lower() in names:
        return names[value.lower()]
    if value not in options:
        close = difflib.get_close_matches(str(value).lower(), names, 1)
        hint = f" Did you mean {names[close[0]]!r}?" if close else ""
        listed = ", ".join(map(repr, options))
        raise _refusal(name, f"is {value!r}. Use one of {listed}.{hint}")
    return value


def instance(name: str, value: T, kind: Any, example: str) -> T:
    """An instance of ``kind``."""
    if not isinstance(value, kind):
        found = f"of type {type(value).__name__}"
        if isinstance(value, type):
            found = f"the class {value.__name__}. Pass an instance"
        raise TypeError(f"{name} must be {example}, but it is {found}.")
    return value


def vector(name: str, value: Any, size: int | None = None, dtype: type = float) -> np.ndarray:
    """A read-only, non-empty list of finite numbers. A single number counts as a list of one."""
    array = np.atleast_1d(np.asarray(value))
    if array.dtype.kind not in ("iufc" if dtype is complex else "iuf"):
        raise TypeError(f"{name} must hold {dtype.__name__} numbers, but it is {value!r}.")
    if array.ndim != 1 or not array.size:
        raise _refusal(name, f"must be a flat, non-empty list, but has shape {array.shape}.")
    if size is not None and array.size != size:
        raise _refusal(name, f"must have {size} entries, but it has {array.size}.")
    if not np.isfinite(array).all():
        raise _refusal(name, f"must be finite, but it is {array}.")
    result: np.ndarray = array.astype(dtype)
    result.flags.writeable = False
    return result


def doppler(name: str, value: float, num_subcarriers: int, argument: str = "max_doppler") -> None:
    """Refuse a Doppler shift that is too large to be in subcarrier spacings."""
    if abs(value) > max(2, num_subcarriers / 4):
        raise ArgumentError(
            f"{name} is {value:g} subcarrier spacings, in a frame of only {num_subcarriers} "
            "subcarriers. If it is in Hz, divide it by the subcarrier spacing. Otherwise use at "
            f"least {np.ceil(4 * abs(value)):.7g} subcarriers.",
            argument,
        )


def damping(value: Any) -> float:
    """The damping factor: the share of the old value that an update keeps, from 0 to below 1."""
    if (share := real("damping", value, 0)) >= 1:
        raise ArgumentError(
            f"damping is {value}, so the updates would never move towards their new values. Use "
            "less than 1.",
            "damping",
        )
    return share
