"""The echoes of unit targets, and the sums over them that a fit and the bound need."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf


def _inner_products(rows: tf.Tensor, others: tf.Tensor | None = None) -> tf.Tensor:
    """``rows[i]ᴴ others[j]``, in double precision because close targets differ very little."""

    def parts(z: tf.Tensor) -> tf.Tensor:
        return tf.cast(tf.concat([tf.math.real(z), tf.math.imag(z)], 1), tf.float64)

    left = parts(rows)
    sums = tf.matmul(left, left if others is None else parts(others), transpose_b=True)
    height, width = rows.shape[1], sums.shape[2] // 2
    re, im = sums[:, :height], sums[:, height:]
    return tf.complex(re[..., :width] + im[..., width:], re[..., width:] - im[..., :width])


class Shapes(NamedTuple):
    """P echoes, and then their derivatives by each of the C coordinates: ``(1 + C) P`` rows.

    With an array, each row is a signal in time times a gain for each antenna. The sum over time and
    antennas is then the product of two short sums, so the rows themselves are never formed.

    Attributes:
        in_time: The echoes, and their derivatives by delay and by Doppler shift, each
            ``[B, P, samples]``.
        across: The gains of the antennas and their derivatives by the sine, each
            ``[B, P, antennas]``. ``None`` without an array.
    """

    in_time: list[tf.Tensor]
    across: tuple[tf.Tensor, tf.Tensor] | None

    def only(self, is_used: tf.Tensor) -> "Shapes":
        """These shapes, with the echoes set to 0 where ``is_used [B, P]`` is false."""
        unit, *derivatives = self.in_time
        return self._replace(in_time=[unit * tf.cast(is_used, unit.dtype)[..., None], *derivatives])

    def echo(self, gains: tf.Tensor) -> tf.Tensor:
        """``[B, antennas * samples]``: the sum of the echoes, with ``gains [B, P]``."""
        unit = self.in_time[0]
        if self.across is None:
            return tf.reduce_sum(gains[..., None] * unit, 1)
        by_antenna = gains[..., None] * self.across[0]
        total = tf.reduce_sum(by_antenna[..., None] * unit[:, :, None], 1)
        return tf.reshape(total, [-1, by_antenna.shape[2] * unit.shape[2]])

    def inner_products(self, r: tf.Tensor | None = None) -> tf.Tensor:
        """The inner products of all pairs of rows.

        If ``r [B, antennas * samples]`` is given, a last column holds each row's product with r.
        """
        count, length = self.in_time[0].shape[1:]
        signals = [] if r is None else [tf.reshape(r, [-1, r.shape[1] // length, length])]
        if self.across is None:
            return _inner_products(tf.concat(self.in_time + signals, 1))[:, : 3 * count]
        unit, by_sine = self.across
        gains = tf.concat([unit, unit, unit, by_sine], 1)
        # In time, a derivative by the sine is the echo itself.
        rows = np.arange(4 * count) % (3 * count)
        in_time = _inner_products(tf.concat(self.in_time, 1), tf.concat(self.in_time + signals, 1))
        in_time = tf.gather(in_time, rows, axis=1)
        sums = tf.gather(in_time, rows, axis=2) * _inner_products(gains)
        if r is None:
            return sums
        with_r = in_time[..., 3 * count :] * tf.math.conj(tf.cast(gains, sums.dtype))
        return tf.concat([sums, tf.reduce_sum(with_r, 2, keepdims=True)], 2)
