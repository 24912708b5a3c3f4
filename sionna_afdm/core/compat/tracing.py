"""Helps Sionna's code and this package's to be traced: with or without AutoGraph, and under XLA."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import tensorflow as tf
from sionna.phy import config

from sionna_afdm.core.compat import xla


def exempt_from_autograph(package: str) -> None:
    """Stop AutoGraph from converting ``package``.

    This package has nothing that needs converting, and AutoGraph would warn about syntax that it
    does not support.
    """
    with contextlib.suppress(ImportError, AttributeError):
        from tensorflow.python.autograph.core import config as rules

        rules.CONVERSION_RULES = (rules.DoNotConvert(package), *rules.CONVERSION_RULES)


def with_autograph(block: Callable[..., Any], *args: object, **kwargs: object) -> Any:
    """Call one of Sionna's blocks. They rely on AutoGraph, which Keras turns off."""
    if tf.executing_eagerly():
        return block(*args, **kwargs)

    @tf.function
    def converted() -> Any:
        return block(*args, **kwargs)

    return converted.get_concrete_function()()


def before_running(prepare: Callable[[], None]) -> None:
    """Call ``prepare`` when the trace of the current function ends, or at once if there is none."""
    if not tf.executing_eagerly():
        graph = tf.compat.v1.get_default_graph()
        with contextlib.suppress(AttributeError, RuntimeError):
            while graph.is_control_flow_graph:  # A branch or a loop never runs by itself.
                graph = graph.outer_graph
            graph._add_scope_exit_callback(prepare)
            return
    prepare()


def create_sionnas_generator() -> None:
    """Create Sionna's random generator now, outside any graph.

    Sionna creates it on first use, and a function that is traced a second time cannot do that.
    """
    with tf.init_scope():
        _ = config.tf_rng


@contextlib.contextmanager
def stored_draws() -> Iterator[None]:
    """Keep XLA from generating a uniform number anew for each element that uses it."""
    generator = config.tf_rng
    if not xla.is_compiling() or "uniform" in vars(generator):
        yield
        return
    draw = generator.uniform
    vars(generator)["uniform"] = lambda *args, **kwargs: xla.barrier(draw(*args, **kwargs))[0]
    try:
        yield
    finally:
        del vars(generator)["uniform"]
