"""The base of the waveforms that are an FFT between two chirps."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Description, as_tensor
from sionna_afdm.core.tensors import as_complex_tensor
from sionna_afdm.frame.waveforms.base import Waveform


def phasors(turns: np.ndarray | tf.Tensor) -> Any:
    """``exp(j 2π turns)`` in double precision, as a chirp runs through thousands of turns."""
    if isinstance(turns, np.ndarray):
        return np.exp(2j * np.pi * (turns % 1))
    return kernels.phasor(turns)


class ChirpedWaveform(Description, Waveform):
    """``A = diag(post) (F ⊗ I_stride) diag(pre)``, with F the DFT."""

    is_unitary = True

    @property
    def _stride(self) -> int:
        return 1

    def _turns(self, n: np.ndarray) -> tuple[Any, Any]:
        """The phases, in turns, that A applies before and after its Fourier transform."""
        return 0 * n, 0 * n

    @functools.cached_property
    def _eager_forms(self) -> dict[tf.DType, kernels.Basis]:
        """A cache of chirp forms. It holds only forms without weights, which never change."""
        return {}

    def chirp_form(self, dtype: tf.DType) -> kernels.Basis:
        """The chirps, as tensors of this type."""
        known = self._eager_forms if tf.executing_eagerly() else {}
        if dtype in known:
            return known[dtype]
        turns = self._turns(np.arange(self.num_subcarriers, dtype=float))
        pre, post = (as_tensor(phasors(x), dtype) for x in turns)
        form = kernels.Basis(pre, post, self._stride)
        if all(isinstance(x, np.ndarray) for x in turns):
            known[dtype] = form
        return form

    def modulate(self, x: tf.Tensor) -> tf.Tensor:
        """``Aᴴ x``, for ``x [B, N]``."""
        x = as_complex_tensor(x)
        return kernels.transform(x, self.chirp_form(x.dtype), inverse=True)

    def demodulate(self, s: tf.Tensor) -> tf.Tensor:
        """``A s``, for ``s [B, N]``."""
        s = as_complex_tensor(s)
        return kernels.transform(s, self.chirp_form(s.dtype))
