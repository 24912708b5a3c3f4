"""The chirped, strided Fourier transform that all waveforms share."""

import tensorflow as tf

from sionna_afdm.core.compat.fft import fft


def transform(
    x: tf.Tensor, pre: tf.Tensor, post: tf.Tensor, *, stride: int, inverse: bool
) -> tuple[tf.Tensor]:
    """``diag(post) (F ⊗ I_stride) diag(pre) x``, or the inverse."""
    n = x.shape[1]
    length = n // stride
    if inverse:
        x, pre, post = tf.math.conj(x), post, pre
    grid = tf.transpose(tf.reshape(x * pre, [-1, length, stride]), [0, 2, 1])
    y = tf.reshape(tf.transpose(fft(grid), [0, 2, 1]), [-1, n]) * (post * length**-0.5)
    return (tf.math.conj(y) if inverse else y,)
