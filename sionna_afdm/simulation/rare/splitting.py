"""One climb of a ladder: an unbiased estimate of the errors on its last rung.

The roots are new blocks that fail on the first rung. In each round, the walkers are copied or
dropped at random, and their weights are changed to keep the estimate unbiased. Each walker then
moves among the blocks that fail on its rung, and passes a copy to the next rung if it fails there
too.

A block may fail on one rung and not on the rung below, so that no walker would bring it up. To
count such blocks, a walker stays on its rung until it fails on the lower rung again. By Kac's
formula for return times, the blocks that the walker visits then represent all the blocks that fail
on its rung.
"""

import math
from typing import NamedTuple

import numpy as np

from sionna_afdm.simulation.rare.levels import POPULATION, Ladder, round_of_moves
from sionna_afdm.simulation.rare.walkers import Move, Mover, Walkers

_MOST_ROUNDS = 2000


class Climb(NamedTuple):
    """The outcome of a climb. The ``errors`` of different roots are uncorrelated."""

    #: The number of new blocks that were sent on the first rung, including correct blocks.
    num_trials: int
    #: ``[roots, 2]``: the weighted bit and block errors of each root's descendants.
    errors: np.ndarray
    #: The bit errors on the last rung, without weights.
    num_bit_errors: int
    #: Whether walkers were still on their way when the rounds ran out.
    is_cut_short: bool


class _Records(NamedTuple):
    """For each walker, its rung, its weight and the root that it descends from."""

    rungs: np.ndarray
    weights: np.ndarray
    roots: np.ndarray

    def take(self, rows: np.ndarray) -> "_Records":
        return _Records(*(x[rows] for x in self))


def resample(expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw indices by systematic sampling, with ``expected[i]`` copies of i on average."""
    order = rng.permutation(len(expected))
    edges = np.cumsum(expected[order])
    return order[np.searchsorted(edges[:-1], np.arange(rng.uniform(), edges[-1]))]


def climb(mover: Mover, ladder: Ladder, rng: np.random.Generator) -> Climb:
    """Start from new blocks, and follow their descendants until none is left."""
    levels, top = ladder.moves.ebno_db, len(ladder.rates) - 1
    batches = math.ceil(POPULATION / (ladder.rates[0] * mover.batch_size))
    walkers = mover.fresh(levels[0], batches)
    records = _Records(np.zeros(walkers.size, int), np.ones(walkers.size), np.arange(walkers.size))
    sums, arrived, num_bit_errors = np.zeros([walkers.size, 2]), 0.0, 0
    for _ in range(_MOST_ROUNDS):
        if not walkers.size:
            break
        # A walker gets copies in proportion to its expected contribution to the estimate.
        shares = records.weights / ladder.rates[records.rungs]
        expected = POPULATION * shares / (shares.sum() + arrived)
        rows = resample(expected, rng)
        walkers = walkers.take(rows)
        records = records._replace(weights=records.weights / expected).take(rows)
        if not walkers.size:
            break

        rungs, weights, roots = records
        moves = round_of_moves(Move(*(x[rungs] for x in ladder.moves)), walkers.size, rng)
        neighbours = [levels[np.minimum(rungs + 1, top)], levels[np.maximum(rungs - 1, 0)]]
        walkers, _, (above, below) = mover.walk(walkers, moves, neighbours)

        is_top = rungs == top
        np.add.at(sums, roots[is_top], weights[is_top, None] * walkers.errors[is_top])
        arrived += weights[is_top].sum() / ladder.rates[top]
        num_bit_errors += int(walkers.errors[is_top, 0].sum())

        rises, stays = (above[:, 0] > 0) & ~is_top, (below[:, 0] == 0) & (rungs > 0)
        walkers = Walkers.join([walkers._replace(errors=above).take(rises), walkers.take(stays)])
        parts = records._replace(rungs=rungs + 1).take(rises), records.take(stays)
        records = _Records(*map(np.concatenate, zip(*parts, strict=True)))
    return Climb(batches * mover.batch_size, sums, num_bit_errors, walkers.size > 0)
