"""Runs a kernel on the chosen backend, compiled."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import tensorflow as tf

from sionna_afdm.core.compat import tapes, xla
from sionna_afdm.core.runtime import own_error
from sionna_afdm.kernels.backend import get_backend
from sionna_afdm.kernels.gradients import Pairs, attach
from sionna_afdm.kernels.native import loader, units

Tensors = tuple[tf.Tensor, ...]
Portable = Callable[..., Tensors]
Options = tuple[tuple[str, int], ...]
#: The fields of an ``xla.Result`` for each.
Results = Sequence[tuple[Any, ...]]


class Expansion(NamedTuple):
    """The kernel that forms a tensor from its compact operands."""

    function: Portable
    num_operands: int
    options: Options


class CompactOperand:
    """An operand that is a ``tensor``, or the ``expansion`` of its ``operands``, or both."""

    tensor: Any
    operands: Any
    expansion: Any


Operands = Sequence[tf.Tensor | CompactOperand]


class _Expanded(NamedTuple):
    """``portable``, for operands of which the one at ``place`` is compact."""

    portable: Portable
    place: int
    expansion: Expansion

    def __call__(self, *operands: tf.Tensor, **options: int) -> Tensors:
        function, count, sizes = self.expansion
        own, others = list(operands[: 1 - count]), operands[1 - count :]
        (own[self.place],) = function(own[self.place], *others, **dict(sizes))
        return self.portable(*own, **options)


class _Handler(NamedTuple):
    """A native kernel."""

    name: str
    results: tuple[xla.Result, ...]

    def __call__(self, *operands: tf.Tensor, **options: int) -> Tensors:
        return xla.call(self.name, operands, self.results, **options)


@functools.lru_cache(maxsize=512)
def _compiled(function: Portable, options: Options, specs: tuple[tf.TensorSpec, ...]) -> Portable:
    """One function for each signature, so that TensorFlow never has to retrace one."""

    def forward(*operands: tf.Tensor) -> Tensors:
        return function(*operands, **dict(options))

    return tf.function(forward, jit_compile=True, autograph=False).get_concrete_function(*specs)


def _portable_form(
    portable: Portable, operands: Operands, on_compact: Portable | None, prefer_tensor: bool
) -> tuple[Portable, list[tf.Tensor]]:
    """The tensors for a call, and the portable kernel that takes them."""
    tensors = [x.tensor if isinstance(x, CompactOperand) else x for x in operands]
    for place, operand in enumerate(operands):
        if not isinstance(operand, CompactOperand) or not operand.expansion:
            continue
        if operand.tensor is None or not prefer_tensor:
            first, *others = operand.operands
            expanded = cast(Portable, _Expanded(portable, place, operand.expansion))
            return on_compact or expanded, [*tensors[:place], first, *tensors[place + 1 :], *others]
    return portable, tensors


def _call(function: Portable, tensors: list[tf.Tensor], options: dict[str, int]) -> Tensors:
    specs = tuple(tf.TensorSpec(x.shape, x.dtype) for x in tensors)
    compiled = _compiled(function, tuple(options.items()), specs)
    try:
        return tuple(tapes.without_gradient(compiled, tensors))
    except tf.errors.InvalidArgumentError as error:
        raise own_error(error) or error from None


def evaluate(
    portable: Portable,
    operands: Operands,
    results: Results | None,
    on_compact: Portable | None = None,
    handler: str | None = None,
    /,
    **options: int,
) -> Tensors:
    """Call ``portable(*operands, **options)``, or the native ``handler`` for the same job.

    By default, the handler has the name of ``portable``. ``results`` describes what the handler
    returns, and is ``None`` if no handler can do this call.

    One operand may have a compact form of several tensors. The first of these takes the operand's
    place, and the others come last. The handler gets that form. So does ``on_compact``, which is a
    portable kernel for the compact form.

    The results have no gradient until a rule is attached to them.
    """
    if results is not None and get_backend() == "native":
        return call_handler(handler or portable.__name__, operands, results, **options)
    return _call(*_portable_form(portable, operands, on_compact, not on_compact), options)


def call_handler(name: str, operands: Operands, results: Results, **options: int) -> Tensors:
    """Call a native handler by its name. It need not have a portable counterpart."""
    described = tuple(xla.Result(tuple(shape), *rest) for shape, *rest in results)
    dtype = described[0].dtype
    handler = cast(Portable, _Handler(units.kernel(name, dtype).name, described))
    _, tensors = _portable_form(handler, operands, None, prefer_tensor=False)
    loader.require(units.of_call(name, tensors, dtype, options))
    return _call(handler, tensors, options)


def _autodiff(
    upstream: Tensors, _: Tensors, portable: Portable, options: Options, *given: tf.Tensor
) -> Pairs:
    # The forward pass runs again here, as XLA cannot hand the state of a loop to another call.
    yield from zip(portable(*given, **dict(options)), upstream, strict=True)


def run(
    portable: Portable,
    operands: Operands,
    results: Results | None,
    on_compact: Portable | None = None,
    /,
    native_rule: Any = None,
    **options: int,
) -> Tensors:
    """``evaluate``, with TensorFlow's gradient of the portable kernel.

    ``native_rule`` is a gradient rule and its arguments, as a tuple. If given, it replaces that
    gradient whenever the native handler runs.
    """
    outputs = evaluate(portable, operands, results, on_compact, None, **options)
    if native_rule and results is not None and get_backend() == "native":
        return attach(native_rule[0], outputs, *native_rule[1:])
    function, tensors = _portable_form(portable, operands, on_compact, prefer_tensor=True)
    return attach(_autodiff, outputs, function, tuple(options.items()), *tensors)
