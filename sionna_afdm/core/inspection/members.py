"""Searches the user's parts for their random generators and their Python state."""

import collections
import functools
import hashlib
import inspect
import random
import types
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from sionna_afdm.core.compat.keras_state import BOOKKEEPING
from sionna_afdm.core.compat.packages import KNOWN, LIBRARIES, is_users, package_of

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, tf.random.Generator)
PLAIN = (bool, int, float, complex, str, bytes, np.generic)
_STATE = (*PLAIN, np.ndarray)
_DEEPEST = 16
_MOST_ITEMS = 1000


def code_objects(code: types.CodeType) -> Iterator[types.CodeType]:
    """``code``, and the code of all functions that are defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from code_objects(constant)


def _names(function: types.FunctionType) -> list[str]:
    return sorted({name for code in code_objects(function.__code__) for name in code.co_names})


@functools.cache
def _internal_names(base: type) -> frozenset[str]:
    """The names of the attributes that a library's base class uses internally."""
    members = (inspect.unwrap(x) for x in vars(base).values() if inspect.isfunction(x))
    names = {name for member in members if inspect.isfunction(member) for name in _names(member)}
    is_keras = package_of(base) in ("keras", "tensorflow")
    return frozenset(name for name in names if is_keras or name.startswith("_"))


def _function_members(function: types.FunctionType) -> dict[str, Any]:
    """What a function reads: its defaults, closure and globals."""
    members: dict[str, Any] = {"defaults": [function.__defaults__, function.__kwdefaults__]}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():  # The cell is not empty.
            members[name] = cell.cell_contents
    for name in _names(function):
        value = function.__globals__.get(name)
        is_definition = isinstance(value, types.FunctionType | type)
        if value is not None and (not is_definition or package_of(value) == package_of(function)):
            members[name] = value
    return members


def _members(value: Any) -> dict[Any, Any]:
    if isinstance(value, dict):
        return dict(value) if len(value) <= _MOST_ITEMS else {"length": len(value)}
    if isinstance(value, list | tuple | collections.deque):
        step = 1 + len(value) // _MOST_ITEMS
        return {"length": len(value)} | dict(enumerate(list(value)[::step]))
    if isinstance(value, functools.partial):
        return {"func": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return {"self": value.__self__, "func": getattr(value, "__func__", None)}
    if isinstance(value, types.ModuleType):
        return {}
    package = package_of(value)
    if isinstance(value, types.FunctionType):
        return {} if package in LIBRARIES else _function_members(value)
    if isinstance(value, type):
        own = (base for base in value.__mro__[::-1] if package_of(base) not in LIBRARIES)
        found = {name: x for base in own for name, x in vars(base).items()}
        return {n: x for n, x in found.items() if inspect.isfunction(x) or not n.startswith("_")}
    if hasattr(value, "python_function"):  # A tf.function.
        return {"func": value.python_function}
    attributes = getattr(value, "__dict__", {})
    if package in KNOWN or isinstance(value, keras.layers.Layer):
        attributes = {n: x for n, x in attributes.items() if not n.startswith(BOOKKEEPING)}
    elif package in LIBRARIES and not isinstance(value, types.SimpleNamespace):
        return {}
    bases = [base for base in type(value).__mro__ if package_of(base) in LIBRARIES]
    if package in LIBRARIES:
        bases = [base for base in bases if package_of(base) in ("keras", "tensorflow")]
    internal = frozenset().union(*map(_internal_names, bases))
    kept = {name: x for name, x in attributes.items() if name not in internal}
    return kept | {"class": type(value)}


def _walk(root: object) -> Iterator[tuple[str, Any, bool]]:
    """Each value that ``root`` holds, with its path, and whether the user's code holds it."""
    seen: dict[int, Any] = {}  # Keeps the values alive, so that no id is used twice.
    queue = collections.deque([("", root, False, 0)])
    while queue:
        path, value, held, depth = queue.popleft()
        if value is None or id(value) in seen:
            continue
        yield path, value, held
        if isinstance(value, (*_STATE, tf.Tensor)):
            continue
        seen[id(value)] = value
        if depth == _DEEPEST or isinstance(value, GENERATORS):
            continue
        is_container = isinstance(value, dict | list | tuple | collections.deque)
        if isinstance(value, functools.partial | types.SimpleNamespace):
            held = True
        elif not is_container:
            held = is_users(value)
        for name, member in _members(value).items():
            queue.append((f"{path}.{name}".lstrip("."), member, held, depth + 1))


def constructor_names(cls: type) -> list[str]:
    """The named parameters of a class."""
    parameters = inspect.signature(cls).parameters.values()
    return [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def plain_attributes(part: object) -> dict[str, Any]:
    """The numbers, strings and arrays that the user's code keeps on an object."""
    return {name: x for name, x in _members(part).items() if isinstance(x, _STATE)}


def holds_users_code(root: object) -> bool:
    """Whether ``root`` holds, at any depth, an object or a function that the user defined."""
    return any(is_users(value) for _, value, _ in _walk(root))


def generators_in(root: object) -> list[Any]:
    """The random generators that the user's parts hold."""
    found = (x for _, x, held in _walk(root) if held and isinstance(x, GENERATORS))
    return [x for x in found if not isinstance(x, random.SystemRandom)]


def _digest(value: object) -> bytes:
    data = value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
    return hashlib.sha256(data).digest()


def python_state(root: object) -> dict[str, bytes]:
    """A hash of each number, string and array that the user's parts hold, keyed by its path."""
    return {path: _digest(x) for path, x, held in _walk(root) if held and isinstance(x, _STATE)}


def layers_of(root: object) -> list[keras.layers.Layer]:
    """The Keras layers that ``root`` is or holds."""
    return [value for _, value, _ in _walk(root) if isinstance(value, keras.layers.Layer)]


def generators_of(root: object) -> list[Any]:
    """The random generators, apart from Sionna's, that the user's code may draw from."""
    return [np.random, random, *generators_in(root)]
