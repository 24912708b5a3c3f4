"""``Ψ = L D Lᴴ`` for Hermitian band matrices, and the band of the inverse.

A band is ``[n, w + 1, B]``, with ``Ψ(j + d, j)`` at ``[j, d]``. Each loop carries a window of w²
entries.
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

    No pivot is below the diagonal loading ``least``, so that floor only undoes rounding errors.
    """
    w = psi.re.shape[1] - 1

    def step(state: Any, inputs: Any) -> tuple[Any, Any]:
        # What the columns so far take away from the next w rows and columns of Ψ, and from b.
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


def substitute(lower: Split, inverse: tf.Tensor, z: Split) -> tuple[Split, Split]:
    """Step 5, and Takahashi's recursion beside it: the solution and the band of ``Ψ⁻¹``."""
    w = lower.re.shape[1]

    def step(state: Any, inputs: Any) -> tuple[Any, Any]:
        # window[k, d] = Ψ⁻¹(j + 1 + d, j + 1 + k)
        (window, later), (column, reciprocal, right) = state, inputs
        column = settle(column)
        below = settle(sum_of_products(window, column).scale(-1.0))
        s = right.scale(reciprocal).minus(dot(column, later))
        s, diagonal = settle((s, reciprocal - dot(column, below).re))
        entries = concat([Split(diagonal[None], tf.zeros_like(diagonal)[None]), below])
        rest = concat([below.conj().at(_HEAD, None), window.at(_HEAD, _HEAD)], axis=1)
        window = concat([entries.at(None, _HEAD), rest])
        return (window, concat([s.at(None), later.at(_HEAD)])), (s, entries)

    state = (_zeros([w, w], inverse), _zeros([w], inverse))
    like = (z.at(0), _zeros([w + 1], inverse))
    _, outputs = scan(step, state, (lower, inverse, z), like, reverse=True)
    return outputs
