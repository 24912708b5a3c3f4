"""The pieces of C++ that are compiled separately, and which of them a call needs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import tensorflow as tf

#: The handlers in the file ``handlers.h`` of each folder of ``csrc``.
_HANDLERS = {
    "modulation": "transform unpack_bits map_bits demap moments index_map index_demap "
    "index_moments",
    "channel": "path_taps expand_taps propagate add_noise",
    "fec": "ldpc_encode ldpc_decode",
    "estimation": "sparse_bayes",
    "equalization": "banded_mmse dissected_mmse antenna_mmse symbol_errors antenna_errors "
    "log_determinant antenna_mrc mrc_td mrc_error known_zeros antenna_zeros covariance_rows "
    "tree_search pass_messages",
    "long_frames": "long_transform long_propagate correlate iterative_mmse",
    "gradients": "backpropagate banded_solve error_gradient iterative_solve zeros_gradient "
    "bayes_gradient demap_gradient moments_gradient",
}
FOLDERS = {name: folder for folder, names in _HANDLERS.items() for name in names.split()}
#: The handlers that factor a band. They also need the Cholesky steps for its width.
_FACTORING = {
    *("banded_mmse", "dissected_mmse", "antenna_mmse", "symbol_errors", "antenna_errors"),
    *("log_determinant", "known_zeros", "antenna_zeros", "covariance_rows"),
    *("banded_solve", "error_gradient", "zeros_gradient"),
}
#: As in ``csrc/equalization/narrow_steps.h``.
_WIDEST_NARROW_BAND = 20
_REAL_TYPES = {tf.float32: "float", tf.float64: "double"}


class Unit(NamedTuple):
    """One shared library: a source file, compiled with some macros."""

    name: str
    source: str
    macros: tuple[str, ...]

    @property
    def is_kernel(self) -> bool:
        """Whether XLA calls it. The other units hold steps that the kernels call."""
        return self.source == "kernel.cc"


def kernel(handler: str, dtype: tf.DType) -> Unit:
    """The unit of a handler, in the precision of ``dtype``."""
    real = _REAL_TYPES[dtype.real_dtype]
    header = f'"{FOLDERS[handler]}/handlers.h"'
    macros = (f"AFDM_HANDLERS={header}", f"AFDM_KERNEL={handler}", f"AFDM_REAL={real}")
    return Unit(f"{handler}_{real}", "kernel.cc", macros)


def _steps(width: int) -> Unit:
    return Unit(f"steps_{width}", "steps.cc", (f"AFDM_WIDTH={width}",))


def _band_widths(handler: str, num_taps: int, options: Mapping[str, int]) -> list[int]:
    """The numbers of diagonals below the main one, in the bands that a handler factors."""
    coupled_samples = min(2 * num_taps - 1, options["n"]) if options["cyclic"] else num_taps
    whole = coupled_samples * options.get("tx", 1) - 1
    segments = num_taps - 1
    return [whole, segments] if handler == "dissected_mmse" else [whole]


def of_call(
    handler: str, operands: Sequence[tf.Tensor], dtype: tf.DType, options: Mapping[str, int]
) -> list[Unit]:
    """The units that a call needs, with the kernel last. ``dtype`` is that of its first result."""
    widths = []
    if handler in _FACTORING and dtype.real_dtype == tf.float32:
        wrap = operands[3]  # It has one entry per tap.
        widths = _band_widths(handler, wrap.shape[0], options)
    narrow = [_steps(width) for width in widths if 0 < width <= _WIDEST_NARROW_BAND]
    return [*narrow, kernel(handler, dtype)]


def everything() -> list[Unit]:
    """All units that any call may need."""
    steps = [_steps(width + 1) for width in range(_WIDEST_NARROW_BAND)]
    return [*steps, *(kernel(handler, dtype) for handler in FOLDERS for dtype in _REAL_TYPES)]
