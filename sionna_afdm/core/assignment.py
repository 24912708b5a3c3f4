"""Makes an assignment to a constructed object either take full effect or raise an error."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

T = TypeVar("T", bound=type)
#: The arguments on which all parts of a link have to agree.
_ALWAYS_SHARED = (
    "frame",
    "constellation",
    "constellation_type",
    "num_bits_per_symbol",
    "modulation",
)


@dataclasses.dataclass(eq=False)
class _Construction:
    """One call of a constructor, and the attributes that it set."""

    kind: type
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    attributes: dict[str, Any]
    shared: tuple[str, ...]
    held: frozenset[str] = frozenset()
    num_assignments: int = 0

    def parameters(self) -> list[str]:
        named = inspect.signature(self.kind).parameters.values()
        return [p.name for p in named if p.kind != p.VAR_KEYWORD]

    def arguments(self) -> dict[str, Any]:
        return dict(zip(self.parameters(), self.args, strict=False)) | self.kwargs


class Assignable:
    """An object that is rebuilt in place when one of its constructor's arguments is assigned.

    This holds for the subclasses that have the decorator ``assignable``. Attributes that the
    constructor computes from its arguments cannot be assigned.
    """

    def own_attributes(self) -> dict[str, Any]:
        """The object's attributes, without those that a library such as Keras adds to it."""
        return {name: x for name, x in vars(self).items() if name != "_construction"}

    def _replace_attributes(self, values: dict[str, Any]) -> None:
        vars(self).update(values)

    def _fixed_arguments(self) -> dict[str, Any]:
        """The arguments that no assignment changes."""
        return {}

    def __setattr__(self, name: str, value: Any) -> None:
        built, kind = vars(self).get("_construction"), type(self).__name__
        if built is None or name.startswith("_") or value is vars(self).get(name, built):
            return super().__setattr__(name, value)
        if name in built.held:
            raise AttributeError(
                f"{kind}.{name} cannot be set, as a link or another part depends on it. Build a "
                f"new {kind}, and give the new object to the link."
            )
        if name in built.parameters() and name not in self._fixed_arguments():
            return self._rebuild(**{name: value})
        if name in built.attributes and type(self) is built.kind:  # A subclass may support it.
            raise AttributeError(f"{kind}.{name} cannot be set. Build a new {kind}.")
        return super().__setattr__(name, value)

    def _rebuild(self, **change: Any) -> None:
        """Build a new object and take over its attributes.

        If the constructor fails, nothing changes.
        """
        old = vars(self)["_construction"]
        new = vars(old.kind(**old.arguments() | self._fixed_arguments() | change))["_construction"]
        now = vars(self)
        overridden = {name for name, x in old.attributes.items() if now.get(name) is not x}
        values = dict.fromkeys(old.attributes) | new.attributes
        self._replace_attributes({x: values[x] for x in values if x not in overridden - {*change}})
        new.attributes = {x: old.attributes[x] if x in overridden else now[x] for x in values}
        new.held, new.num_assignments = old.held, old.num_assignments + 1
        now["_construction"] = new


def assignable(*shared: str) -> Callable[[T], T]:
    """Decorate a subclass of ``Assignable``, so that its constructor's arguments are recorded.

    ``shared`` names the arguments that other parts depend on. ``hold`` makes them read-only.
    """

    def mark(kind: Any) -> Any:
        construct = kind.__init__

        @functools.wraps(construct)
        def construct_and_record(self: Assignable, *args: Any, **kwargs: Any) -> None:
            earlier = set(vars(self))
            construct(self, *args, **kwargs)
            attributes = {x: y for x, y in self.own_attributes().items() if x not in earlier}
            vars(self)["_construction"] = _Construction(kind, args, kwargs, attributes, shared)

        # Keras reads the signature without following ``wraps``.
        vars(construct_and_record)["__signature__"] = inspect.signature(construct)
        kind.__init__ = construct_and_record
        return kind

    return mark


def _construction_of(part: Any) -> _Construction | None:
    return vars(part).get("_construction") if isinstance(part, Assignable) else None


def hold(parts: Iterable[Any], *names: str) -> None:
    """Refuse later assignments to the shared arguments of these parts, and to these ``names``."""
    for built in filter(None, map(_construction_of, parts)):
        built.held |= {*_ALWAYS_SHARED, *built.shared, *names} & built.attributes.keys()


def num_assignments(part: Any) -> int:
    """How often a part has been rebuilt. A measurement of the part is valid until this changes."""
    built = _construction_of(part)
    return 0 if built is None else built.num_assignments
