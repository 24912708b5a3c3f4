"""Digests the code of a user's parts, and all the values that this code can reach."""

import collections
import dis
import functools
import hashlib
import inspect
import itertools
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import keras
import numpy as np
import sionna.phy
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm.core.compat import keras_state, sionna_blocks
from sionna_afdm.core.compat.packages import LIBRARIES, is_known, is_users, package_of
from sionna_afdm.core.immutable import Immutable
from sionna_afdm.core.inspection.members import GENERATORS, PLAIN, code_objects

Members = dict[Any, Any]
#: The members of a larger container share one digest.
_MOST_LISTED = 64
#: A small array may hold a counter beside a setting, so each of its entries counts alone.
_MOST_SINGLE = 4
_ARRAYS = (np.ndarray, tf.Tensor, tf.Variable, keras.Variable)
_LEAVES = (*PLAIN, *_ARRAYS, types.NoneType)
#: ``sweep`` sets the state of these, so the state that they have before does not matter.
_SEEDED = (*GENERATORS, type(sionna.phy.config))


def _hashed(data: bytes | str) -> str:
    data = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    return hashlib.sha256(data).hexdigest()[:16]


def _digest_of_leaf(value: Any) -> str:
    """Short numbers stay readable, for messages. Text and long numbers could be secrets."""
    if isinstance(value, _ARRAYS):
        if tf.is_symbolic_tensor(value):
            return "tensor"
        array = np.asarray(value)
        data = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        return _hashed(f"{array.dtype}{array.shape}".encode() + data)
    value = value.item() if isinstance(value, np.generic) else value
    is_short = isinstance(value, int) and abs(value) < 2**20
    is_shown = is_short or isinstance(value, float | complex | None)
    return repr(value) if is_shown else _hashed(repr(value))


def _code_text(code: types.CodeType) -> str:
    """What ``code`` does, without its place in its file, its comments and its docstring."""
    steps = []
    for step in dis.get_instructions(code):
        value = step.argval
        if isinstance(value, types.CodeType):
            value = _code_text(value)
        elif isinstance(value, frozenset):
            value = sorted(map(repr, value))
        steps.append((step.opname, value))
    return repr((code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], steps))


@functools.cache
def _installed_digest(package: str) -> str | None:
    """A digest of all source files of an installed package, or ``None`` for any other package."""
    file = Path(getattr(sys.modules.get(package), "__file__", None) or "")
    if package == "__main__" or {"site-packages", "dist-packages"}.isdisjoint(file.parts):
        return None
    sources = sorted(file.parent.rglob("*.py")) if file.stem == "__init__" else [file]
    return _hashed(b"".join(path.read_bytes() for path in sources))


def _foreign(package: str, name: str) -> Members | None:
    """What stands for a definition in a library, or ``None`` if it is among the user's files."""
    if package in LIBRARIES:
        return {"name": name}
    digest = _installed_digest(package)
    return None if digest is None else {"name": name, "package": digest}


def _of_module(module: types.ModuleType, used: set[str] | None = None) -> Members:
    """The members of a module whose names are ``used``. With ``None``, all its members."""
    if found := _foreign(module.__name__.partition(".")[0], module.__name__):
        return found
    names = [name for name in vars(module) if not name.startswith("__")]
    return {name: vars(module)[name] for name in names if used is None or name in used}


def _globals_of(function: types.FunctionType, closure: Members) -> Members:
    """The global values, the modules and the ``closure`` that a function reads."""
    found, used, passed_on = dict(closure), set[str](), set[str]()
    for code in code_objects(function.__code__):
        used.update(code.co_names)
        for step, following in itertools.pairwise(dis.get_instructions(code)):
            name = step.argval
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
                found[name] = function.__globals__[name]
            elif step.opname == "LOAD_GLOBAL" and name in ("globals", "eval"):
                found |= {x: y for x, y in function.__globals__.items() if x[0] != "_"}
            elif step.opname == "IMPORT_NAME" and name in sys.modules:
                found[name] = sys.modules[name]
            elif step.opname != "LOAD_DEREF":
                continue
            if following.opname not in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
                passed_on.add(name)
    # Of a module that is only asked for attributes, just those attributes count.
    is_asked = {name for name, x in found.items() if inspect.ismodule(x)} - passed_on
    return found | {name: _of_module(found[name], used) for name in is_asked}


