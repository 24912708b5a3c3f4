"""What ``sweep`` needs to know about the callable that it is given as a link."""

import inspect
from collections.abc import Callable

import tensorflow as tf
from sionna.phy import config


def is_factory(source: Callable[..., object]) -> bool:
    """Whether ``source`` builds a link, rather than being a link ``(batch_size, ebno_db)``."""
    if inspect.isclass(source):
        return True
    parameters = inspect.signature(source).parameters
    kinds = [p.kind for p in parameters.values()]
    any_positional, any_keyword = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    forwards_a_call = kinds == [any_keyword] or {any_positional, any_keyword} <= set(kinds)
    needs_arguments = any(
        p.default is p.empty and p.kind not in (any_positional, any_keyword)
        for p in parameters.values()
    )
    return not (forwards_a_call or needs_arguments or "ebno_db" in parameters)


def real_type_of(link: object) -> tf.DType:
    """The type in which a link takes Eb/N0: the link's ``rdtype``, or else Sionna's default."""
    return getattr(link, "rdtype", config.tf_rdtype)
