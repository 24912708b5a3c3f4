"""What all parts of a link share."""

from typing import Any, ClassVar

from sionna_afdm.saving import Configurable


def _distance(cls: type, *names: str) -> int:
    """How far up the bases of ``cls`` the nearest of these attributes is defined."""
    return next(i for i, base in enumerate(cls.__mro__) if vars(base).keys() & names)


class Part(Configurable):
    """The base of all public bases. A part states what it can do, and each statement has a default.

    Attributes:
        runs_in_graph: ``False`` makes ``sweep`` run the link eagerly, and any graph an error.
            ``True`` promises that the part is right in a graph. With ``None`` the link finds out.
    """

    runs_in_graph: bool | None = None
    #: A shortcut is a method or a statement that holds only for certain other methods. This maps
    #: its name to theirs. A subclass that overrides those alone gets the shortcut's default back.
    shortcuts: ClassVar[dict[str, tuple[str, ...]]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for base in cls.__mro__[1:]:
            for name, methods in vars(base).get("shortcuts", {}).items():
                if _distance(cls, *methods) < _distance(cls, name):
                    setattr(cls, name, vars(base)[name])

    def inherits(self, base: type, *methods: str) -> bool:
        """Whether the part has these methods as ``base`` has them."""
        return all(getattr(type(self), name) is getattr(base, name) for name in methods)
