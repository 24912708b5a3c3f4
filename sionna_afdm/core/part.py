"""The bases of the parts of a link, and of the objects that describe one."""

from typing import Any, ClassVar

import numpy as np

from sionna_afdm.core.compat.packages import is_known
from sionna_afdm.core.saving import Configurable


def _distance(cls: type, *names: str) -> int:
    """The index in the MRO of ``cls`` of the first class that defines any of ``names``."""
    return next(i for i, base in enumerate(cls.__mro__) if vars(base).keys() & names)


def _refuse_overrides(cls: type, base: type) -> None:
    """Refuse a user's class that overrides one of the ``final_methods`` of ``base``."""
    for name, fix in vars(base).get("final_methods", {}).items():
        if not is_known(cls.__mro__[_distance(cls, name)]) and (
            getattr(cls, name) is not getattr(base, name)
        ):
            raise TypeError(
                f"{cls.__name__} overrides {base.__name__}.{name}, which a link relies on. {fix}"
            )


class Part(Configurable):
    """The base of all public base classes.

    A part declares what it can do in attributes and methods, each of which has a default.

    Attributes:
        runs_in_graph: Whether the part is correct inside a TensorFlow graph. With ``False``,
            ``sweep`` runs the link eagerly, and using the link in a graph is an error. ``True``
            promises that the part is correct in a graph. With ``None``, the link tests the part.
    """

    runs_in_graph: bool | None = None
    #: A shortcut is a method or an attribute that is valid only together with certain other
    #: methods. This maps the shortcut's name to the names of those methods. If a subclass overrides
    #: one of those methods but not the shortcut, the shortcut is reset to its default.
    shortcuts: ClassVar[dict[str, tuple[str, ...]]] = {}
    #: The methods that a user's subclass must not override, each with what to do instead.
    final_methods: ClassVar[dict[str, str]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for base in cls.__mro__[1:]:
            _refuse_overrides(cls, base)
            for name, methods in vars(base).get("shortcuts", {}).items():
                if _distance(cls, *methods) < _distance(cls, name):
                    setattr(cls, name, vars(base)[name])

    def overrides_method(self, base: type, method: str) -> bool:
        """Whether the part has its own version of this method of ``base``."""
        return getattr(type(self), method) is not getattr(base, method)


def final(fix: str, *others: str) -> dict[str, str]:
    """``final_methods`` for a layer: its two ways of being called, and any ``others``."""
    return dict.fromkeys(("call", "__call__", *others), fix)


def _shown(value: object) -> str:
    if not isinstance(value, np.ndarray):
        return repr(value)
    return repr(value.tolist()) if value.size <= 64 else f"<array of shape {list(value.shape)}>"


class Description(Configurable):
    """An object that is compared and printed by its arguments: a waveform, a frame or paths."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)) or type(other) is not type(self):
            return False
        if self is other:
            return True
        mine, theirs = self.arguments(), other.arguments()
        same_names = mine.keys() == theirs.keys()
        return same_names and all(np.array_equal(x, theirs[name]) for name, x in mine.items())

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        given = {name: x for name, x in self.arguments().items() if x is not None}
        listed = ", ".join(f"{name}={_shown(value)}" for name, value in given.items())
        return f"{type(self).__name__}({listed})"
