"""Which package a value comes from. Only the tools that look into other people's objects ask."""

import sys
import types
from typing import Any

#: Their objects keep our contracts, or an adapter knows how to call them.
KNOWN = ("sionna", "sionna_afdm")
LIBRARIES = {*KNOWN, "tensorflow", "keras", "numpy", "scipy", "distributed"}
LIBRARIES |= set(sys.stdlib_module_names)


def package_of(value: Any) -> str:
    """The top-level package that defines a function, a class, or the class of an object."""
    is_definition = isinstance(value, types.FunctionType | type)
    return ((value if is_definition else type(value)).__module__ or "").partition(".")[0]


def is_known(value: Any) -> bool:
    """Whether this package or Sionna defines an object or a function."""
    return package_of(value) in KNOWN


def is_users(value: Any) -> bool:
    """Whether an object or a function comes from outside the libraries that we build on."""
    return package_of(value) not in LIBRARIES
