"""Gives each unit of work its own stream of random numbers, from every known generator."""

import struct
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from sionna.phy import config

from sionna_afdm.core.randomness import seed_all, seed_generator, tf_rng


def reseed(
    seed: int, others: Sequence[object], ebno_db: float | None = None, index: int = 0
) -> None:
    """Seed batch ``index`` at ``ebno_db``. Without ``ebno_db``, seed the building of the link.

    This seeds Sionna's three generators and the ``others``. The state is hashed, because
    TensorFlow's streams for neighbouring seeds overlap.
    """
    key = () if ebno_db is None else (*struct.unpack("<II", struct.pack("<d", ebno_db)), index)
    sequence = np.random.SeedSequence(seed, spawn_key=key)
    sionnas = (config.tf_rng, config.np_rng, config.py_rng)
    seed_all([x for x in others if not any(x is own for own in sionnas)], sequence)
    for generator in sionnas:
        seed_generator(generator, sequence)


def draw_seed() -> int:
    """A seed that ``config.seed`` determines."""
    return int(tf_rng().uniform([], 0, 2**53, tf.int64))
