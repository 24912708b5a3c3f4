"""The conventional MMSE detector, which the banded one replaces."""

import tensorflow as tf

from sionna_afdm.core import register
from sionna_afdm.receiver.equalization.linear import LinearEqualizer, mmse_quality
from sionna_afdm.receiver.equalization.reception import Reception


@register
class DenseMMSEEqualizer(LinearEqualizer):
    """Compute the MMSE estimate with dense matrices in the affine frequency domain, in O(N³).

    The estimate is ``(H_effᴴ H_eff + no I)⁻¹ H_effᴴ y``, where y is the demodulated frame and
    ``H_eff`` is the channel matrix from the sent symbols to y.

    Called ``(r, h, no) -> x_hat, no_eff``. It gives the results of ``BandedMMSEEqualizer`` with
    ``sinr="exact"``, and is there for comparison.

    Args:
        use_tail: Also use the Q samples that fall in the zero padding. The letter does not.
        unbiased: Divide ``x_hat`` by each symbol's gain G(i,i).
    """

    def _estimate(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        x_hat, error = rx.block_by_block(lambda part: part.dense_mmse(knows_zeros=True))
        return x_hat, *mmse_quality(error)
