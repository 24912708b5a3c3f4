"""The choice between the native and the portable kernels."""

import contextlib
import functools
import os
import warnings
from collections.abc import Iterator

import tensorflow as tf

from sionna_afdm.core import checks
from sionna_afdm.kernels.native import loader

_NAMES = ("auto", "native", "portable")
_chosen: str | None = None


def _checked(name: str, source: str) -> str:
    name = checks.choice(source, name, _NAMES)
    if name == "native" and (reason := loader.obstacle()):
        raise RuntimeError(
            f"the native kernels cannot run: {reason}. Or use the 'portable' backend."
        )
    return name


@functools.cache
def _automatic() -> str:
    if tf.config.get_visible_devices("GPU"):
        return "portable"
    if reason := loader.obstacle():
        warnings.warn(
            f"sionna_afdm runs its slower portable kernels, as the native ones cannot run: "
            f"{reason}. set_backend('portable') silences this warning.",
            RuntimeWarning,
            stacklevel=2,
        )
        return "portable"
    return "native"


def chosen_backend() -> str:
    """The backend that the user asked for, which may be ``"auto"``."""
    return _chosen or os.environ.get("SIONNA_AFDM_BACKEND", "auto")


def get_backend() -> str:
    """Return the kind of kernels that run now: ``"native"`` or ``"portable"``."""
    name = _chosen or _checked(os.environ.get("SIONNA_AFDM_BACKEND", "auto"), "SIONNA_AFDM_BACKEND")
    return _automatic() if name == "auto" else name


def compile_kernels() -> None:
    """Compile all native kernels into the cache now. That takes a few minutes on two cores.

    Usually this is not needed, as each kernel is compiled when a link first uses it. Call it to
    prepare a container image, or the shared cache of cluster nodes that have no compiler.
    """
    _checked("native", "the backend")
    loader.load_everything()


def set_backend(name: str) -> None:
    """Force the ``"native"`` or the ``"portable"`` kernels, or return to ``"auto"``.

    ``"auto"`` is native, unless there is a GPU or the kernels cannot be built. ``"native"`` raises
    a ``RuntimeError`` instead of falling back. A ``tf.function`` keeps the kernels that it was
    traced with. The environment variable ``SIONNA_AFDM_BACKEND`` sets the initial choice.
    """
    global _chosen
    _chosen = _checked(name, "the backend")


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """``set_backend`` for the length of a ``with`` block.

    >>> with afdm.use_backend("portable"):
    ...     afdm.get_backend()
    'portable'
    """
    global _chosen
    previous = _chosen
    set_backend(name)
    try:
        yield
    finally:
        _chosen = previous
