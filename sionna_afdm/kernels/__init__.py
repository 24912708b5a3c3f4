"""The arithmetic of the library, on tensors with one batch axis. It does not use layers.

In the shapes, B is the batch size, N the number of symbols per frame, T the number of samples per
frame, and Q the longest delay in samples. rx and tx count the receive and transmit antennas.

In the equations, A is the waveform's unitary transform from samples to symbols, H the channel
matrix in the time domain, ``no`` the noise variance, and ``Ψ = Hᴴ H + no I``.
"""

from sionna_afdm.core import reshape, small_constant
from sionna_afdm.kernels.backend import compile_kernels, get_backend, set_backend, use_backend
from sionna_afdm.kernels.blocks import take_blocks, taps_of_blocks
from sionna_afdm.kernels.channels import add_noise, correlate, expand_taps, path_taps, propagate
from sionna_afdm.kernels.codes import LDPC_LLR_MAX, LiftedCode, ldpc_decode, ldpc_encode
from sionna_afdm.kernels.covariance import (
    condition,
    condition_on_zeros,
    error_covariance,
    times_covariance,
    tree_search,
)
from sionna_afdm.kernels.dense import (
    channel_matrix,
    dense_mmse,
    effective_channel,
    linear_model,
    normal_equations,
    overlap_add,
    transform_rows,
)
from sionna_afdm.kernels.equalizers import (
    banded_mmse,
    log_determinant,
    mrc_error,
    mrc_td,
    symbol_energy,
    symbol_errors,
)
from sionna_afdm.kernels.estimation import sparse_bayes
from sionna_afdm.kernels.forms import Band, Basis
from sionna_afdm.kernels.iterative import MOST_STEPS, Unknowns, iterative_mmse
from sionna_afdm.kernels.iterative_gradient import with_iterative_gradients
from sionna_afdm.kernels.portable.channel import threefry
from sionna_afdm.kernels.portable.numbers import (
    abs2,
    as_complex,
    as_divisor,
    constant,
    constant_product,
    decide,
    largest,
    least_loading,
    logsumexp,
    phasor,
    real_product,
    scale,
    softmax,
    tiny,
)
from sionna_afdm.kernels.precision import factorable_noise, resolved_noise, with_enough_precision
from sionna_afdm.kernels.sparse_graph import (
    Graph,
    dense_graph,
    has_sparse_form,
    pass_messages,
    sparse_graph,
)
from sionna_afdm.kernels.subcarrier_errors import with_subcarrier_errors
from sionna_afdm.kernels.symbols import (
    demap,
    index_demap,
    index_map,
    index_moments,
    map_bits,
    moments,
    unpack_bits,
)
from sionna_afdm.kernels.system import fixed_system
from sionna_afdm.kernels.taps import Taps
from sionna_afdm.kernels.transforms import transform
