"""Converts between consecutive frames and the one signal that they form."""

import math

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import pad_last_axis, sizes


def join(frames: tf.Tensor, hop: int) -> tf.Tensor:
    """The signal ``[B, antennas, L]`` of ``frames [B, F, antennas, W]`` that start ``hop`` apart.

    Frames that are longer than the hop must agree where they overlap.
    """
    _, count, antennas, width = frames.shape
    if count == 1:
        return frames[:, 0]
    signal = tf.reshape(tf.transpose(frames[..., :hop], [0, 2, 1, 3]), [-1, antennas, count * hop])
    return signal if width == hop else tf.concat([signal, frames[:, -1, :, hop:]], -1)


def cut(signal: tf.Tensor, count: int, hop: int) -> tf.Tensor:
    """The inverse of ``join``: ``count`` frames, the last of which ends with the signal."""
    if count == 1:
        return signal[:, None]
    width = signal.shape[-1] - (count - 1) * hop
    hops = math.ceil(width / hop)
    padded = pad_last_axis(signal, after=hops * hop - width)
    pieces = tf.reshape(padded, [*sizes(signal)[:-1], count + hops - 1, hop])
    frames = tf.concat([pieces[:, :, k : k + count] for k in range(hops)], -1)[..., :width]
    return tf.transpose(frames, [0, 2, 1, 3])


def convolve(s: tf.Tensor, h: kernels.Taps) -> tf.Tensor:
    """``kernels.propagate``, for frames ``s`` that may begin with the samples sent before them."""
    if earlier := s.shape[-1] - h.shape[-2]:
        return kernels.propagate(s, h.start_earlier(earlier))[..., earlier:]
    return kernels.propagate(s, h)
