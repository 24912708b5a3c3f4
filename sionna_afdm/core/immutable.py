"""The base of all built objects. They do not change, and ``replace`` makes a changed copy.

A traced graph keeps the values that it was traced with, so it would ignore a later change.
"""

import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np
import tensorflow as tf

from sionna_afdm.core import checks
from sionna_afdm.core.compat.packages import is_known

T = TypeVar("T", bound="Immutable")
#: Groups of arguments that say the same thing in different ways.
Alternatives = tuple[tuple[str, ...], ...]
_UNSET = object()


def is_plain(value: object) -> bool:
    """Whether a value is a number, a flag or a string, which nothing can change in place."""
    return isinstance(value, bool | int | float | str)


class _Call:
    """How an object was made. It has slots, so that no search for weights or layers looks inside.

    Attributes:
        arguments: What the constructor was given. ``...`` stands for the attribute of that name.
        assigned: The plain values that a user's subclass has been assigned since.
    """

    __slots__ = ("arguments", "assigned")

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.arguments, self.assigned = arguments, dict[str, Any]()


def _check_may_be_used(value: object) -> None:
    if isinstance(value, Immutable):
        value.check_may_be_used()
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            _check_may_be_used(item)


def _recording(kind: type, construct: Callable[..., None]) -> Callable[..., None]:
    """Wrap a constructor. It then records its arguments, and closes the object."""
    is_ours = is_known(kind)

    @functools.wraps(construct)
    def construct_and_close(self: "Immutable", *args: Any, **kwargs: Any) -> None:
        state = vars(self)
        is_outermost = "_made_by" not in state
        if is_outermost:
            given = dict(zip(self._parameters(), args, strict=False)) | kwargs
            _check_may_be_used(given)
            if is_ours:  # Our attributes hold checked copies, which the caller cannot change.
                given = {name: x if is_plain(x) or x is None else ... for name, x in given.items()}
            state["_made_by"] = _Call({})
            self._restate(given)
        earlier = set(state)
        construct(self, *args, **kwargs)
        if is_ours:
            state["_fixed"] = self._fixed | (state.keys() - earlier)
        if is_outermost:
            state["_is_built"] = True

    # Keras reads the signature without following ``wraps``.
    vars(construct_and_close)["__signature__"] = inspect.signature(construct)
    return construct_and_close


