"""Random numbers that a key for each block determines, so that any blocks can be drawn again."""

from collections.abc import Sequence
from typing import NoReturn

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Size, as_tensor
from sionna_afdm.core.compat import xla
from sionna_afdm.core.given_normals import GivenNormals
from sionna_afdm.core.tensors import fused


def _numbers(
    keys: tf.Tensor, draw: tf.Tensor, *, count: Size, is_normal: bool, dtype: tf.DType
) -> tf.Tensor:
    """``[B, count]``: standard normal numbers, or uniform ones between 0 and 1."""
    counters = tf.cast(tf.range((count + 1) // 2), tf.uint32)[None]
    words = kernels.threefry(tf.transpose(keys)[..., None], counters, draw)
    unused = 9 if dtype == tf.float32 else 0  # With more bits, a number could round to 1.
    first, second = (
        (tf.cast(tf.bitwise.right_shift(x, unused), dtype) + 0.5) * 2.0 ** (unused - 32)
        for x in words
    )
    if is_normal:  # Box and Muller's transform.
        radius, direction = tf.sqrt(-2 * tf.math.log(first)), kernels.phasor(second)
        first, second = radius * tf.math.real(direction), radius * tf.math.imag(direction)
    return xla.computed_once(tf.concat([first, second], 1)[:, :count])


class KeyedRng:
    """Stands in for ``config.tf_rng``. Row b of ``keys [B, 2]`` gives the numbers of block b.

    The first axis of each draw is the batch. Equal keys with another ``stream`` give other numbers.
    """

    def __init__(self, keys: tf.Tensor, stream: int = 0) -> None:
        self._keys, self._num_draws = keys, stream << 16

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"the given tf_rng has no {name}. Use tf_rng.normal or uniform.")

    def _draw(self, shape: Sequence[Size], is_normal: bool, dtype: tf.DType) -> tf.Tensor:
        draw = tf.constant(self._num_draws, tf.uint32)
        self._num_draws += 1
        size, rows = tf.reduce_prod(shape), tf.shape(self._keys)[0]
        count = size // rows
        if tf.executing_eagerly():
            if size % rows:
                raise ValueError(
                    f"the model drew {list(map(int, shape))} from tf_rng for a batch of {rows}. "
                    "Make batch_size the first axis of each draw."
                )
            count = int(count)
        options = {"count": count, "is_normal": is_normal, "dtype": dtype}
        return tf.reshape(fused(_numbers, self._keys, draw, **options), shape)

    def normal(
        self,
        shape: Sequence[Size],
        mean: float | tf.Tensor = 0.0,
        stddev: float | tf.Tensor = 1.0,
        dtype: tf.DType = tf.float32,
    ) -> tf.Tensor:
        """As ``tf.random.Generator.normal``."""
        return mean + stddev * self._draw(shape, True, tf.as_dtype(dtype))

    def uniform(
        self,
        shape: Sequence[Size],
        minval: float | tf.Tensor = 0,
        maxval: float | tf.Tensor = 1,
        dtype: tf.DType = tf.float32,
    ) -> tf.Tensor:
        """As ``tf.random.Generator.uniform``."""
        dtype = tf.as_dtype(dtype)
        real = tf.float64 if dtype.is_integer else dtype
        low, high = (as_tensor(x, real) for x in (minval, maxval))
        values = low + (high - low) * self._draw(shape, False, real)
        return tf.cast(tf.floor(values), dtype) if dtype.is_integer else values


#: What a model may get as ``tf_rng``.
Rng = GivenNormals | KeyedRng
