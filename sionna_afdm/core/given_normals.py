"""Replaces ``config.tf_rng`` with given numbers, so that a draw can be repeated."""

import math
from collections.abc import Sequence
from typing import NoReturn

import tensorflow as tf

from sionna_afdm.core.batch import Size


class GivenNormals:
    """Returns the columns of ``normals [B, D]`` one after another, as normal or uniform numbers.

    The first axis of each draw is the batch, and row b of ``normals`` gives all the numbers of
    batch entry b. A small change of a row then causes only a small change of what is drawn from
    that row.

    Attributes:
        num_used: The columns that the draws so far have taken.
    """

    def __init__(self, normals: tf.Tensor) -> None:
        self._normals = normals
        self.num_used = 0

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"with rare=True, tf_rng has no {name}. Use tf_rng.normal or tf_rng.uniform."
        )

    def _columns(self, count: int) -> tf.Tensor:
        return self._normals[:, self.num_used : self.num_used + count]

    def _take(self, shape: Sequence[Size]) -> tf.Tensor:
        sizes = [int(size) for size in shape]
        rows = self._normals.shape[0]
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
        self,
        shape: Sequence[Size],
        mean: float | tf.Tensor = 0.0,
        stddev: float | tf.Tensor = 1.0,
        dtype: tf.DType = tf.float32,
    ) -> tf.Tensor:
        """As ``tf.random.Generator.normal``."""
        return mean + stddev * tf.cast(self._take(shape), dtype)

    def uniform(
        self,
        shape: Sequence[Size],
        minval: float | tf.Tensor = 0,
        maxval: float | tf.Tensor = 1,
        dtype: tf.DType = tf.float32,
    ) -> tf.Tensor:
        """As ``tf.random.Generator.uniform``. The normal CDF makes the columns uniform."""
        shares = tf.math.erfc(self._take(shape) * -(0.5**0.5)) / 2
        # Rounding must not reach maxval, which a generator never gives.
        shares = tf.minimum(shares, 1 - 2.0 ** (-52 if tf.float64 == dtype else -23))
        low, high = (tf.cast(x, tf.float64) for x in (minval, maxval))
        values = low + (high - low) * shares
        if tf.as_dtype(dtype).is_integer:
            values = tf.floor(values)
        return tf.cast(values, dtype)


class CountedNormals(GivenNormals):
    """Counts the columns that a draw for ``rows`` batch entries needs. All its normals are 1."""

    def __init__(self, rows: int) -> None:
        super().__init__(tf.ones([rows, 1], tf.float64))

    def _columns(self, count: int) -> tf.Tensor:
        return tf.tile(self._normals, [1, count])
