"""The base of the linear equalizers."""

import abc
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import checks
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.equalization.base import Equalizer
from sionna_afdm.receiver.equalization.reception import Reception


def gain_from(bias: tf.Tensor) -> tf.Tensor:
    """``1 - bias``, kept above the rounding error so that a zero channel gives finite outputs."""
    floor = np.finfo(bias.dtype.as_numpy_dtype).eps
    return tf.maximum(1 - bias, kernels.constant(floor, bias))


def mmse_quality(error: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """G(i,i) and ``no_eff = 1 / G(i,i) - 1``, from the MMSE's error variance ``1 - G(i,i)``."""
    gain = gain_from(error)
    return gain, tf.nn.relu(error) / gain


class LinearEqualizer(Equalizer):
    """An equalizer whose raw estimate is ``G x`` plus noise."""

    is_linear = True

    def __init__(
        self,
        frame: Frame,
        *,
        use_tail: bool = True,
        unbiased: bool = True,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, use_tail, precision, **kwargs)
        self.unbiased = checks.flag("unbiased", unbiased)

    @abc.abstractmethod
    def _estimate(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The raw estimate, and G(i,i) and ``no_eff`` or their means, with one row per stream."""

    def equalize(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        """Equalize. ``no_eff`` describes the unbiased estimate, even when ``unbiased`` is off."""
        x_hat, gain, no_eff = self._estimate(rx)
        return kernels.scale(x_hat, 1 / gain) if self.unbiased else x_hat, no_eff
