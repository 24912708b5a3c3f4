"""The frame's transform and its inverse."""

import tensorflow as tf

from sionna_afdm.core.batch import Batch
from sionna_afdm.core.saving import register
from sionna_afdm.frame.layers.base import FrameLayer


class _Transform(FrameLayer):
    def _apply(self, x: tf.Tensor, inverse: bool) -> tf.Tensor:
        batch, transform = Batch(x), self.frame.transform
        apply = transform.modulate if inverse else transform.demodulate
        return batch.restore(apply(batch.flatten(x)))


@register
class AFDMModulator(_Transform):
    """Turn symbols into samples, ``s = Aᴴ x``, with the frame's waveform.

    For AFDM, this is the inverse discrete affine Fourier transform (IDAFT), computed by FFT.

    Input: ``x``, complex ``[..., N]``. Output: complex ``[..., N]``.

    >>> frame = afdm.Frame(afdm.OFDM(4), guard_length=0)
    >>> afdm.AFDMModulator(frame)([2, 0, 0, 0]).numpy().real
    array([1., 1., 1., 1.], dtype=float32)
    """

    def call(self, x: tf.Tensor) -> tf.Tensor:
        """Modulate."""
        fix = "Apply PilotInserter first." if self.frame.pilots else "Map N symbols per frame."
        return self._apply(self._symbols("x", x, fix), inverse=True)


@register
class AFDMDemodulator(_Transform):
    """Turn samples into symbols, ``y = A r``, with the frame's waveform.

    For AFDM, this is the discrete affine Fourier transform (DAFT), computed by FFT.

    Input: ``r``, complex ``[..., N]``. Output: complex ``[..., N]``. The equalizers already include
    this step.
    """

    def call(self, r: tf.Tensor) -> tf.Tensor:
        """Demodulate."""
        return self._apply(self._symbols("r", r, "Apply GuardRemover first."), inverse=False)
