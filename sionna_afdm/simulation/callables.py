"""What ``sweep`` needs to know about the callable that it is given as a link."""

import inspect
import math
from collections.abc import Callable

import tensorflow as tf
from sionna.phy import config

from sionna_afdm.link import Link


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


#: Keys in a run's description: Es/N0 minus Eb/N0 in dB, and the peak spectral efficiency.
ESNO_OFFSET, PEAK = "esno_offset_db", "peak_spectral_efficiency"
NEEDS_LINK = "needs a Link, as another callable does not tell its rate"


def scales_of(link: object) -> dict[str, float]:
    """The Es/N0 offset and the peak spectral efficiency, or ``{}`` if the link is another callable.

    A data symbol has the energy Es = 1, so Es/N0 is ``1 / no``.
    """
    if not isinstance(link, Link):
        return {}
    # Rounding gives the same points on all machines.
    offset = round(-10 * math.log10(float(link.ebnodb2no(0.0))), 5)
    return {ESNO_OFFSET: offset, PEAK: link.peak_spectral_efficiency}
