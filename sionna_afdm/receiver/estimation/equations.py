"""The normal equations of the iterative fit, and their solution by conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import loop, pad_last_axis
from sionna_afdm.kernels.gradients import Pairs, attach, fixed

#: The steps end when the solver's error is about this share of the estimation error.
_MOST_EXCESS = 0.05
#: Only a solve that rounding errors keep from converging takes this many steps.
_MOST_STEPS = 500
#: A tap that seems empty keeps this share of its estimate's error variance as its power.
_LEAST_POWER = 0.05
#: The solve for a gradient ends when this share of its residual's energy is left.
_LEFT_OF_GRADIENT = 1e-6


def _dot(u: tf.Tensor, v: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(tf.math.real(tf.math.conj(u) * v), [1, 2, 3], keepdims=True)


class Equations(NamedTuple):
    """``(G + 1 / prior) c = matched``, for coefficients ``[B, tx, D, Q+1]``.

    Attributes:
        times_gram: Computes ``G c``, where G is the Gram matrix, from c and the ``operands``.
        diagonal: G's mean over the delays, ``[B, tx, D, 1]``.
        information: For each basis function, the part of the diagonal that the earlier basis
            functions do not explain.
        has_weights: Whether ``times_gram`` also reads trainable weights.
    """

    times_gram: Callable[..., tf.Tensor]
    operands: tuple[tf.Tensor, ...]
    matched: tf.Tensor
    diagonal: tf.Tensor
    information: tf.Tensor
    has_weights: bool = False

    def times_matrix(self, c: tf.Tensor, prior: tf.Tensor) -> tf.Tensor:
        """``(G + 1 / prior) c``."""
        return self.times_gram(c, *self.operands) + kernels.scale(c, 1 / prior)

    def solve(self, prior: tf.Tensor, start: tf.Tensor | None = None) -> tf.Tensor:
        """Solve for c, from the first guess ``start`` if there is one."""
        # A custom gradient would miss the weights, so backpropagate through the steps instead.
        if self.has_weights:
            return self.iterate(prior, start)
        return attach(_of_solution, fixed(self).iterate(*fixed((prior, start))), self, prior)

    def iterate(
        self, prior: tf.Tensor, start: tf.Tensor | None, share: float | None = None
    ) -> tf.Tensor:
        """Run conjugate gradients until each frame has converged.

        With ``share``, a frame stops when that share of its first residual energy is left.
        """

        def progress_of(residual: tf.Tensor) -> tf.Tensor:
            return _dot(residual, kernels.scale(residual, variances))

        def step(
            c: tf.Tensor, residual: tf.Tensor, direction: tf.Tensor, progress: tf.Tensor
        ) -> tuple[tf.Tensor, ...]:
            image = self.times_matrix(direction, prior)
            length = tf.math.divide_no_nan(progress, _dot(direction, image))
            length *= tf.cast(progress > enough, length.dtype)
            c, residual = (
                c + kernels.scale(direction, length),
                residual - kernels.scale(image, length),
            )
            new = progress_of(residual)
            kept = kernels.scale(direction, tf.math.divide_no_nan(new, progress))
            return c, residual, kernels.scale(residual, variances) + kept, new

        variances = prior / (1 + self.diagonal * prior)
        enough = _MOST_EXCESS * tf.reduce_sum(self.diagonal * variances, [1, 2, 3], keepdims=True)
        residual = self.matched if start is None else self.matched - self.times_matrix(start, prior)
        enough = enough if share is None else share * progress_of(residual)
        first = 0 * residual if start is None else start
        state = (first, residual, kernels.scale(residual, variances), progress_of(residual))
        return loop(step, state, _MOST_STEPS, lambda *x: tf.reduce_any(x[3] > enough))[0]

    def variances(self, prior: tf.Tensor) -> tf.Tensor:
        """The error variances of the solution."""
        return prior / (1 + self.information * prior)

    def learn_powers(self, c: tf.Tensor, prior: tf.Tensor) -> tf.Tensor:
        """The powers ``[B, tx, 1, Q+1]`` that explain ``c``, smoothed over the delays."""

        def total(x: tf.Tensor) -> tf.Tensor:
            padded = pad_last_axis(tf.reduce_sum(x, 2, keepdims=True), before=1, after=1)
            return padded[..., :-2] + 2 * padded[..., 1:-1] + padded[..., 2:]

        # The solution is the truth times a gain, plus noise.
        variances = self.variances(prior)
        gains = self.information * variances
        noise, weight = total(gains * variances), total(gains**2)
        signal = tf.maximum(total(kernels.abs2(c)) - noise, _LEAST_POWER * noise)
        return tf.clip_by_value(signal / (weight + kernels.tiny(c.dtype)), 1e-12, 1)


def _of_solution(
    upstream: tf.Tensor, c: tf.Tensor, equations: Equations, prior: tf.Tensor
) -> Pairs:
    """The gradient of the exact solution. One more solve gives the gradient of the residual."""
    size = tf.reduce_max(abs(upstream), [1, 2, 3], keepdims=True) + kernels.tiny(c.dtype)
    adjoint = fixed(equations)._replace(matched=kernels.scale(upstream, 1 / size))
    u = fixed(adjoint.iterate(fixed(prior), None, _LEFT_OF_GRADIENT))
    yield equations.matched - equations.times_matrix(c, prior), kernels.scale(u, size)
