"""Complex tensors as two real tensors with the batch axis last, which XLA can vectorise."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import tensorflow as tf

from sionna_afdm.core import loop
from sionna_afdm.core.compat.xla import barrier

#: Sums of more terms are not unrolled, and run in a loop or a reduction. That is slower, but
#: compiles quickly.
MOST_SPELT_OUT = 48
Nest = TypeVar("Nest")


class Split(NamedTuple):
    """A complex tensor. As a named tuple it can be the state of a loop."""

    re: tf.Tensor
    im: tf.Tensor

    @classmethod
    def of(cls, z: tf.Tensor) -> "Split":
        """Split ``z``, and keep the order of its axes."""
        return cls(tf.math.real(z), tf.math.imag(z))

    @classmethod
    def batch_last(cls, z: tf.Tensor) -> "Split":
        """Split ``z``, and move its first axis to the end."""
        return cls.of(z).map(lambda x: tf.transpose(x, [*range(1, z.shape.rank), 0]))

    def batch_first(self) -> tf.Tensor:
        """The complex tensor ``[B, N]`` of parts ``[N, B]``."""
        return tf.complex(tf.transpose(self.re), tf.transpose(self.im))

    def map(self, function: Callable[[tf.Tensor], tf.Tensor]) -> "Split":
        """Apply a real-linear function to both parts."""
        return Split(function(self.re), function(self.im))

    def at(self, *index: object) -> "Split":
        """Index both parts."""
        return self.map(lambda x: x[index])

    def pad(self, *widths: tuple[int, int]) -> "Split":
        """Pad the leading axes with zeros."""
        return self.map(lambda x: tf.pad(x, [*widths] + [(0, 0)] * (x.shape.rank - len(widths))))

    def total(self, axis: int = 0) -> "Split":
        """Sum over an axis."""
        return self.map(lambda x: tf.reduce_sum(x, axis))

    def conj(self) -> "Split":
        """The conjugate."""
        return Split(self.re, -self.im)

    def norm(self) -> tf.Tensor:
        """The squared magnitude."""
        return self.re * self.re + self.im * self.im

    def scale(self, factor: tf.Tensor | float) -> "Split":
        """The product with a real number."""
        return Split(self.re * factor, self.im * factor)

    def plus(self, other: "Split") -> "Split":
        """The sum."""
        return Split(self.re + other.re, self.im + other.im)

    def minus(self, other: "Split") -> "Split":
        """The difference."""
        return Split(self.re - other.re, self.im - other.im)

    def times(self, other: "Split") -> "Split":
        """The product."""
        return Split(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )


def settle(values: Nest) -> Nest:
    """Make XLA compute these values here, instead of fusing them into later operations.

    XLA does not vectorise arithmetic into which it has fused a pad or a transpose.
    """
    return tf.nest.pack_sequence_as(values, barrier(*tf.nest.flatten(values)))


def add(terms: Iterable[Split]) -> Split:
    """The sum, element by element. On a CPU that is far faster than a reduction over an axis."""
    return functools.reduce(Split.plus, terms)


def sum_of_products(a: Split, b: Split) -> Split:
    """``Σ_k a[k] b[k]``."""
    if a.re.shape[0] <= MOST_SPELT_OUT:
        return add(a.at(k).times(b.at(k)) for k in range(a.re.shape[0]))
    return a.times(b.at(slice(None), *[None] * (a.re.shape.rank - b.re.shape.rank))).total()


def dot(a: Split, b: Split) -> Split:
    """``Σ_k conj(a[k]) b[k]``."""
    return sum_of_products(a.conj(), b)


def concat(parts: Sequence[Split], axis: int = 0) -> Split:
    """``tf.concat`` on both parts."""
    return Split(tf.concat([p.re for p in parts], axis), tf.concat([p.im for p in parts], axis))


def stack(parts: Sequence[Split], axis: int = 0) -> Split:
    """``tf.stack`` on both parts."""
    return Split(tf.stack([p.re for p in parts], axis), tf.stack([p.im for p in parts], axis))


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    state: Any,
    inputs: object,
    like: object,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """Run ``state, output = step(state, inputs[i])``. Return the last state and all outputs.

    Unlike ``tf.scan`` it does not stack the states. ``like`` has the form of one output.
    """
    nest = tf.nest.map_structure
    length = tf.nest.flatten(inputs)[0].shape[0]
    sources = nest(lambda x: tf.TensorArray(x.dtype, length).unstack(x), inputs)
    targets = nest(lambda x: tf.TensorArray(x.dtype, length, element_shape=x.shape), like)

    def body(count: tf.Tensor, state: Any, targets: Any) -> tuple[tf.Tensor, Any, Any]:
        i = length - 1 - count if reverse else count
        new, output = step(state, nest(lambda source: source.read(i), sources))
        return count + 1, new, nest(lambda target, x: target.write(i, x), targets, output)

    _, state, targets = loop(body, (0, state, targets), length, lambda count, *_: count < length)
    return state, nest(lambda t, x: tf.ensure_shape(t.stack(), [length, *x.shape]), targets, like)
