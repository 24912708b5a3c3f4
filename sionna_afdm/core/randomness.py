"""Random numbers from Sionna's generators, so that ``config.seed`` determines them."""

import contextlib
import functools
import random
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

#: An arbitrary constant. It moves the counter far from the counters that plain seeds give.
_OWN_STREAM = 0x5851F42D4C957F2D


def tf_rng() -> tf.random.Generator:
    """Sionna's ``config.tf_rng``, set up so that different seeds give independent streams.

    TensorFlow puts a seed into the generator's counter, so seeds 1 and 2 give the same numbers,
    shifted by four places. This function moves a freshly set seed into the generator's key. Any
    other state of the generator is not changed.
    """
    state = config.tf_rng.state
    low, high, key = tf.unstack(state.read_value(), 3)
    moved = tf.stack([high, tf.constant(_OWN_STREAM, tf.int64), low])
    state.assign(tf.where((high == 0) & (key == 0), moved, state), read_value=False)
    return config.tf_rng


def _draw_words(shape: Sequence[int | tf.Tensor], dtype: tf.DType) -> tf.Tensor:
    return tf_rng().uniform_full_int(shape, dtype)


@functools.lru_cache(maxsize=64)
def _traced(
    generator: tf.random.Generator, shape: tuple[int, ...], dtype: tf.DType
) -> Callable[[], tf.Tensor]:
    draw = tf.function(lambda: _draw_words(shape, dtype), autograph=False)
    return draw.get_concrete_function()


def random_words(shape: Sequence[int | tf.Tensor], dtype: tf.DType) -> tf.Tensor:
    """Random integers whose bits are all uniform.

    In eager mode the draw is one traced call, which replaces about a dozen small operations.
    """
    if tf.executing_eagerly():
        return _traced(config.tf_rng, tuple(map(int, shape)), dtype)()
    return _draw_words(shape, dtype)


def global_generators() -> list[Any]:
    """Sionna's NumPy and Python generators, and the modules ``np.random`` and ``random``."""
    return [config.np_rng, config.py_rng, np.random, random]


def state_of(generator: Any) -> Any:
    """The state of a generator of NumPy, Python or TensorFlow."""
    if isinstance(generator, tf.random.Generator):
        return generator.state.numpy()
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.get_state() if hasattr(generator, "get_state") else generator.getstate()


def _restore(generator: Any, state: Any) -> None:
    if isinstance(generator, tf.random.Generator):
        generator.reset(state)
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif hasattr(generator, "set_state"):
        generator.set_state(state)
    else:
        generator.setstate(state)


def seed_generator(generator: Any, sequence: np.random.SeedSequence) -> None:
    """Put any generator into the state that ``sequence`` determines."""
    words = sequence.generate_state(8, np.uint64)
    if isinstance(generator, tf.random.Generator):
        generator.reset(words[4 : 4 + generator.state.shape[0]].view(np.int64))
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(sequence).state
    elif hasattr(generator, "set_state"):
        generator.seed(words.view(np.uint32))
    else:
        generator.seed(int(words[7]))


def seed_all(generators: Sequence[object], sequence: np.random.SeedSequence) -> None:
    """Seed each generator with a separate stream from ``sequence``."""
    for generator, child in zip(generators, sequence.spawn(len(generators)), strict=True):
        seed_generator(generator, child)


@contextlib.contextmanager
def preserved_generators(others: Sequence[object] = ()) -> Iterator[None]:
    """On exit, restore the states of Sionna's generators, the global generators and ``others``."""
    generators = [config.tf_rng, *global_generators(), *others]
    states = [state_of(generator) for generator in generators]
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            _restore(generator, state)


@contextlib.contextmanager
def trial_run(others: Sequence[object] = ()) -> Iterator[None]:
    """Run the body eagerly with a fixed seed, and restore the generators afterwards."""
    with tf.init_scope(), preserved_generators(others):
        seed_all([config.tf_rng, *global_generators(), *others], np.random.SeedSequence(0))
        yield


@contextlib.contextmanager
def stream_of(key: tf.Tensor, others: Sequence[object] = ()) -> Iterator[None]:
    """Run the body with the random numbers that ``key`` determines.

    ``key`` holds three int64. The generators are restored afterwards.
    """
    own = [x for x in others if isinstance(x, tf.random.Generator) and x is not config.tf_rng]
    with contextlib.ExitStack() as stack:
        if tf.executing_eagerly():
            stack.enter_context(preserved_generators(others))
            sequence = np.random.SeedSequence(key.numpy().view(np.uint64))
            seed_all([*global_generators(), *others], sequence)
        for index, generator in enumerate([config.tf_rng, *own]):
            state = generator.state
            stack.callback(state.assign, tf.identity(state.read_value()))
            state.assign(key[: state.shape[0]] + index if index else key)
        yield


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
