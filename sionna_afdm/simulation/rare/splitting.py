"""One run of multilevel splitting: an unbiased estimate of the errors on the last level.

The initial samples are new blocks that fail on the first level. In each round, the walkers are
copied or dropped at random, and their weights are changed to keep the estimate unbiased. Each
walker then moves among the blocks that fail on its level, and passes a copy to the next level if it
fails there too.

A block may fail on one level and not on the level below, so that no walker would bring it up. To
count such blocks, a walker stays on its level until it fails on the lower level again. By Kac's
formula for return times, the blocks that the walker visits then represent all the blocks that fail
on its level.
"""

import math
from typing import NamedTuple

import numpy as np

from sionna_afdm.simulation.rare.levels import POPULATION, Levels, round_of_moves
from sionna_afdm.simulation.rare.walkers import BlockSender, Move, Walkers

_MOST_ROUNDS = 2000


class Outcome(NamedTuple):
    """The outcome of a run. The ``errors`` of different initial samples are uncorrelated."""

    #: The number of new blocks that were sent on the first level, including correct blocks.
    num_trials: int
    #: ``[initial samples, 2]``: the weighted bit and block errors of the descendants of each.
    errors: np.ndarray
    #: The bit errors on the last level, without weights.
    num_bit_errors: int
    #: Whether walkers were still on their way when the rounds ran out.
    is_cut_short: bool


class _Records(NamedTuple):
    """For each walker, the index of its level, its weight, and the initial sample it comes from."""

    level: np.ndarray
    weights: np.ndarray
    ancestors: np.ndarray

    def take(self, rows: np.ndarray) -> "_Records":
        return _Records(*(x[rows] for x in self))


def resample(expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw indices by systematic sampling, with ``expected[i]`` copies of i on average."""
    order = rng.permutation(len(expected))
    edges = np.cumsum(expected[order])
    return order[np.searchsorted(edges[:-1], np.arange(rng.uniform(), edges[-1]))]


def run(sender: BlockSender, levels: Levels, rng: np.random.Generator) -> Outcome:
    """Start from new blocks, and follow their descendants until none is left."""
    ebno_db = levels.moves.ebno_db
    top = len(ebno_db) - 1
    batches = math.ceil(POPULATION / (levels.rates[0] * sender.batch_size))
    walkers = sender.new_wrong_blocks(ebno_db[0], batches)
    records = _Records(np.zeros(walkers.size, int), np.ones(walkers.size), np.arange(walkers.size))
    sums = np.zeros([walkers.size, 2])
    arrived = 0.0
    num_bit_errors = 0
    for _ in range(_MOST_ROUNDS):
        if not walkers.size:
            break
        # A walker gets copies in proportion to its expected contribution to the estimate.
        shares = records.weights / levels.rates[records.level]
        expected = POPULATION * shares / (shares.sum() + arrived)
        rows = resample(expected, rng)
        walkers = walkers.take(rows)
        records = records._replace(weights=records.weights / expected).take(rows)
        if not walkers.size:
            break

        level, weights, ancestors = records
        typical = Move(*(x[level] for x in levels.moves))
        moves = round_of_moves(typical, walkers.size, rng)
        neighbours = [ebno_db[np.minimum(level + 1, top)], ebno_db[np.maximum(level - 1, 0)]]
        walkers, _, (above, below) = sender.walk(walkers, moves, neighbours)

        is_top = level == top
        np.add.at(sums, ancestors[is_top], weights[is_top, None] * walkers.errors[is_top])
        arrived += weights[is_top].sum() / levels.rates[top]
        num_bit_errors += int(walkers.errors[is_top, 0].sum())

        rises = (above[:, 0] > 0) & ~is_top
        stays = (below[:, 0] == 0) & (level > 0)
        walkers = Walkers.join([walkers._replace(errors=above).take(rises), walkers.take(stays)])
        parts = records._replace(level=level + 1).take(rises), records.take(stays)
        records = _Records(*map(np.concatenate, zip(*parts, strict=True)))
    return Outcome(batches * sender.batch_size, sums, num_bit_errors, walkers.size > 0)