class Immutable:
    """An object that keeps each constructor argument in an attribute of the same name.

    Once it is built, only weights, properties with a setter, and the attributes that a user's
    subclass adds can be assigned.
    """

    #: ``replace`` drops the other groups of such a set when it changes an argument of one group.
    alternative_arguments: ClassVar[tuple[Alternatives, ...]] = ()
    #: For attributes that are not arguments, the argument through which each is chosen.
    _set_through: ClassVar[dict[str, str]] = {}
    _made_by = _Call({})
    #: The attributes that this package's constructors have set.
    _fixed: frozenset[str] = frozenset()
    _is_built = False
    #: For an object from a file, why its constructor would refuse the stored arguments.
    _objection: str | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            cls.__init__ = _recording(cls, vars(cls)["__init__"])  # type: ignore[method-assign]

    @classmethod
    @functools.lru_cache(maxsize=256)
    def _parameters(cls) -> dict[str, inspect.Parameter]:
        """The constructor's parameters, including those that it passes on through ``*args``."""
        found: dict[str, inspect.Parameter] = {}
        for base in cls.__mro__[:-1]:
            if "__init__" not in vars(base):
                continue
            own = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
            for p in own:
                if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
                    found.setdefault(p.name, p)
            if not any(p.kind == p.VAR_POSITIONAL for p in own):
                break
        return found

    @classmethod
    def _takes(cls, name: str) -> bool:
        """Whether the constructor has this parameter, or takes any keyword."""
        kinds = [p.kind for p in inspect.signature(cls.__init__).parameters.values()]
        return name in cls._parameters() or inspect.Parameter.VAR_KEYWORD in kinds

    def check_may_be_used(self) -> None:
        """Refuse a stored object whose arguments would give a wrong result."""
        if self._objection is not None:
            checks.refuse(self._objection)

    def _argument(self, name: str) -> Any:
        if not hasattr(self, name):
            raise TypeError(
                f"{type(self).__name__} cannot be saved or copied. Keep its argument {name!r} in "
                f"self.{name}."
            )
        return getattr(self, name)

    def _restate(self, arguments: dict[str, Any]) -> None:
        """Record these arguments as given. ``None``, where it is the default, means not given."""
        recorded, parameters = self._made_by.arguments, self._parameters()
        recorded.update(arguments)
        for name, value in arguments.items():
            if value is None and (name not in parameters or parameters[name].default is None):
                del recorded[name]

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to build an equal object, with all defaults filled in."""
        passed_on = [name for name in self._made_by.arguments if hasattr(self, name)]
        return {name: self._argument(name) for name in [*self._parameters(), *passed_on]}

    def deciding_state(self) -> dict[str, Any]:
        """All that decides what the object does: our arguments, and a subclass's own attributes."""
        kind = self._our_class()
        if type(self) is kind:
            return self.arguments()

        def is_derived(name: str, value: object) -> bool:
            is_cached = isinstance(getattr(kind, name, None), functools.cached_property)
            is_private = name.startswith("_") and hasattr(kind, name)
            # The subclass's constructor may have changed the numbers that ours has set.
            is_number = isinstance(value, numbers.Number | np.ndarray | tf.Tensor)
            return is_cached or is_private or (name in self._fixed and not is_number)

        arguments = {name: getattr(self, name, None) for name in kind._parameters()}  # noqa: SLF001
        return arguments | {name: x for name, x in vars(self).items() if not is_derived(name, x)}

    @classmethod
    def _our_class(cls) -> type["Immutable"]:
        """The class itself if this package defines it, and otherwise the nearest such base."""
        return next(x for x in cls.__mro__ if is_known(x) and issubclass(x, Immutable))

    def _kept_arguments(self) -> dict[str, Any]:
        """The arguments that ``replace`` starts from: those that were given."""
        if "_made_by" not in vars(self):  # Such as a dataclass, whose constructor is added later.
            return self.arguments()
        given = self._made_by.arguments
        return {name: getattr(self, name, None) if x is ... else x for name, x in given.items()}

    def _displaced_by(self, changes: dict[str, Any]) -> set[str]:
        """The arguments that say in another way what ``changes`` says."""
        changed = {
            name
            for name, value in changes.items()
            if value is not None and not _is_same(value, getattr(self, name, None))
        }
        displaced: set[str] = set()
        for groups in self.alternative_arguments:
            if any(changed.intersection(group) for group in groups):
                displaced.update(*(group for group in groups if changed.isdisjoint(group)))
        return displaced

    def replace(self: T, **changes: Any) -> T:
        """A new object with these arguments changed, and all others kept.

        An argument that was left at its default follows the changes, as it would in a new call of
        the constructor. Parts that were given as arguments are shared, and so are their weights.
        """
        parameters = self._parameters()
        for name in changes:
            if not self._takes(name):
                raise checks.unknown_keyword(type(self).__name__, name, list(parameters))
        kept = self._kept_arguments()
        for name in self._displaced_by(changes) & kept.keys():
            kept[name] = None
            if name in parameters and parameters[name].default is not inspect.Parameter.empty:
                del kept[name]
        new = type(self)(**kept | changes)
        for name, value in self._made_by.assigned.items():
            setattr(new, name, value)
        return new

    def _is_own(self, name: str) -> bool:
        """Whether this is an attribute that a user's subclass adds."""
        ours = self._our_class()
        if type(self) is ours or isinstance(getattr(ours, name, None), property):
            return False
        return name not in self._fixed and name not in ours._parameters()  # noqa: SLF001

    def _is_assignable(self, name: str) -> bool:
        if isinstance(attribute := getattr(type(self), name, None), property):
            return attribute.fset is not None
        return self._is_own(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_built and not name.startswith("_") and not self._is_assignable(name):
            if value is getattr(self, name, _UNSET):
                return
            raise self._refusal(name)
        super().__setattr__(name, value)
        if self._is_built and not name.startswith("_") and self._is_own(name):
            self._note_assignment(name, value)

    def _note_assignment(self, name: str, value: object) -> None:
        """Let ``replace`` keep what a user assigns to a subclass's own attribute."""
        if name in self._parameters():
            self._made_by.arguments[name] = value
        elif is_plain(value):
            self._made_by.assigned[name] = value
        else:
            self._made_by.assigned.pop(name, None)

    def __delattr__(self, name: str) -> None:
        if self._is_built and not name.startswith("_") and not self._is_assignable(name):
            raise self._refusal(name)
        super().__delattr__(name)

    def _refusal(self, name: str) -> AttributeError:
        kind, parameters = type(self).__name__, list(self._parameters())
        fix = f"Use replace, which takes these arguments: {', '.join(parameters)}."
        if argument := self._set_through.get(name) or checks.closest(name, parameters):
            fix = f"Use replace({argument}=...), which returns a new {kind}."
        return AttributeError(f"{kind}.{name} cannot be set, as built objects do not change. {fix}")


def _is_same(first: object, second: object) -> bool:
    return first is second or (isinstance(first, int | float) and first == second) is True
