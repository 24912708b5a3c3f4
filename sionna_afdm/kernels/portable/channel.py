"""Taps from paths, the time-varying convolution, and noise."""

import tensorflow as tf

from sionna_afdm.kernels.portable.numbers import as_complex, phasor

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)


def path_taps(gains: tf.Tensor, *others: tf.Tensor, samples: int, taps: int) -> tuple[tf.Tensor]:
    """``h[n, l]``: the sum of ``gain exp(-j 2π frequency n)`` over the paths with delay l.

    ``others`` is any row scales, any times and factors, and then the frequencies and the delays.
    """
    *optional, frequencies, delays = others
    scales, of_rows = optional[: len(optional) % 2], optional[len(optional) % 2 :]
    time = tf.cast(of_rows[0] if of_rows else tf.range(samples), frequencies.dtype)[:, None]
    paths = gains[:, None, :] * phasor(-frequencies[:, None, :] * time)
    if of_rows:
        paths *= tf.tile(of_rows[1], [samples // of_rows[1].shape[0], 1])
    # This is a segment sum, because a matrix product would run in TensorFloat-32 on a GPU.
    h = tf.math.unsorted_segment_sum(tf.transpose(paths, [2, 0, 1]), delays, taps)
    h = tf.transpose(h, [1, 2, 0])
    return (h * as_complex(scales[0]) if scales else h,)


def expand_taps(coefficients: tf.Tensor, *others: tf.Tensor, samples: int) -> tuple[tf.Tensor]:
    """``h[n, l] = Σ_k basis[n, k] coefficients[k, l]``.

    ``others`` is any row scales, then the basis.
    """
    (*scales, basis), parts = others, (tf.math.real(coefficients), tf.math.imag(coefficients))
    h = tf.complex(*(tf.einsum("nk,bkl->bnl", basis[:samples], part) for part in parts))
    return (h * as_complex(scales[0]) if scales else h,)


def convolve(s: tf.Tensor, h: tf.Tensor) -> tuple[tf.Tensor]:
    """``r[n] = Σ_l h[n, l] s[n - l]``."""
    samples, taps = h.shape[1:]
    padded = tf.pad(s, [(0, 0), (taps - 1, 0)])
    terms = [h[:, :, lag] * padded[:, taps - 1 - lag :][:, :samples] for lag in range(taps)]
    return (sum(terms[1:], terms[0]),)


def threefry(key: tf.Tensor, a: tf.Tensor, b: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Threefry-2x32-20 (Salmon et al., 2011) of the counter ``(a, b)``."""
    xor = tf.bitwise.bitwise_xor
    keys = [key[0], key[1], xor(xor(key[0], key[1]), 0x1BD11BDA)]
    a, b = a + keys[0], b + keys[1]
    for step in range(20):
        bits = _ROTATIONS[step % 8]
        a += b
        b = xor(tf.bitwise.left_shift(b, bits) | tf.bitwise.right_shift(b, 32 - bits), a)
        if step % 4 == 3:
            count = step // 4 + 1
            a, b = a + keys[count % 3], b + keys[(count + 1) % 3] + count
    return a, b


def add_noise(x: tf.Tensor, no: tf.Tensor, key: tf.Tensor) -> tuple[tf.Tensor]:
    """Add the same noise as the native kernel: Box-Muller on the counter (frame, sample)."""
    frame = tf.cast(tf.range(tf.shape(x)[0]), tf.uint32)[:, None]
    sample = tf.cast(tf.range(x.shape[1]), tf.uint32)[None, :]
    a, b = (tf.cast(word, no.dtype) for word in threefry(key, frame, sample))
    positive = no > 0  # The square root has no finite derivative at zero.
    deviation = tf.sqrt(tf.where(positive, no, tf.ones_like(no))) * tf.cast(positive, no.dtype)
    radius = tf.sqrt(-tf.math.log((a + 0.5) * 2.0**-32)) * deviation[:, None]
    return (x + as_complex(radius) * phasor(b * 2.0**-32),)
