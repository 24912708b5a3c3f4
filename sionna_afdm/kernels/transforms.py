"""The waveforms' transform, for either backend."""

import tensorflow as tf

from sionna_afdm.kernels.dispatch import evaluate
from sionna_afdm.kernels.forms import Basis
from sionna_afdm.kernels.gradients import Pairs, attach, fixed
from sionna_afdm.kernels.portable import fourier

#: From this many samples on, a kernel may spread one frame over all SIMD lanes. The same number
#: is in ``csrc/long_frames/handlers.h``.
LONG_FRAME = 1024


def transform(x: tf.Tensor, basis: Basis, inverse: bool = False) -> tf.Tensor:
    """``A x``, or ``Aᴴ x``, for each row of ``x [B, N]``."""
    n = x.shape[1]
    results = [([n], x.dtype)] if basis.is_radix_2 else None
    operands = [x, basis.pre, basis.post]
    handler = "long_transform" if n >= LONG_FRAME else "transform"
    options = {"stride": basis.stride, "inverse": inverse}
    (y,) = evaluate(fourier.transform, operands, results, None, handler, **options)
    return attach(_of_transform, y, x, basis, inverse)


def _of_transform(
    upstream: tf.Tensor, y: tf.Tensor, x: tf.Tensor, basis: Basis, inverse: bool
) -> Pairs:
    """The gradient rule of ``transform``.

    The gradient of x is the inverse transform of ``upstream``. Each chirp multiplies the input or
    the output, entry by entry.
    """
    of_x = transform(upstream, fixed(basis), not inverse)
    yield x, of_x
    first, last = basis.pre, basis.post
    if inverse:
        first, last = tf.math.conj(last), tf.math.conj(first)
    for factor, values, gradients in ((first, x, of_x), (last, y, upstream)):
        yield factor, tf.reduce_sum(tf.math.conj(values) * gradients, 0) / tf.math.conj(factor)
