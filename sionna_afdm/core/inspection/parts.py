"""Questions that the adapters ask of any part."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import keras
import tensorflow as tf
from sionna.phy import Block
from sionna.phy.mapping import Constellation

from sionna_afdm.core.compat.packages import is_known
from sionna_afdm.core.contracts import checked_output
from sionna_afdm.core.inspection.graphs import guarded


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


def users_objects(parts: Iterable[Any]) -> list[Any]:
    """The parts that neither this package nor Sionna defines.

    Their variables count as weights. The variables in Sionna's models, for example, are not
    weights: they hold a topology.
    """
    return [part for part in parts if not is_known(part)]


def constellation_of(part: object) -> Constellation | None:
    """The constellation that a part assumes, if it states one."""
    found = getattr(part, "constellation", None)
    return found if isinstance(found, Constellation) else None


def as_stage(
    stage: Callable[..., Any], dtype: tf.DType | None = None, size: int | None = None
) -> Callable[[tf.Tensor], tf.Tensor]:
    """Wrap a stage that may change only the last axis, so that its output is checked.

    The output must have the type ``dtype``, which by default is that of the input. Its last axis
    must have the length ``size``, if that is given.
    """
    call = guarded(stage)
    contract = "a stage asks for the shapes of the layer that it replaces"
    return lambda x: checked_output(
        call(x), stage, contract, [*x.shape[:-1], size], dtype or x.dtype
    )
