"""Reads a command line as people type it. ``argparse`` supplies the help and the defaults."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from sionna_afdm_cli import values

#: The names that other programs use for these flags. An error suggests the flag that was meant.
_SYNONYMS = {
    "--ebno-db": "ebn0 ebn0-db",
    "--esno-db": "snr snr-db esno esn0 esn0-db",
    "--rv": "harq",
    "--profile": "channel",
    "--num-subcarriers": "n fft-size nfft",
    "--guard-length": "cp cp-length ncp",
    "--max-mc-iter": "frames trials",
    "--speed": "velocity",
    "--carrier-frequency": "fc",
    "--modulation": "m qam",
    "--antennas": "mimo",
    "--index-modulation": "im",
}
_MEANINGS = {f"--{x}": flag for flag, others in _SYNONYMS.items() for x in others.split()}


class _Given(NamedTuple):
    """A flag, and the words that follow it."""

    flag: str
    words: list[str]


class Parser(argparse.ArgumentParser):
    """A flag may be in any letter case, and its value may be negative or have spaces in it.

    A flag with ``nargs`` takes a list. Its ``type`` gets all its words as arguments, and the lists
    of a repeated flag are joined. Any other flag has one value.
    """

    def __init__(self, name: str, description: str, epilog: str, takes_name: bool = False) -> None:
        usage = "%(prog)s NAME [flags]" if takes_name else "%(prog)s [flags]"
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(name, usage, description, epilog, formatter_class=layout, add_help=False)
        self._takes_name = takes_name
        shows_help = self.add_argument("-h", "--help", action="help", help="show this help")
        self._flags = dict.fromkeys(("--h", "--help"), shows_help)

    def error(self, message: str) -> NoReturn:
        """Exit with one line, and without the usage."""
        self.exit(2, f"{self.prog}: error: {message}\n")

    def section(self, title: str) -> Callable[..., None]:
        """Start a section of the help, and return a function that adds a flag to it.

        The function takes ``(flags, help, type, default)``.
        """
        group = self.add_argument_group(title)

        def add(
            flags: str, text: str, kind: object = None, default: object = None, **options: Any
        ) -> None:
            *spellings, last = flags.split()
            if last.startswith("-"):
                spellings, options = [*spellings, last], {"action": "store_true"} | options
            else:
                names = tuple(last.split(",")) if "," in last else last
                options |= {"type": kind, "default": default, "metavar": names}
            text += f" (default: {default})" if default is not None else ""
            action = group.add_argument(*spellings, help=text, **options)
            self._flags |= dict.fromkeys(spellings, action)

        return add

    def _flag_in(self, word: str, previous: str | None) -> _Given | None:
        """The flag in ``word``, with any value after ``=``. A mere value gives ``None``."""
        typed, equals, value = word.partition("=")
        plain = typed.translate(values.DASHES)
        if not re.fullmatch(r"-+[^\W\d]\S*", plain):
            return None
        flag = "--" + plain.lstrip("-").lower().replace("_", "-")
        if flag in self._flags:
            return _Given(flag, [value] if equals else [])
        is_free_text = previous is not None and self._flags[previous].type in (Path, values.labels)
        if is_free_text and not plain.startswith("--"):
            return None
        hint = values.suggestion(_MEANINGS.get(flag, flag), self._flags.keys() - {"--h"})
        self.error(f"there is no flag {typed}.{hint} See --help.")

    def _has_room(self, given: _Given) -> bool:
        """Whether one more word belongs to this flag."""
        if self._flags[given.flag].nargs == 0:
            return False
        return not (self._takes_name and given.words)

    def _split(self, words: list[str]) -> tuple[list[_Given], list[str]]:
        """The flags with their words, and the words that belong to no flag."""
        found: list[_Given] = []
        loose = []
        for word in words:
            if given := self._flag_in(word, found[-1].flag if found else None):
                found.append(given)
            elif found and self._has_room(found[-1]):
                found[-1].words.append(word)
            else:
                loose.append(word)
        return found, loose

    def _value_of(self, flag: str, words: list[str]) -> Any:
        action = self._flags[flag]
        kind: Any = action.type
        if action.nargs == 0:
            self.error(f"{flag} takes no value. Give it alone, or leave it out.")
        if kind is Path and len(words) > 1:
            self.error(f"{flag} takes one path. Put a path with spaces in quotes.")
        if not any(map(str.strip, words)):
            self.error(f"{flag} needs a value.")
        try:
            value = kind(*words) if action.nargs else kind(" ".join(words))
        except argparse.ArgumentTypeError as error:
            self.error(f"{flag}: {error}")
        if value == []:
            self.error(f"{flag} needs a value.")
        if isinstance(action.nargs, int) and len(value) != action.nargs:
            self.error(f"{flag} takes {action.nargs} values, but has {len(value)}. See --help.")
        return value

    def read(self, words: list[str]) -> argparse.Namespace:
        """Parse the command line. In the result, ``given`` names the values that it has set."""
        flags, loose = self._split(words)
        switches = [x for x in flags if self._flags[x.flag].nargs == 0 and not x.words]
        if loose and not self._takes_name:
            hint = "Put 'figure' first." if "figure" in loose else "A value must follow its flag."
            self.error(f"{loose[0]!r} belongs to no flag. {hint}")
        spelled = [self._flags[x.flag].option_strings[-1] for x in switches]
        args = self.parse_args([*spelled, " ".join(loose)] if loose else spelled)
        chosen: dict[str, Any] = {}
        for flag, texts in (x for x in flags if x not in switches):
            action, value = self._flags[flag], self._value_of(flag, texts)
            if action.nargs == "+":
                chosen.setdefault(action.dest, []).extend(value)
            elif chosen.setdefault(action.dest, value) != value:
                self.error(
                    f"{flag} sets a value that an earlier flag has set otherwise. It takes one "
                    "value, so run the command once for each."
                )
        return argparse.Namespace(**vars(args) | chosen, given=list(chosen))
