"""A stand-in for ``config.tf_rng`` whose numbers are given, so that a draw can be repeated."""

import math
from collections.abc import Sequence
from typing import Any

import tensorflow as tf


class GivenNormals:
    """Hands out the columns of ``normals [B, D]`` in turn, as normal or as uniform numbers.

    Each draw has the batch as its first axis, and row b makes all the numbers of entry b. A small
    change of a row is then a small change of what is drawn from it.

    Attributes:
        num_used: The columns that the draws so far have taken.
    """

    def __init__(self, normals: tf.Tensor) -> None:
        self._normals, self.num_used = normals, 0

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"with rare=True, tf_rng has no {name}. Use its normal and uniform.")

    def _columns(self, count: int) -> tf.Tensor:
        return self._normals[:, self.num_used : self.num_used + count]

    def _take(self, shape: Sequence[Any]) -> tf.Tensor:
        sizes, rows = [int(size) for size in shape], self._normals.shape[0]
        if not sizes or sizes[0] % rows:
            raise ValueError(
                f"with rare=True, the model drew {sizes} from tf_rng for a batch of {rows}. "
                "Make batch_size the first axis of each draw."
            )
        count = math.prod(sizes) // rows
        columns = self._columns(count)
        self.num_used += count
        return tf.reshape(columns, sizes)

    def normal(
        self, shape: Sequence[Any], mean: Any = 0.0, stddev: Any = 1.0, dtype: Any = tf.float32
    ) -> tf.Tensor:
        """As ``tf.random.Generator.normal``."""
        return mean + stddev * tf.cast(self._take(shape), dtype)

    def uniform(
        self, shape: Sequence[Any], minval: Any = 0, maxval: Any = 1, dtype: Any = tf.float32
    ) -> tf.Tensor:
        """As ``tf.random.Generator.uniform``: the normal distribution function of the columns."""
        shares = tf.math.erfc(self._take(shape) * -(0.5**0.5)) / 2
        # Rounding must not reach maxval, which a generator never gives.
        shares = tf.minimum(shares, 1 - 2.0 ** (-52 if tf.float64 == dtype else -23))
        low, high = (tf.cast(x, tf.float64) for x in (minval, maxval))
        values = low + (high - low) * shares
        if tf.as_dtype(dtype).is_integer:
            values = tf.floor(values)
        return tf.cast(values, dtype)


class CountedNormals(GivenNormals):
    """Finds how many columns a draw of ``rows`` entries needs. It hands out ones."""

    def __init__(self, rows: int) -> None:
        super().__init__(tf.ones([rows, 1], tf.float64))

    def _columns(self, count: int) -> tf.Tensor:
        return tf.tile(self._normals, [1, count])
