"""Bits to symbols, and symbols to LLRs and moments, alone or in the groups of index modulation."""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from sionna_afdm.core import require_numbers
from sionna_afdm.core.batch import map_in_chunks
from sionna_afdm.kernels.backend import get_backend
from sionna_afdm.kernels.dispatch import Portable, Results, Tensors, call_handler, evaluate, run
from sionna_afdm.kernels.gradients import Pairs
from sionna_afdm.kernels.portable import demapping, index

MAX_NATIVE_AXIS_BITS = 6
#: As in ``gradients/demap_gradient.h``.
_POINT_SUMS = 16


def _axis_bits(levels: tf.Tensor) -> int:
    return int(levels.shape[0]).bit_length() - 1


def unpack_bits(words: tf.Tensor, length: int, dtype: tf.DType) -> tf.Tensor:
    """The first ``length`` bits of each row of int32 ``words``, as zeros and ones."""
    results, double = [([length], dtype)], dtype == tf.float64
    return evaluate(demapping.unpack_bits, [words], results, length=length, double=double)[0]


def map_bits(bits: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
    """The point ``[B]`` for each row of ``bits [B, m]``. The first bit is the most significant."""
    return run(demapping.map_bits, [bits, points], [([], points.dtype)])[0]


def demap(
    y: tf.Tensor,
    no: tf.Tensor,
    prior: tf.Tensor | None,
    points: tf.Tensor,
    axes: int,
    maxlog: bool,
    hard: bool,
) -> tf.Tensor:
    """LLRs ``[B, bits]`` of symbols ``y [B]`` with noise ``no [B]`` and priors ``[B, bits]``.

    If ``axes`` is 1 or 2, ``points`` are the real levels of each axis. If it is 0, they are complex
    points. With ``hard``, the result is 1 where the LLR is positive, and 0 elsewhere.
    """
    bits = _axis_bits(points)
    operands = [y, no, points] + ([] if prior is None else [prior])
    native = prior is None and bits <= MAX_NATIVE_AXIS_BITS
    results = [([max(axes, 1) * bits], no.dtype)] if native else None
    options = {"axes": axes, "axis_bits": bits, "maxlog": maxlog, "hard": hard}
    rule = None if hard else (_of_demap, maxlog, y, no, points, axes)
    (llr,) = run(demapping.demap, operands, results, native_rule=rule, **options)
    checks_itself = native and get_backend() == "native"
    return llr if checks_itself else require_numbers(llr, "the LLRs")


def _of_symbols(
    name: str,
    upstream: Tensors,
    y: tf.Tensor,
    no: tf.Tensor,
    points: tf.Tensor,
    axes: int,
    **options: int,
) -> Pairs:
    """Yield the gradients from the native handler ``name``. Levels of PAM and QAM get none."""
    results: list[Any] = [([], y.dtype), ([], no.dtype)]
    results += [] if axes else [(points.shape, y.dtype, _POINT_SUMS)]
    options |= {"axes": axes, "axis_bits": _axis_bits(points)}
    found = call_handler(name, [y, no, points, *upstream], results, **options)
    yield from zip((y, no), found[:2], strict=True)
    if not axes:
        yield points, tf.reduce_sum(found[2], 0)


def _of_demap(upstream: Tensors, _: Tensors, maxlog: bool, *symbols: Any) -> Pairs:
    return _of_symbols("demap_gradient", upstream, *symbols, maxlog=maxlog)


def moments(
    y: tf.Tensor, no: tf.Tensor, prior: tf.Tensor | None, points: tf.Tensor, axes: int
) -> tuple[tf.Tensor, ...]:
    """The symbols' posterior mean and variance ``[B]``. The arguments are those of ``demap``."""
    bits, rule = _axis_bits(points), (_of_moments, y, no, points, axes)
    operands = [y, no, points] + ([] if prior is None else [prior])
    native = prior is None and bits <= MAX_NATIVE_AXIS_BITS
    results: Results | None = [([], y.dtype), ([], no.dtype)] if native else None
    return run(demapping.moments, operands, results, native_rule=rule, axes=axes, axis_bits=bits)


def _of_moments(upstream: Tensors, _: Tensors, *symbols: Any) -> Pairs:
    return _of_symbols("moments_gradient", upstream, *symbols)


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
