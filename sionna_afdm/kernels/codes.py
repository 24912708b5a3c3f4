"""The LDPC kernels, for either backend."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.core.runtime import require, require_numbers
from sionna_afdm.kernels.backend import get_backend
from sionna_afdm.kernels.dispatch import evaluate
from sionna_afdm.kernels.portable import ldpc, ldpc_units

#: The decoder clips its input LLRs and its messages to this magnitude.
LDPC_LLR_MAX = ldpc_units.LARGEST_MESSAGE / ldpc_units.UNITS_PER_LLR


class LiftedCode(NamedTuple):
    """The sizes of a 5G LDPC code. ``csrc/fec/lifted.h`` explains each field."""

    k: int
    n: int
    z: int
    info_columns: int
    columns: int
    symbol_bits: int


def ldpc_encode(bits: tf.Tensor, code: LiftedCode, table: np.ndarray) -> tf.Tensor:
    """The sent bits ``[B, n]`` of ``bits [B, k]``. See ``portable/ldpc.py`` for the table."""
    if get_backend() != "native":
        is_binary = tf.reduce_all((bits == 0) | (bits == 1))
        bits = require(bits, is_binary, "the encoder's input must hold only zeros and ones.")
    results = [([code.n], bits.dtype)]
    return evaluate(ldpc.ldpc_encode, [bits, tf.constant(table)], results, **code._asdict())[0]


def ldpc_decode(
    llr: tf.Tensor,
    code: LiftedCode,
    table: np.ndarray,
    num_iter: tf.Tensor,
    hard: bool,
    whole: bool,
) -> tuple[tf.Tensor, ...]:
    """Decode the LLRs ``[B, n]`` in at most ``num_iter`` iterations, which is int32 ``[1]``.

    The results are the information bits ``[B, k]``, a 1 for each word that is a valid codeword, and
    with ``whole`` also the sent bits ``[B, n]``. Unless ``hard`` is set, the bits come as LLRs.
    """
    if get_backend() != "native":
        llr = require_numbers(llr, "the decoder's LLRs")
    shapes = [[code.k], [], [code.n]][: 2 + whole]
    options = code._asdict() | {"hard": hard, "whole": whole}
    results = [(shape, llr.dtype) for shape in shapes]
    return evaluate(ldpc.ldpc_decode, [llr, tf.constant(table), num_iter], results, **options)
