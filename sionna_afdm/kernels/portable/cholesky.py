"""``Ψ = L D Lᴴ`` for Hermitian band matrices, and the band of the inverse.

A band of width w is ``[n, w + 1, B]``, with ``Ψ(j + d, j)`` at ``[j, d]``. The state of each loop
is a window of w² entries. Step numbers refer to the letter's Algorithm 1.
"""

from typing import Any

import tensorflow as tf

from sionna_afdm.kernels.portable.split import Split, concat, dot, scan, settle, sum_of_products

_ALL, _TAIL, _HEAD = slice(None), slice(1, None), slice(-1)


def _zeros(shape: list[int], like: tf.Tensor) -> Split:
    zeros = tf.zeros([*shape, tf.shape(like)[-1]], like.dtype)
    zeros = tf.ensure_shape(zeros, [*shape, like.shape[-1]])
    return Split(zeros, zeros)


def factor(psi: Split, b: Split, least: tf.Tensor) -> tuple[Split, tf.Tensor, Split]:
    """Steps 2 and 4: L below its diagonal ``[n, w, B]``, 1 / D, and ``L⁻¹ b``.

    In exact arithmetic, no pivot is below the diagonal loading ``least``. So raising a pivot to
    ``least`` only corrects rounding errors.
    """
    w = psi.re.shape[1] - 1

    def step(state: tuple[Split, Split], inputs: tuple[Split, Split, tf.Tensor]) -> tuple[Any, Any]:
        # The state is what the earlier columns subtract from the next w rows and columns of Ψ, and
        # from b.
        (update, carried), (column, right, floor) = state, inputs
        column = column.minus(update.at(0).pad((0, 1)))
        inverse = 1 / tf.maximum(column.re[0], floor)
        below = column.at(_TAIL)
        lower, z = below.scale(inverse), right.minus(carried.at(0))
        below, lower, update = settle((below, lower, update.at(_TAIL, _TAIL).pad((0, 1), (0, 1))))
        update = update.plus(below.conj().at(_ALL, None).times(lower.at(None)))
        carried = carried.at(_TAIL).pad((0, 1)).plus(lower.times(z))
        return (update, carried), (lower, inverse, z)

    state = (_zeros([w, w], least), _zeros([w], least))
    _, outputs = scan(step, state, (psi, b, least), like=(state[1], least[0], b.at(0)))
    return outputs


def _slide(window: Split, diagonal: tf.Tensor, below: Split) -> tuple[Split, Split]:
    """A column of a Hermitian band, and the window that begins with it."""
    entries = concat([Split(diagonal[None], tf.zeros_like(diagonal)[None]), below])
    rest = concat([below.conj().at(_HEAD, None), window.at(_HEAD, _HEAD)], axis=1)
    return entries, concat([entries.at(None, _HEAD), rest])


def substitute(lower: Split, inverse: tf.Tensor, z: Split) -> tuple[Split, Split]:
    """Step 5 and Takahashi's recursion in one loop.

    Returns the solution and the band of ``Ψ⁻¹``.
    """
    w = lower.re.shape[1]

    def step(state: tuple[Split, Split], inputs: tuple[Split, tf.Tensor, Split]) -> tuple[Any, Any]:
        # window[k, d] = Ψ⁻¹(j + 1 + d, j + 1 + k)
        (window, later), (column, reciprocal, right) = state, inputs
        column = settle(column)
        below = settle(sum_of_products(window, column).scale(-1.0))
        s = right.scale(reciprocal).minus(dot(column, later))
        s, diagonal = settle((s, reciprocal - dot(column, below).re))
        entries, window = _slide(window, diagonal, below)
        return (window, concat([s.at(None), later.at(_HEAD)])), (s, entries)

    state = (_zeros([w, w], inverse), _zeros([w], inverse))
    like = (z.at(0), _zeros([w + 1], inverse))
    _, outputs = scan(step, state, (lower, inverse, z), like, reverse=True)
    return outputs


def solve(lower: Split, inverse: tf.Tensor, b: Split) -> Split:
    """Steps 4 and 5 for K other right-hand sides, ``b [n, K, B]``."""

    def forward(carried: Split, inputs: tuple[Split, Split]) -> tuple[Split, Split]:
        column, right = inputs
        z = right.minus(carried.at(0))
        return carried.at(_TAIL).pad((0, 1)).plus(column.at(_ALL, None).times(z)), z

    def backward(later: Split, inputs: tuple[Split, tf.Tensor, Split]) -> tuple[Split, Split]:
        column, reciprocal, z = inputs
        s = settle(z.scale(reciprocal).minus(sum_of_products(later, column.conj().at(_ALL, None))))
        return concat([s.at(None), later.at(_HEAD)]), s

    start = _zeros([lower.re.shape[1], b.re.shape[1]], inverse)
    _, z = scan(forward, start, (lower, b), like=start.at(0))
    return scan(backward, start, (lower, inverse, z), like=start.at(0), reverse=True)[1]


def _factor_slope(lower: Split, inverse: tf.Tensor, added: tf.Tensor) -> tuple[Split, tf.Tensor]:
    """The derivatives of L and of 1 / D, as a multiple of ``added [n, B]`` is added to diag(Ψ)."""
    w = lower.re.shape[1]

    def step(update: Split, inputs: tuple[Split, tf.Tensor, tf.Tensor]) -> tuple[Split, Any]:
        column, reciprocal, own = inputs
        pivot, below = own - update.re[0, 0], update.at(0, _TAIL).pad((0, 1)).scale(-1.0)
        scaled = below.minus(column.scale(pivot))
        below, scaled, update = settle((below, scaled, update.at(_TAIL, _TAIL).pad((0, 1), (0, 1))))
        update = update.plus(below.conj().at(_ALL, None).times(column.at(None)))
        update = update.plus(column.conj().at(_ALL, None).times(scaled.at(None)))
        return update, (scaled.scale(reciprocal), -(pivot * reciprocal) * reciprocal)

    like = (_zeros([w], inverse), inverse[0])
    return scan(step, _zeros([w, w], inverse), (lower, inverse, added), like)[1]


def inverse_slope(lower: Split, inverse: tf.Tensor, added: tf.Tensor) -> tuple[tf.Tensor, Split]:
    """The diagonal of ``Z = Ψ⁻¹``, and the band of its derivative ``-Z diag(added) Z``.

    Each step of Takahashi's recursion is computed together with its derivative.
    """
    w = lower.re.shape[1]

    def step(state: tuple[Split, Split], inputs: Any) -> tuple[Any, Any]:
        (window, d_window), (column, reciprocal, d_column, d_reciprocal) = state, settle(inputs)
        below = sum_of_products(window, column).scale(-1.0)
        d_below = sum_of_products(d_window, column).plus(sum_of_products(window, d_column))
        below, d_below = settle((below, d_below.scale(-1.0)))
        diagonal = reciprocal - dot(column, below).re
        d_diagonal = d_reciprocal - dot(d_column, below).re - dot(column, d_below).re
        diagonal, d_diagonal = settle((diagonal, d_diagonal))
        d_entries, d_window = _slide(d_window, d_diagonal, d_below)
        return (_slide(window, diagonal, below)[1], d_window), (diagonal, d_entries)

    inputs = (lower, inverse, *_factor_slope(lower, inverse, added))
    start, like = _zeros([w, w], inverse), (inverse[0], _zeros([w + 1], inverse))
    return scan(step, (start, start), inputs, like, reverse=True)[1]