def _of_function(function: types.FunctionType) -> Members:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    closure = {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
    # A decorator copies ``__module__``, so only the globals tell where the code is from.
    package = str(function.__globals__.get("__name__")).partition(".")[0]
    if found := _foreign(package, function.__code__.co_name):
        wrapped = getattr(function, "__wrapped__", None)
        if wrapped is not None and package == "sionna_afdm":
            return _of_function(wrapped)
        cases = list(getattr(function, "registry", {}).values())  # Of ``singledispatch``.
        return found | (closure if wrapped is None else {"wrapped": wrapped, "cases": cases})
    attributes = {name: x for name, x in vars(function).items() if not name.startswith("__")}
    own = {
        "<code>": _code_text(function.__code__),
        "<defaults>": (function.__defaults__, function.__kwdefaults__),
    }
    return own | _globals_of(function, closure) | attributes


def _of_class(kind: type) -> Members:
    found: Members = {}
    for base in kind.__mro__[::-1]:
        if foreign := _foreign(package_of(base), base.__qualname__):
            found["<base>"] = foreign
            continue
        for name, member in vars(base).items():
            is_bookkeeping = name == "_abc_impl" or name.startswith("__")
            if inspect.isfunction(member) or not is_bookkeeping:
                # A method that is overridden can still run, through ``super``.
                found[f"{base.__name__}.{name}" if name in found else name] = member
    return found


def _rounded(value: Any) -> Any:
    """An array that Sionna has calculated, as one number that hides the CPU's rounding."""
    if not isinstance(value, _ARRAYS) or tf.is_symbolic_tensor(value):
        return value
    array = np.ravel(value)
    if array.dtype.kind not in "fc":
        return array
    ramp = np.linspace(1, 2, array.size)
    return float(f"{np.sum(ramp * abs(array + abs(array) * (1 + 1j) / 2)):.4g}")


def _of_sionnas(block: Any) -> Members:
    try:
        found = sionna_blocks.arguments_of(block)
    except TypeError:
        found = getattr(block, "__dict__", {})
    return {name: _rounded(x) for name, x in found.items()}


def _of_object(value: Any) -> Members:
    """The state of any other object."""
    if isinstance(value, Immutable):
        state = value.deciding_state()
    elif package_of(value) == "sionna":
        return _of_sionnas(value)
    elif isinstance(value, keras.layers.Layer | sionna.phy.Object | tf.Module):
        state = vars(value)
    elif package_of(value) in ("keras", "tensorflow", "distributed"):
        return {}
    else:
        return _pickled_state(value)
    if isinstance(value, keras.layers.Layer):
        state = keras_state.without_bookkeeping(value, state) | {"<weights>": value.weights}
        if package_of(value) == "keras" or isinstance(value, keras.Sequential | keras.Function):
            state["<layers>"] = list(keras_state.layers_in(value))[1:]
            state["<operations>"] = keras_state.operations_in(value)
    return state


def _pickled_state(value: Any) -> Members:
    """What pickle would store. That covers slots, and types that are written in C."""
    try:
        reduced = value.__reduce_ex__(2)
    except Exception:  # Files, locks and the like have no state that could be compared.
        return getattr(value, "__dict__", {})
    if isinstance(reduced, str):
        return {"name": reduced}
    arguments, state, items = reduced[1], reduced[2] if len(reduced) > 2 else None, reduced[3:5]
    found = state if isinstance(state, dict) else {"<state>": state}
    return {"<arguments>": arguments, "<items>": [list(x) for x in items if x]} | found


def _members(value: Any) -> Members:
    if isinstance(value, _SEEDED):
        return {}
    if isinstance(value, Mapping | list | tuple | collections.deque | set | frozenset):
        items = sorted(value, key=repr) if isinstance(value, set | frozenset) else value
        found = dict(items) if isinstance(items, Mapping) else dict(enumerate(items))
        if isinstance(value, collections.defaultdict):
            found["<default>"] = value.default_factory
        if is_users(value):
            found |= getattr(value, "__dict__", {}) | {"<class>": type(value)}
        return {"<length>": len(value)} | found
    if isinstance(value, types.FunctionType):
        return _of_function(value)
    if isinstance(value, type):
        return _of_class(value)
    if isinstance(value, types.ModuleType):
        return _of_module(value)
    if isinstance(value, types.MethodType):
        return {"<self>": value.__self__, "<function>": value.__func__}
    if isinstance(value, property | functools.cached_property):
        return {"<function>": value.fget if isinstance(value, property) else value.func}
    for name in ("python_function", "__wrapped__"):  # As from tf.function and functools.cache.
        if package_of(value) in LIBRARIES and hasattr(value, name):
            return {"<function>": getattr(value, name)}
    return _of_object(value) | {"<class>": type(value)}


def _digests(root: object) -> Iterator[tuple[str, str]]:
    """A digest of each value that ``root`` reaches, with the path to that value."""
    seen: dict[int, tuple[str, object]] = {}  # Keeps the values alive, so that no id is used twice.
    queue = collections.deque([("", root, False)])
    while queue:
        path, value, is_shared = queue.popleft()
        if isinstance(value, np.ndarray) and value.size <= _MOST_SINGLE:
            value = value.tolist()
        if isinstance(value, _LEAVES):
            yield path, _digest_of_leaf(value)
            continue
        # Equal arguments count as equal, whether or not they are one object.
        is_argument = isinstance(value, Immutable | Constellation) and is_known(value)
        if id(value) in seen and not is_argument and not isinstance(value, tuple):
            yield path, f"as {seen[id(value)][0]}"
            continue
        seen[id(value)] = path, value
        members = _members(value)
        if is_shared or ("<length>" in members and len(members) > _MOST_LISTED):
            queue.extend((path, x, True) for pair in members.items() for x in pair)
        else:
            queue.extend((f"{path}.{name}".lstrip("."), x, False) for name, x in members.items())


def fingerprint(root: object) -> dict[str, str]:
    """For each function and each value that ``root`` reaches, a digest under its path.

    A part of this package counts with its arguments and its weights.
    """
    by_path = collections.defaultdict(list)
    for path, digest in _digests(root):
        by_path[path].append(digest)
    return {path: x[0] if len(x) == 1 else _hashed(" ".join(x)) for path, x in by_path.items()}
