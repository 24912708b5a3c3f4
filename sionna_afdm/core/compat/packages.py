"""Finds the package that a value comes from. Only code that inspects users' objects needs this."""

import sys
import types

#: Objects from these packages follow this package's contracts, or an adapter can call them.
KNOWN = ("sionna", "sionna_afdm")
LIBRARIES = {*KNOWN, "tensorflow", "keras", "numpy", "scipy", "distributed"}
LIBRARIES |= set(sys.stdlib_module_names)


def package_of(value: object) -> str:
    """The top-level package that defines a function, a class, or the class of an object."""
    definition = value if isinstance(value, types.FunctionType | type) else type(value)
    return (definition.__module__ or "").partition(".")[0]


def is_known(value: object) -> bool:
    """Whether this package or Sionna defines an object or a function."""
    return package_of(value) in KNOWN


def is_users(value: object) -> bool:
    """Whether an object or a function comes from outside the packages in ``LIBRARIES``."""
    return package_of(value) not in LIBRARIES
