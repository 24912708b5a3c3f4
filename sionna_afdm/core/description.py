"""The base of the objects that describe a link: waveforms, frames, pilots and paths."""

import functools
from typing import Any

import numpy as np

from sionna_afdm.core.saving import Configurable


def _shown(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return repr(value)
    return repr(value.tolist()) if value.size <= 64 else f"<array of shape {list(value.shape)}>"


class Description(Configurable):
    """An immutable object that is compared and printed by its constructor's arguments.

    Layers compile the values of a description into their graphs, so they would silently ignore a
    later change.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" not in vars(cls):
            return
        construct = vars(cls)["__init__"]

        @functools.wraps(construct)
        def construct_and_close(self: Any, *args: Any, **options: Any) -> None:
            construct(self, *args, **options)
            if type(self).__init__ is construct_and_close:  # No subclass is still in __init__.
                vars(self)["_is_built"] = True

        cls.__init__ = construct_and_close  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        is_built = "_is_built" in vars(self)
        has_meaning = is_built and (hasattr(type(self), name) or name in self._parameters())
        if name in vars(self) or has_meaning:
            kind = type(self).__name__
            raise AttributeError(f"{kind}.{name} cannot be changed. Build a new {kind}.")
        super().__setattr__(name, value)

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
