"""``tf.signal.fft`` and ``ifft``, without a deadlock of XLA on the CPU.

XLA runs a large FFT on one of its threads. That thread shares out the rows among all of XLA's
threads, and waits for them. If every thread runs such an FFT at the same time, they all wait for
ever. A small FFT, or an FFT of one row, stays on the thread that started it. So this module runs a
large FFT as a loop over small FFTs.
"""

from collections.abc import Callable

import tensorflow as tf

from sionna_afdm.core.compat import xla

#: From this many entries on, an FFT uses other threads.
_THREADED_SIZE = 2**15


def _in_pieces(x: tf.Tensor, inverse: bool) -> tf.Tensor:
    n = x.shape[-1]
    transform = tf.signal.ifft if inverse else tf.signal.fft
    rows = tf.reshape(x, [-1, n])
    total = tf.shape(rows)[0]
    most = max((_THREADED_SIZE - 1) // n, 1)
    count = tf.maximum((total + most - 1) // most, 1)
    size = (total + count - 1) // count
    pieces = tf.reshape(tf.pad(rows, [(0, count * size - total), (0, 0)]), [count, size, n])
    results = tf.reshape(tf.map_fn(transform, pieces, parallel_iterations=1), [-1, n])
    return tf.ensure_shape(tf.reshape(results[:total], tf.shape(x)), x.shape)


def _transform(x: tf.Tensor, inverse: bool) -> tf.Tensor:
    is_small = (x.shape.num_elements() or _THREADED_SIZE) < _THREADED_SIZE
    if is_small or not xla.is_compiling() or tf.config.get_visible_devices("GPU"):
        return tf.signal.ifft(x) if inverse else tf.signal.fft(x)

    @tf.custom_gradient
    def call(x: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        factor = 1 / x.shape[-1] if inverse else x.shape[-1]

        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            return _transform(tf.ensure_shape(upstream, x.shape), not inverse) * factor

        return _in_pieces(x, inverse), gradient

    return call(x)


def fft(x: tf.Tensor) -> tf.Tensor:
    """The DFT of the last axis."""
    return _transform(x, inverse=False)


def ifft(x: tf.Tensor) -> tf.Tensor:
    """The inverse DFT of the last axis."""
    return _transform(x, inverse=True)
