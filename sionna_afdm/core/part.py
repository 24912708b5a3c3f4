"""What all parts of a link share."""

from typing import Any, ClassVar

from sionna_afdm.core.saving import Configurable


def _distance(cls: type, *names: str) -> int:
    """The index in the MRO of ``cls`` of the first class that defines any of ``names``."""
    return next(i for i, base in enumerate(cls.__mro__) if vars(base).keys() & names)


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

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for base in cls.__mro__[1:]:
            for name, methods in vars(base).get("shortcuts", {}).items():
                if _distance(cls, *methods) < _distance(cls, name):
                    setattr(cls, name, vars(base)[name])

    def inherits(self, base: type, *methods: str) -> bool:
        """Whether the part uses the implementations in ``base`` of all these methods."""
        return all(getattr(type(self), name) is getattr(base, name) for name in methods)
