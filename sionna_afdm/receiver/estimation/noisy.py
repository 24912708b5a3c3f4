"""Channel knowledge with an error of a given variance."""

from typing import Any

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Batch, checks, register
from sionna_afdm.core.randomness import random_words
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.receiver.estimation.base import Estimator


@register
class NoisyCSI(Estimator):
    """Model imperfect channel knowledge: the true taps plus an independent Gaussian error.

    The estimate is ``ĥ[n, l] = h[n, l] + e[l]``, for sample n and delay l. The error e is drawn for
    each frame, and is constant within the frame. The taps that are not zero share
    ``error_variance`` equally. So on a channel of unit power, ``error_variance`` is the normalised
    mean squared error. The frame needs no pilots.

    Called ``(r, no, h) -> h_hat, err_var``, and given to ``Link`` as ``csi``.

    Args:
        error_variance: ``Σ_l E|e[l]|²``, as a linear ratio, for each pair of antennas.
    """

    needs_true_taps = True

    def __init__(
        self, frame: Frame, error_variance: float, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(frame, precision, **kwargs)
        self.error_variance = checks.real("error_variance (linear, not dB)", error_variance, 0)

    def estimate(self, r: tf.Tensor, no: tf.Tensor, h: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Add the error."""
        h_hat, err_var = NoisyCSI.estimate_compact(self, r, no, Taps.of(h))
        return h_hat.to_tensor(), err_var

    def estimate_compact(self, r: tf.Tensor, no: tf.Tensor, h: Taps) -> tuple[Taps, tf.Tensor]:
        """Like ``estimate``, on ``Taps``.

        Taps whose tensor is too large to form get the error as one more, constant, basis function.
        """
        pairs, samples = h.merge_pairs(), h.shape[-2]
        is_compact = pairs.tensor is None and pairs.suits_fft and len(pairs.operands) == 2
        values = pairs.operands[0] if is_compact else pairs.dense
        filled = tf.cast(tf.reduce_any(values != 0, 1), self.rdtype)
        variances = self.error_variance / tf.maximum(tf.reduce_sum(filled, 1), 1)
        zeros = tf.zeros_like(filled, self.cdtype)
        errors = kernels.add_noise(zeros, variances, random_words([2], tf.uint32))
        errors = kernels.scale(errors, filled)[:, None]
        if is_compact:
            basis = tf.pad(pairs.operands[1], [(0, 0), (0, 1)], constant_values=1)
            noisy = kernels.expand_taps(tf.concat([values, errors], 1), basis)
        else:
            noisy = Taps(values + errors)
        err_var = tf.constant(self.error_variance, self.rdtype)
        err_var = Batch(r).broadcast(err_var * self.frame.antennas.tx, [samples])
        return noisy.split_pairs(self.frame.antenna_shape), err_var
