"""Calls a part by its contract, whether it is ours, Sionna's or the user's."""

import contextvars
import functools
import inspect
import pickle
import random
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import Block, Object

from sionna_afdm.core import checks
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.randomness import global_generators, state_of
from sionna_afdm.inspection import members

_EAGER = "Use graph_mode=None, or write the part with TensorFlow and config.tf_rng."
#: Set while an outer part is watched, which covers all parts inside it.
_watching = contextvars.ContextVar("watching", default=False)


class GraphError(ValueError):
    """A part would not run, or would not run right, in a graph."""

    # AutoGraph keeps the type of an error only if it has this constructor.
    __init__ = Exception.__init__


class FrozenStateWarning(checks.SimulationWarning):
    """A part changes its Python state, which a graph does only once."""


def name_of(part: Any) -> str:
    """What to call a part in a message."""
    owner = getattr(part, "__self__", part)
    return getattr(owner, "__name__", type(owner).__name__)


def parameters_of(part: Any) -> dict[str, inspect.Parameter]:
    """The parameters of a function, or of the ``call`` of a layer or block."""
    function = part.call if isinstance(part, keras.layers.Layer | Block) else part
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return {}


def accepted(part: Any, **options: Any) -> dict[str, Any]:
    """Those of ``options`` that are not ``None`` and that the part takes."""
    given = {name: value for name, value in options.items() if value is not None}
    names = parameters_of(part) if given else {}
    return {name: value for name, value in given.items() if name in names}


def check_callable(name: str, part: Any, example: str) -> Any:
    """``part``, unless it is a class or cannot be called."""
    if not callable(part) or isinstance(part, type):
        raise TypeError(f"{name} must be a layer or a function, such as {example}.")
    return part


def checked_output(
    value: Any, part: Any, contract: str, shape: Sequence[int | None], dtype: tf.DType
) -> tf.Tensor:
    """What ``part`` returned, as a tensor of this shape and type.

    Its precision may differ. A complex value is never taken for a real one, nor the reverse.
    """
    is_tensor_of_type = isinstance(value, tf.Tensor) and value.dtype == dtype
    if is_tensor_of_type and value.shape.is_subtype_of(tf.TensorShape(shape)):
        return value
    found = f"a value of type {type(value).__name__}"
    if tf.is_tensor(value) or isinstance(value, np.ndarray):
        given = tf.as_dtype(value.dtype)
        found = f"{given.name} of shape {list(value.shape)}"
        fits = tf.TensorShape(value.shape).is_compatible_with(shape)
        if fits and given.is_complex == dtype.is_complex:
            return tf.ensure_shape(as_tensor(value, dtype), shape)
    kind = "complex" if dtype.is_complex else "real"
    error = ValueError if "shape" in found else TypeError
    raise error(
        f"{name_of(part)} returned {found}, where {kind} values of shape {list(shape)} belong. "
        f"The contract of {contract}."
    )


def _constants(graph: tf.Graph) -> list[Any]:
    definition = graph.as_graph_def()
    nodes = [*definition.node, *(n for f in definition.library.function for n in f.node_def)]
    values = [node.attr["value"].tensor for node in nodes if node.op == "Const"]
    found = [value.SerializeToString() for value in values if value.dtype != tf.string]
    captured = (x for x in graph.external_captures if x.dtype.is_numeric and hasattr(x, "numpy"))
    return sorted(found) + [x.numpy().tobytes() for x in captured]


def _calls_random(run: Callable[[], Any]) -> bool:
    """Whether ``run`` draws from the module ``random``. Other threads, such as Dask's, do too."""
    draws, previous = (random.random, random.getrandbits), sys.getprofile()
    seen: list[Any] = []

    def note(_: Any, event: str, callee: Any) -> None:
        if event == "c_call" and callee in draws:
            seen.append(callee)

    sys.setprofile(note)
    try:
        run()
    finally:
        sys.setprofile(previous)
    return bool(seen)


def _check_not_frozen(part: Any, run: Callable[[], Any]) -> None:
    """Trace twice more, into graphs that are dropped. A right graph is the same each time."""

    def trace() -> list[Any]:
        def body() -> None:
            run()

        return _constants(tf.function(body, autograph=False).get_concrete_function().graph)

    def generator_states() -> bytes:
        return pickle.dumps([state_of(generator) for generator in generators])

    own = [x for x in members.generators_in(part) if not isinstance(x, tf.random.Generator)]
    generators = [x for x in global_generators() + own if x is not random]
    shared_state = random.getstate()
    first, states, settings = trace(), generator_states(), members.settings_in(part)
    is_frozen = trace() != first or generator_states() != states
    if is_frozen or (random.getstate() != shared_state and _calls_random(trace)):
        raise GraphError(
            f"{name_of(part)} draws random numbers or reads data outside TensorFlow. A graph "
            f"would freeze them, and repeat one batch for ever. {_EAGER}"
        )
    later = members.settings_in(part)
    if changed := [path for path in settings if later.get(path) != settings[path]]:
        warnings.warn(
            f"{name_of(part)} changes {changed[0]} in each call, which a graph does only once. "
            "If the results depend on it, use graph_mode=None.",
            FrozenStateWarning,
            stacklevel=3,
        )


def call_part(part: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """``part(*args, **kwargs)``. In a graph, a part of the user's is checked not to be frozen."""
    run = functools.partial(part, *args, **kwargs)
    if tf.executing_eagerly():
        return run()
    owner = getattr(part, "__self__", part)
    # Keras turns AutoGraph off, and Sionna's code relies on it.
    if isinstance(owner, Object) and not isinstance(owner, keras.layers.Layer):
        run = functools.partial(_with_autograph, part, args, kwargs)
    return watched(part, run) if members.is_foreign(owner) else run()


def _with_autograph(part: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    @tf.function
    def converted() -> Any:
        return part(*args, **kwargs)

    return converted.get_concrete_function()()


def watched(part: Any, run: Callable[[], Any]) -> Any:
    """``run()``, which calls ``part`` in a graph, with an error if that would freeze the part."""
    if _watching.get():
        return run()
    token = _watching.set(True)
    try:
        try:
            result = run()
        except (TypeError, ValueError, NotImplementedError, AttributeError) as error:
            if "symbolic" not in str(error).lower():
                raise
            raise GraphError(
                f"{name_of(part)} needs the values of its inputs, as NumPy code does, so it "
                f"cannot run in a graph. {_EAGER}"
            ) from error
        _check_not_frozen(part, run)
    finally:
        _watching.reset(token)
    return result
