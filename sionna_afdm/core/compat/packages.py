"""Finds the package that a value comes from. Only code that inspects users' objects needs this."""

import sys
import types
from typing import Any

#: Objects from these packages follow this package's contracts, or an adapter can call them.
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
    """Whether an object or a function comes from outside the packages in ``LIBRARIES``."""
    return package_of(value) not in LIBRARIES
