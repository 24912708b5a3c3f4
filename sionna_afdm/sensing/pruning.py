"""Drops needless targets from a fit, by backward elimination.

An early target may stand for several echoes or for a sidelobe, which later targets explain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import loop
from sionna_afdm.sensing.echoes import Echoes
from sionna_afdm.sensing.refinement import Fit

#: ``_importance`` overstates the energy that a target explains by at most about this factor.
_ROUGH_IMPORTANCE = 10
#: ``((gains, positions), is_used, is_selected, fit)``: the fit, refined in the selected frames.
Refit = Callable[[tuple[tf.Tensor, tf.Tensor], tf.Tensor, tf.Tensor, Fit], Fit]


class _State(NamedTuple):
    """A fit, and the ``importance [B, P]`` of its targets, which is ∞ for those already tested."""

    fit: Fit
    is_tested: tf.Tensor
    importance: tf.Tensor


def _importance(echoes: Echoes, fit: Fit, is_tested: tf.Tensor) -> tf.Tensor:
    """``[B, P]``: roughly the energy that only this target explains, or ∞ if it needs no test.

    A neighbour at d < 1 cells can move to take over all but about d⁴ of a target's energy.
    """
    own = [x[:, :, None] for x in fit.coordinates()]
    others = echoes.nearest([x[:, None] for x in fit.coordinates()], to=own)
    axes = zip(own, others, echoes.cells, strict=True)
    squares = tf.add_n([((x - other) / cell) ** 2 for x, other, cell in axes])
    is_used = tf.not_equal(fit.gains, 0)
    is_neighbour = is_used[:, None] & ~np.eye(fit.gains.shape[1], dtype=bool) & (squares < 1)
    shares = tf.reduce_prod(tf.where(is_neighbour, squares**2, tf.ones_like(squares)), 2)
    energies = kernels.abs2(fit.gains) * echoes.num_samples
    return tf.where(is_used & ~is_tested, shares * energies, tf.constant(np.inf, shares.dtype))


def pruned(echoes: Echoes, refit: Refit, fit: Fit, least: tf.Tensor) -> Fit:
    """``fit`` without each target whose loss raises the residual energy by less than ``least``."""
    count = fit.gains.shape[1]

    def has_suspect(state: _State) -> tf.Tensor:
        return tf.reduce_min(state.importance, 1) < _ROUGH_IMPORTANCE * least

    def try_without_one(state: _State) -> tuple[_State]:
        fit, is_tried = state.fit, has_suspect(state)
        place = tf.argmin(state.importance, 1, tf.int32)
        is_dropped = is_tried[:, None] & tf.equal(tf.range(count), place[:, None])
        gains = tf.where(is_dropped, tf.zeros_like(fit.gains), fit.gains)
        fewer = refit((gains, fit.positions), tf.not_equal(gains, 0), is_tried, fit)
        fit = fit.replaced(fewer.energy - fit.energy < least, fewer)
        is_tested = state.is_tested | is_dropped
        return (_State(fit, is_tested, _importance(echoes, fit, is_tested)),)

    none = tf.zeros_like(fit.gains, tf.bool)
    start = _State(fit, none, _importance(echoes, fit, none))
    (end,) = loop(try_without_one, (start,), count, lambda state: tf.reduce_any(has_suspect(state)))
    return end.fit
