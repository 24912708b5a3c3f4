"""The kernels of index modulation, for either backend. ``G`` is the number of groups.

``portable/index.py`` explains ``points`` and ``patterns``.
"""

from collections.abc import Sequence

import tensorflow as tf

from sionna_afdm.core import require_numbers
from sionna_afdm.core.batch import map_in_chunks
from sionna_afdm.kernels.backend import get_backend
from sionna_afdm.kernels.dispatch import Portable, Results, evaluate, run
from sionna_afdm.kernels.portable import index

_LOGITS_AT_ONCE = 2**24


def index_map(
    bits: tf.Tensor, points: tf.Tensor, patterns: tf.Tensor, group_size: int
) -> tf.Tensor:
    """The symbols ``[G, group_size]`` for ``bits [G, bits]``."""
    results = [([group_size], points.dtype)]
    return evaluate(index.index_map, [bits, points, patterns], results, group_size=group_size)[0]


def _on_groups(
    kernel: Portable,
    inputs: Sequence[tf.Tensor | None],
    tables: Sequence[tf.Tensor],
    results: Results | None,
    **options: int,
) -> tuple[tf.Tensor, ...]:
    """Run a kernel on all groups.

    A portable kernel gets them in chunks, because it holds the logits of all its groups in memory
    at once.
    """

    def of_some(y: tf.Tensor, no: tf.Tensor, *prior: tf.Tensor) -> tuple[tf.Tensor, ...]:
        return run(kernel, [y, no, *tables, *prior], results, **options)

    given = [x for x in inputs if x is not None]
    if get_backend() == "native":
        return of_some(*given)
    per_group = tables[0].shape[0] * tables[1].shape.num_elements()
    first, *others = map_in_chunks(of_some, given, _LOGITS_AT_ONCE // per_group)
    return (first if others else require_numbers(first, "the LLRs")), *others


def index_demap(
    y: tf.Tensor,
    no: tf.Tensor,
    prior: tf.Tensor | None,
    points: tf.Tensor,
    patterns: tf.Tensor,
    hard: bool,
) -> tf.Tensor:
    """LLRs ``[G, bits]`` of ``y [G, n]`` in noise ``no [G, n]``. ``prior [G, bits]`` is optional.

    With ``hard``, the result is the bits of the most likely group.
    """
    index_bits, point_bits = (int(x.shape[0]).bit_length() - 1 for x in (patterns, points))
    results = [([index_bits + patterns.shape[1] * point_bits], no.dtype)]
    return _on_groups(index.index_demap, (y, no, prior), (points, patterns), results, hard=hard)[0]


def index_moments(
    y: tf.Tensor, no: tf.Tensor, prior: tf.Tensor | None, points: tf.Tensor, patterns: tf.Tensor
) -> tuple[tf.Tensor, ...]:
    """The posterior mean and variance ``[G, n]``. The arguments are those of ``index_demap``."""
    results = [(y.shape[1:], y.dtype), (y.shape[1:], no.dtype)]
    return _on_groups(index.index_moments, (y, no, prior), (points, patterns), results)
