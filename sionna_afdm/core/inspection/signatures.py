"""Which arguments a callable takes."""

import inspect
from collections.abc import Callable
from typing import Any

import keras
from sionna.phy import Block


def parameters_of(part: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The parameters of a function, or of the ``call`` of a layer or block."""
    function = part.call if isinstance(part, keras.layers.Layer | Block) else part
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return {}


def accepted(part: Callable[..., Any], **options: object) -> dict[str, Any]:
    """The ``options`` that are not ``None`` and that ``part`` has a parameter for."""
    given = {name: value for name, value in options.items() if value is not None}
    names = parameters_of(part) if given else {}
    return {name: value for name, value in given.items() if name in names}
