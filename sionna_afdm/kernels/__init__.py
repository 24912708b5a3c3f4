"""The arithmetic, on tensors with one batch axis. It knows nothing of Keras or Sionna."""

from sionna_afdm.core.tensors import reshape, small_constant
from sionna_afdm.kernels.backend import get_backend, set_backend, use_backend
from sionna_afdm.kernels.dense import channel_matrix, normal_equations, transform_rows
from sionna_afdm.kernels.interface import (
    Band,
    Basis,
    add_noise,
    banded_mmse,
    convolve,
    demap,
    invert_loaded,
    map_bits,
    moments,
    mrc_td,
    path_taps,
    symbol_energy,
    transform,
    unpack_bits,
)
from sionna_afdm.kernels.origins import rebatch
from sionna_afdm.kernels.portable.numbers import (
    abs2,
    as_complex,
    constant,
    least_loading,
    phasor,
    scale,
    tiny,
)

__all__ = [
    "Band",
    "Basis",
    "abs2",
    "add_noise",
    "as_complex",
    "banded_mmse",
    "channel_matrix",
    "constant",
    "convolve",
    "demap",
    "get_backend",
    "invert_loaded",
    "least_loading",
    "map_bits",
    "moments",
    "mrc_td",
    "normal_equations",
    "path_taps",
    "phasor",
    "rebatch",
    "reshape",
    "scale",
    "set_backend",
    "small_constant",
    "symbol_energy",
    "tiny",
    "transform",
    "transform_rows",
    "unpack_bits",
    "use_backend",
]
