"""What an assignment to a built object does: it takes full effect, or it raises an error."""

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
    """Assigning an argument of the constructor builds the object anew, in place.

    That holds for the classes that are marked ``assignable``. What their constructor works out
    from its arguments cannot be assigned.
    """

    def own_attributes(self) -> dict[str, Any]:
        """The attributes that belong to the object, and not to a library that it builds on."""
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
                f"new {kind}, and give that to the link."
            )
        if name in built.parameters() and name not in self._fixed_arguments():
            return self._rebuild(**{name: value})
        if name in built.attributes and type(self) is built.kind:  # A subclass may know better.
            raise AttributeError(f"{kind}.{name} cannot be set. Build a new {kind}.")
        return super().__setattr__(name, value)

    def _rebuild(self, **change: Any) -> None:
        """Take over the attributes of a new object. If that cannot be built, nothing changes."""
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
    """Mark a subclass of ``Assignable``. Others rely on its ``shared`` arguments: see ``hold``."""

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
    """How often a part was built anew. What was measured of it holds until this number changes."""
    built = _construction_of(part)
    return 0 if built is None else built.num_assignments
