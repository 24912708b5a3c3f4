"""The LDPC kernels, for either backend."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm.core import require, require_numbers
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
    results = [([code.n], bits.dtype)]
    (sent,) = evaluate(ldpc.ldpc_encode, [bits, tf.constant(table)], results, **code._asdict())
    if get_backend() == "native":  # The native kernel checks its input itself.
        return sent
    is_binary = tf.reduce_all((bits == 0) | (bits == 1))
    return require(sent, is_binary, "the encoder's input must hold only zeros and ones.")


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
    shapes = [[code.k], [], [code.n]][: 2 + whole]
    options = code._asdict() | {"hard": hard, "whole": whole}
    results = [(shape, llr.dtype) for shape in shapes]
    outputs = evaluate(ldpc.ldpc_decode, [llr, tf.constant(table), num_iter], results, **options)
    if get_backend() == "native":
        return outputs
    # The check is on the outputs, because NaN in the input is lost when the LLRs become integers.
    return tuple(require_numbers(x, "the decoder's LLRs", source=llr) for x in outputs)
