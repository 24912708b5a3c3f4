"""Random words from Sionna's generator, so that ``config.seed`` governs them."""

import functools
from collections.abc import Sequence
from typing import Any

import tensorflow as tf
from sionna.phy import config


@functools.lru_cache(maxsize=64)
def _traced(generator: tf.random.Generator, shape: tuple[int, ...], dtype: tf.DType) -> Any:
    draw = tf.function(lambda: generator.uniform_full_int(shape, dtype), autograph=False)
    return draw.get_concrete_function()


def random_words(shape: Sequence[Any], dtype: tf.DType) -> tf.Tensor:
    """Integers whose bits are all uniform. Eagerly, one call replaces a dozen small ones."""
    if tf.executing_eagerly():
        return _traced(config.tf_rng, tuple(map(int, shape)), dtype)()
    return config.tf_rng.uniform_full_int(shape, dtype)
