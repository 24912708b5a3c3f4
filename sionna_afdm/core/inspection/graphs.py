"""Detects parts that would give wrong results in a TensorFlow graph.

A graph runs Python code only once, while it is traced. Random numbers from NumPy then become
constants, and every batch is the same. To detect this, ``guarded`` traces a part two more times,
and requires the two traces to agree.
"""

import contextvars
import functools
import pickle
import random
import sys
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf
from sionna.phy import Object

from sionna_afdm.core.compat.keras_state import preserved_losses
from sionna_afdm.core.compat.packages import is_known
from sionna_afdm.core.compat.tracing import with_autograph
from sionna_afdm.core.contracts import name_of
from sionna_afdm.core.inspection import members
from sionna_afdm.core.randomness import global_generators, state_of

_EAGER = "Use graph_mode=None (in compile, run_eagerly=True), or "
_USE_TENSORFLOW = _EAGER + "write the part with TensorFlow and config.tf_rng."
#: The check of an outer part covers all parts inside it, so they are not checked again.
_is_inside_guard = contextvars.ContextVar("is_inside_guard", default=False)


class GraphError(ValueError):
    """A part would fail, or would give wrong results, in a graph."""

    # AutoGraph keeps the type of an error only if it has this constructor.
    __init__ = Exception.__init__


def _constants(graph: tf.Graph) -> list[bytes]:
    definition = graph.as_graph_def()
    nodes = [*definition.node, *(n for f in definition.library.function for n in f.node_def)]
    values = [node.attr["value"].tensor for node in nodes if node.op == "Const"]
    found = [value.SerializeToString() for value in values if value.dtype != tf.string]
    captured = (x for x in graph.external_captures if x.dtype.is_numeric and hasattr(x, "numpy"))
    return sorted(found) + [x.numpy().tobytes() for x in captured]


def _calls_random(run: Callable[[], Any]) -> bool:
    """Whether ``run`` itself draws from the module ``random``.

    The module's state cannot show this, because other threads, such as Dask's, draw from it too.
    """
    draws = (random.random, random.getrandbits)
    previous = sys.getprofile()
    seen: list[object] = []

    def record_call(_: object, event: str, callee: object) -> None:
        if event == "c_call" and callee in draws:
            seen.append(callee)

    sys.setprofile(record_call)
    try:
        run()
    finally:
        sys.setprofile(previous)
    return bool(seen)


def _check_traces_agree(part: object, run: Callable[[], Any]) -> None:
    """Trace ``run`` twice into throwaway graphs. A correct part gives the same graph each time."""

    def trace() -> list[bytes]:
        def body() -> None:
            run()

        return _constants(tf.function(body, autograph=False).get_concrete_function().graph)

    def generator_states() -> bytes:
        return pickle.dumps([state_of(generator) for generator in generators])

    own = [x for x in members.generators_in(part) if not isinstance(x, tf.random.Generator)]
    generators = [x for x in global_generators() + own if x is not random]
    shared_state = random.getstate()
    first = trace()
    states = generator_states()
    before = members.python_state(part)
    traces_differ = trace() != first or generator_states() != states
    if traces_differ or (random.getstate() != shared_state and _calls_random(trace)):
        raise GraphError(
            f"{name_of(part)} draws random numbers or reads data outside TensorFlow. A graph "
            f"would freeze them, and repeat one batch for ever. {_USE_TENSORFLOW}"
        )
    after = members.python_state(part)
    if changed := [path for path in before if after.get(path) != before[path]]:
        raise GraphError(
            f"{name_of(part)} changes {changed[0]} in each call, which a graph does only once. "
            f"{_EAGER}keep that state in a tf.Variable. If no result depends on it, set "
            "runs_in_graph = True on the part."
        )


def _owner(part: object) -> object:
    return getattr(part, "__self__", part)


def needs_guard(part: object) -> bool:
    """Whether a callable has to be checked in a graph.

    Its attribute ``runs_in_graph`` decides. Without that attribute, only the callables of this
    package and of Sionna are taken to be correct.
    """
    stated = getattr(_owner(part), "runs_in_graph", None)
    return not (is_known(_owner(part)) if stated is None else stated)


def guarded(part: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap ``part`` so that it raises a ``GraphError`` if it would be wrong in a graph."""
    is_block = isinstance(_owner(part), Object) and not isinstance(_owner(part), keras.layers.Layer)
    call = functools.partial(with_autograph, part) if is_block else part
    return functools.partial(_call_with_guard, part, call) if needs_guard(part) else call


def _call_with_guard(
    part: object, call: Callable[..., Any], /, *args: object, **kwargs: object
) -> Any:
    run = functools.partial(call, *args, **kwargs)
    if tf.executing_eagerly():
        return run()
    if getattr(_owner(part), "runs_in_graph", None) is False:
        raise GraphError(f"{name_of(part)} states that it cannot run in a graph. {_USE_TENSORFLOW}")
    if _is_inside_guard.get():
        return run()
    token = _is_inside_guard.set(True)
    try:
        result = _run_in_graph(part, run)
        with preserved_losses(members.layers_of(part)):
            _check_traces_agree(part, run)
    finally:
        _is_inside_guard.reset(token)
    return result


def _run_in_graph(part: object, run: Callable[[], Any]) -> Any:
    try:
        return run()
    except (TypeError, ValueError, NotImplementedError, AttributeError) as error:
        if "symbolic" not in str(error).lower():
            raise
        raise GraphError(
            f"{name_of(part)} needs the values of its inputs, as NumPy code does, so it cannot "
            f"run in a graph. {_USE_TENSORFLOW}"
        ) from error


def _first_line(error: BaseException) -> str:
    """The most informative line of an error, without the text that Keras and TensorFlow add."""
    text = str(error).replace("\x1b[1m", "").replace("\x1b[0m", "")
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    frames = ("File ", "raise ", "Exception encountered")
    sentences = [line for line in lines if not any(words in line for words in frames)]
    telling = [line for line in sentences if "graph" in line.lower()] or lines
    if not telling:
        return repr(error)
    return telling[0].split(". Use graph_mode")[0][:200]


def fastest_mode(attempt: Callable[[str], object]) -> tuple[str | None, str]:
    """The first of ``"xla"`` and ``"graph"`` in which ``attempt`` succeeds, and the reason.

    The mode is ``None`` if ``attempt`` fails in both.
    """
    reason = "every part compiles"
    for mode, name in (("xla", "XLA"), ("graph", "a graph")):
        try:
            attempt(mode)
            return mode, reason
        except Exception as error:
            reason = f"{name} does not suit it: {_first_line(error)}"
    return None, reason
