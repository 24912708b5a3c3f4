"""A waveform from its matrix."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm.core import Description, as_tensor, checks, limits, register
from sionna_afdm.core.tensors import as_complex_tensor
from sionna_afdm.frame.waveforms.base import Waveform
from sionna_afdm.frame.waveforms.transform import check_unitary


@register
class UnitaryWaveform(Description, Waveform):
    """The waveform ``s = Aᴴ x`` for a given unitary matrix A.

    Row i of A holds the complex conjugates of the samples of subcarrier i.

    >>> walsh = afdm.UnitaryWaveform(np.array([[1, 1], [1, -1]]) / np.sqrt(2))
    >>> walsh.num_subcarriers
    2
    """

    is_unitary = True  # The constructor checks it.

    def __init__(self, matrix: Any) -> None:
        shape = np.shape(matrix)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(
                f"matrix has the shape {list(shape)}. The contract of a waveform asks for a "
                "unitary matrix, which is square."
            )
        self.num_subcarriers = limits.DENSE_SIDE.check("the matrix's size", shape[0])
        self.matrix = checks.vector("matrix", np.ravel(matrix), dtype=complex).reshape(shape)
        check_unitary(self)

    def modulate(self, x: tf.Tensor) -> tf.Tensor:
        """``Aᴴ x``, for ``x [B, N]``."""
        x = as_complex_tensor(x)
        return x @ as_tensor(self.matrix.conj(), x.dtype)

    def demodulate(self, s: tf.Tensor) -> tf.Tensor:
        """``A s``, for ``s [B, N]``."""
        s = as_complex_tensor(s)
        return s @ as_tensor(self.matrix.T, s.dtype)
