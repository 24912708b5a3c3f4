"""Passes keywords on to the class that declares them.

Each option of a link is a parameter of one constructor: that of ``Scheme`` if both ends must agree
on it, and otherwise that of ``Transmitter`` or of ``Receiver``.
"""

import inspect
import types
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, TypeVar

from sionna_afdm.core.layer import HasPrecision
from sionna_afdm.link.scheme import STAGES

T = TypeVar("T", bound=type)
Options = dict[str, Any]


def _parameters(kind: type) -> list[inspect.Parameter]:
    return list(inspect.signature(vars(kind)["__init__"]).parameters.values())


def takes_options_of(*owners: type, without: Collection[str] = ()) -> Callable[[T], T]:
    """Add the optional parameters of ``owners`` to the signature of a class with ``**options``."""

    def extend(kind: T) -> T:
        *own, rest = _parameters(kind)
        taken = {p.name for p in own} | set(without)
        optional = (p for owner in owners for p in _parameters(owner) if p.default is not p.empty)
        added = {p.name: p.replace(kind=p.KEYWORD_ONLY) for p in optional if p.name not in taken}
        signature = inspect.Signature([*own, *added.values(), rest])
        vars(kind)["__init__"].__signature__ = signature
        return kind

    return extend


def take(options: Options, owner: type) -> Options:
    """Remove the keywords that ``owner`` has parameters for from ``options``, and return them."""
    names = [p.name for p in _parameters(owner) if p.name in options]
    return {name: options.pop(name) for name in names}


class HasOptions(HasPrecision):
    """Shows its arguments as attributes that Keras does not see.

    Keras names the weights in a file after the attributes that lead to them. A second attribute
    for the same layer could change those names.
    """

    _options: Mapping[str, Any]
    _set_through: ClassVar = dict.fromkeys(STAGES, "stages") | {
        "estimator": "csi",
        "channel": "model",
    }

    def _split_keras(self, options: Options) -> Options:
        """Remove and return Keras's own keywords, and any that are unknown."""
        parameters = self._our_class()._parameters()  # noqa: SLF001
        return {name: options.pop(name) for name in list(options) if name not in parameters}

    def _close(self, options: Mapping[str, Any]) -> None:
        """End the construction. A subclass's constructor cannot change the parts either."""
        self._options, self._is_built = types.MappingProxyType(dict(options)), True

    def __getattr__(self, name: str) -> Any:
        options = vars(self).get("_options", {})
        if name not in options:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return options[name]
