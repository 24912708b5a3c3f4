"""Makes kernels ready to run: compiles them if necessary, and registers them with XLA."""

import ctypes
import functools
import threading
from collections.abc import Iterable

import numpy as np
import tensorflow as tf

from sionna_afdm.core.compat import tracing, xla
from sionna_afdm.kernels.native import build, units
from sionna_afdm.kernels.native.units import Unit

_LOCK = threading.RLock()
_loaded: set[Unit] = set()
#: The units that the graphs now being traced will need, in the order of their first use.
_wanted: dict[Unit, None] = {}
_folder = functools.cache(build.library_folder)


def _load(needed: Iterable[Unit]) -> None:
    with _LOCK:
        missing = [unit for unit in needed if unit not in _loaded]
        for unit, path in build.build(missing, _folder()).items():
            if unit.is_kernel:
                xla.register(path, unit.name)
            else:  # The kernels look these steps up among the global symbols.
                ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL)
            _loaded.add(unit)


def _load_wanted() -> None:
    with _LOCK:
        # A receiver's kernels are used last, and take the longest to compile. So they start first.
        needed = list(reversed(_wanted))
        _wanted.clear()
        try:
            _load(needed)
        except RuntimeError as error:
            raise RuntimeError(
                f"a native kernel could not be made ready: {error}. "
                "Or use the 'portable' backend, which needs no compiler."
            ) from error


def require(needed: Iterable[Unit]) -> None:
    """Make these units ready before the operation that is being called can run.

    While a graph is traced, the units are only noted. They are compiled side by side when the
    trace ends.
    """
    if missing := [unit for unit in needed if unit not in _loaded]:
        with _LOCK:
            _wanted.update(dict.fromkeys(missing))
        tracing.before_running(_load_wanted)


def load_everything() -> None:
    """Make all units ready."""
    _load(reversed(units.everything()))


def _check_known_answer() -> None:
    """Run the smallest kernel, which nearly every link needs, on enough rows for many threads."""
    unit = units.kernel("unpack_bits", tf.float32)
    _load([unit])
    words = np.arange(4096, dtype=np.int32)[:, None]
    (bits,) = xla.call(unit.name, [tf.constant(words)], [xla.Result([12], tf.float32)], length=12)
    if not np.array_equal(bits, words >> np.arange(12) & 1):
        raise RuntimeError("they gave a wrong answer to a known problem")


@functools.cache
def _attempt() -> str | None:
    try:
        xla.check_tensorflow()
        build.check_all_can_be_built(_folder())
        with tf.init_scope(), tf.device("CPU"):
            _check_known_answer()
    except Exception as error:  # Private interfaces may fail in any way.
        return str(error) or type(error).__name__
    return None


def obstacle() -> str | None:
    """The reason why the native kernels cannot run here, or ``None`` if they can."""
    with _LOCK:
        return _attempt()
