"""The letter's Algorithm 2."""

from typing import Any

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import checks
from sionna_afdm.core.saving import register
from sionna_afdm.equalization.base import LinearEqualizer, Reception, gain_from
from sionna_afdm.frame import Frame


@register
class MRCTDEqualizer(LinearEqualizer):
    """Maximum-ratio combining in the time domain, in O(N Q) a sweep.

    A sweep updates one sample after another and cancels its echoes at once. That is Gauss-Seidel
    on ``Ψ s = Hᴴ r``, so the estimate converges to the MMSE's, more slowly at high SNR.

    Called ``(r, h, no) -> x_hat, no_eff``. The gain and ``no_eff`` are estimates, from the
    frequency response of the sweeps at 16 instants. They include the error of stopping early.

    Args:
        frame: The frame.
        num_iter: K, the largest number of sweeps.
        tol: A frame stops once a sweep changes its estimate by less than this, in Euclidean norm.
            Each frame stops on its own.
        use_tail: Also use the Q samples that fall in the zero padding. The letter does not.
        unbiased: Divide ``x_hat`` by its gain.
        precision: ``"single"`` or ``"double"``.
    """

    def __init__(
        self,
        frame: Frame,
        num_iter: int = 12,
        tol: float = 0.0,
        *,
        use_tail: bool = True,
        unbiased: bool = True,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, use_tail=use_tail, unbiased=unbiased, precision=precision, **kwargs)
        self.num_iter = checks.integer("num_iter", num_iter, 1)
        self.tol = checks.real("tol", tol, 0)

    def _estimate(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        per_frequency = self.frame.waveform._is_ofdm
        s, shortfall, mse = kernels.mrc_td(*rx, self.num_iter, self.tol, per_frequency)
        gain = gain_from(shortfall)
        # Where the gain vanishes, the first form is 0 / 0. The second is a bound that holds there.
        no_eff = tf.maximum((mse - shortfall**2) / gain**2, shortfall**2 / gain)
        return kernels.transform(s, self._basis()), gain, no_eff
