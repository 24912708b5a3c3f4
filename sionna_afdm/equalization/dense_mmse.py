"""The conventional MMSE detector, which the banded one replaces."""

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core.assignment import assignable
from sionna_afdm.equalization.linear import LinearEqualizer, mmse_quality
from sionna_afdm.equalization.reception import Reception
from sionna_afdm.saving import register

_ENTRIES_AT_ONCE = 2**22


@register
@assignable()
class DenseMMSEEqualizer(LinearEqualizer):
    """``(H_effᴴ H_eff + no I)⁻¹ H_effᴴ y`` in the affine frequency domain, in O(N³).

    Called ``(r, h, no) -> x_hat, no_eff``. It gives the results of ``BandedMMSEEqualizer`` with
    ``sinr="exact"``, and is there for comparison.

    Args:
        frame: The frame.
        use_tail: Also use the Q samples that fall in the zero padding. The letter does not.
        unbiased: Divide ``x_hat`` by G(i,i).
        precision: ``"single"`` or ``"double"``.
    """

    def _estimate(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        n, demodulate = rx.band.n * rx.band.streams, self.frame.transform.demodulate
        is_data = self.frame.joint_data_mask

        def solve(some: Reception) -> tuple[tf.Tensor, tf.Tensor]:
            gram, matched = kernels.normal_equations(some.r, some.h, rx.band, demodulate)
            if self.frame.pilots is not None:  # Known symbols do not take part.
                gram, matched = gram * np.outer(is_data, is_data), matched * is_data
            power = tf.reduce_max(tf.math.real(tf.linalg.diag_part(gram)), -1)
            no = kernels.least_loading(some.no, power * n**0.5)  # An entry has N rounding errors.
            scale = kernels.as_complex(1 / (power + no))[:, None, None]
            identity = tf.eye(n, dtype=self.cdtype)
            loading = kernels.as_complex(no)[:, None, None] * scale
            lower = tf.linalg.cholesky(gram * scale + loading * identity)
            inverse = tf.linalg.triangular_solve(lower, tf.broadcast_to(identity, tf.shape(lower)))
            x_hat = tf.matmul(inverse, inverse @ (matched[..., None] * scale), adjoint_a=True)
            return x_hat[..., 0], tf.reduce_sum(kernels.abs2(inverse) * tf.math.real(loading), 1)

        x_hat, error = rx.map_in_chunks(
            solve, _ENTRIES_AT_ONCE // (n * max(n, rx.band.rows * self.frame.num_pairs))
        )
        x_hat, error = (kernels.reshape(x, [-1, rx.band.n]) for x in (x_hat, error))
        return x_hat, *mmse_quality(error * self.frame.data_mask)
