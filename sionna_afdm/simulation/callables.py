"""What ``sweep`` needs to know about the callable that it is given as a link."""

import inspect
import random
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

from sionna_afdm.core.inspection import members


def is_factory(source: Any) -> bool:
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


def generators_of(link: Any) -> list[Any]:
    """The random generators, apart from Sionna's, that the user's code may draw from."""
    return [np.random, random, *members.generators_in(link)]


def has_users_code(link: Any) -> bool:
    """Whether a link holds any code from outside this package and the libraries that it uses."""
    return members.holds_users_code(link)


def uses(link: Any, test: Callable[[Any], bool]) -> bool:
    """Whether the link's equalizer, or an object that the user's code holds, passes ``test``."""
    return test(link.equalizer) or members.holds_instance(link, test)


def held_by_users_code(root: Any, kind: type) -> list[Any]:
    """The objects of this kind that the user's functions and objects in ``root`` hold."""
    return members.instances_in(root, kind)


def real_type_of(link: Any) -> tf.DType:
    """The type in which a link takes Eb/N0: the link's ``rdtype``, or else Sionna's default."""
    return getattr(link, "rdtype", config.tf_rdtype)
