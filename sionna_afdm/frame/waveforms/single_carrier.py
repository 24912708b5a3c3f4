"""The waveforms with a low peak power."""

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Description, checks, limits, register
from sionna_afdm.core.tensors import as_complex_tensor
from sionna_afdm.frame.waveforms.base import Waveform
from sionna_afdm.frame.waveforms.chirped import ChirpedWaveform
from sionna_afdm.frame.waveforms.factors import factor_pairs


@register
class SingleCarrier(ChirpedWaveform):
    """Single-carrier transmission, ``s = x``: each sample is one symbol.

    >>> afdm.SingleCarrier(2).modulate([[1, -1]]).numpy().real
    array([[ 1., -1.]])
    """

    spreads = False

    def __init__(self, num_subcarriers: int) -> None:
        self.num_subcarriers = checks.bounded(
            "num_subcarriers", num_subcarriers, limits.SUBCARRIERS
        )

    @property
    def _stride(self) -> int:
        return self.num_subcarriers


def _dft(x: tf.Tensor, size: int, inverse: bool = False) -> tf.Tensor:
    """The unitary DFT of each run of ``size`` entries."""
    ones = tf.ones([size], x.dtype)
    y = kernels.transform(kernels.reshape(x, [-1, size]), kernels.Basis(ones, ones), inverse)
    return kernels.reshape(y, [-1, x.shape[1]])


@register
class DFTsOFDM(Description, Waveform):
    """DFT-spread OFDM with localised mapping, as in the uplink of LTE and 5G.

    Each group of M consecutive symbols passes through a DFT of size M, and occupies M neighbouring
    OFDM subcarriers. One group is one user's signal. With M = N this waveform is ``SingleCarrier``,
    and with M = 1 it is ``OFDM``.

    Args:
        num_subcarriers: N, the number of subcarriers.
        spread_size: M, the size of the spreading DFT. It must divide N. The default is the smallest
            divisor that is at least √N.
    """

    is_unitary = True

    def __init__(self, num_subcarriers: int, spread_size: int | None = None) -> None:
        self.num_subcarriers = checks.bounded(
            "num_subcarriers", num_subcarriers, limits.SUBCARRIERS
        )
        if spread_size is None:
            spread_size, _ = factor_pairs(self.num_subcarriers)[0]
        self.spread_size = checks.integer("spread_size", spread_size, 1)
        if self.num_subcarriers % self.spread_size:
            raise checks.ArgumentError(
                f"spread_size is {spread_size}. Use a divisor of {num_subcarriers}.", "spread_size"
            )

    def modulate(self, x: tf.Tensor) -> tf.Tensor:
        """``Aᴴ x``, for ``x [B, N]``."""
        subcarriers = _dft(as_complex_tensor(x), self.spread_size)
        return _dft(subcarriers, self.num_subcarriers, inverse=True)

    def demodulate(self, s: tf.Tensor) -> tf.Tensor:
        """``A s``, for ``s [B, N]``."""
        subcarriers = _dft(as_complex_tensor(s), self.num_subcarriers)
        return _dft(subcarriers, self.spread_size, inverse=True)
