"""The levels of Eb/N0 that lead up to a point. They are learnt on blocks that are not counted."""

import math
from typing import NamedTuple

import numpy as np

from sionna_afdm.simulation.rare.walkers import BlockSender, Move

#: The number of walkers on a level.
POPULATION = 1024
#: No level is added once the share of wrong blocks falls below this.
LOWEST_RATE = 1e-16
#: A round has two moves for each of the channel's numbers, up to this many.
_MOST_CHANNEL_MOVES = 16
#: The share of new blocks that fail on the first level, and of walkers that fail on the next one.
_FIRST_RATE, _SURVIVAL = 0.05, 0.3
#: Steps are tuned so that this share of the moves is kept.
_ACCEPTANCE = 0.35
#: Each step is multiplied or divided by a random factor up to this, as walkers differ.
_JITTER = 2.7
#: At least this share of the walkers must fail again when sent again.
_LEAST_REPEATS = 0.1
_MOST_LEVELS = 200
_LOWEST_DB = -100.0


class Levels(NamedTuple):
    """Arrays with a first axis for the levels. The last level is the point itself."""

    #: Each level's Eb/N0, and the typical steps of its moves.
    moves: Move
    #: A rough value of the share of wrong blocks.
    rates: np.ndarray
    #: A run that has not ended by this time is dropped.
    deadline: float


class TooRare(Exception):
    """The errors are rarer than ``LOWEST_RATE``."""


class SplittingError(RuntimeError):
    """The errors cannot be followed from one Eb/N0 to the next."""


def _kinds(typical: Move) -> list[str]:
    """The field of ``Draws`` that each move of one round renews, in order."""
    half = ["channel"] * min(typical.channel.shape[-1], _MOST_CHANNEL_MOVES // 2)
    return ["noise", *half, "bits", "noise", *half]


def _focus(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """``[count, size]``: factors that move all of a row's numbers a little, or a few far."""
    shares = float(size) ** -rng.uniform(size=[count, 1])
    places = rng.uniform(size=[count, size])
    return ((places < shares) | (places == places.min(1, keepdims=True))) / shares


def round_of_moves(typical: Move, count: int, rng: np.random.Generator) -> list[Move]:
    """The moves of one round for ``count`` walkers. Each renews one kind of random numbers."""
    moves = []
    for kind in _kinds(typical):
        factors = _JITTER ** rng.uniform(-1, 1, count)
        if kind == "channel":
            factors = factors[:, None] * _focus(count, typical.channel.shape[-1], rng)
        step = np.minimum(getattr(typical, kind) * factors, 1)
        moves.append(Move(typical.ebno_db, **{kind: step}))
    return moves


def _first_level(sender: BlockSender, highest_db: float) -> float:
    """About the highest Eb/N0 at which ``_FIRST_RATE`` of the blocks fail."""
    batches = math.ceil(POPULATION / 2 / sender.batch_size)

    def is_frequent(ebno_db: float) -> bool:
        return (
            sender.new_wrong_blocks(ebno_db, batches).size
            >= _FIRST_RATE * batches * sender.batch_size
        )

    high, distance = highest_db, 4.0
    while not is_frequent(low := high - distance):
        if low < _LOWEST_DB:
            raise SplittingError("the link makes few errors at any Eb/N0")
        high, distance = low, 2 * distance
    while high - low > 0.2:
        middle = (low + high) / 2
        low, high = (middle, high) if is_frequent(middle) else (low, middle)
    return low


class _PilotRun:
    """One population of walkers that tunes the step sizes and the spacing of the levels."""

    def __init__(self, sender: BlockSender, ebno_db: float, rng: np.random.Generator) -> None:
        self._sender, self._rng, self.ebno_db = sender, rng, ebno_db
        batches = math.ceil(POPULATION / 2 / (_FIRST_RATE * sender.batch_size))
        self._walkers = sender.new_wrong_blocks(ebno_db, batches)
        self.rate = self._walkers.size / (batches * sender.batch_size)
        self._steps = dict.fromkeys(("bits", "channel", "noise"), 0.5)
        self._rise_db = 1.0
        self._lower_db = ebno_db
        self._repeats = 1.0

    def _typical_move(self) -> Move:
        """The level's steps. A channel step scales with the spread, so faded gains move little."""
        channel = self._steps["channel"] * self._walkers.channel.std(0)
        return Move(self.ebno_db, self._steps["bits"], channel, self._steps["noise"])

    def settle(self, num_rounds: int) -> Move:
        """Fill the level with copies, move the copies apart, and return the tuned steps."""
        if not self._walkers.size:
            raise SplittingError(
                f"no block that failed at a lower Eb/N0 fails at {self.ebno_db:.1f} dB"
            )
        copies = np.resize(self._rng.permutation(self._walkers.size), POPULATION)
        self._walkers = self._walkers.take(copies)
        for index in range(num_rounds):
            typical = self._typical_move()
            moves = round_of_moves(typical, POPULATION, self._rng)
            kinds = _kinds(typical)
            tests = [self.ebno_db, self._lower_db] if index == num_rounds - 1 else []
            self._walkers, are_kept, errors = self._sender.walk(self._walkers, moves, tests)
            for kind in set(kinds):
                excess = are_kept[np.array(kinds) == kind].mean() - _ACCEPTANCE
                self._steps[kind] = min(self._steps[kind] * math.exp(4 * excess), _JITTER)
        self._repeats, also_below = np.mean(errors[..., 0] > 0, 1)
        if min(self._repeats, also_below) < _LEAST_REPEATS:
            raise SplittingError(
                f"at {self.ebno_db:.1f} dB, a wrong block seldom fails again with the same bits, "
                "channel and noise, so other random numbers cause its errors"
            )
        # The walkers that rose represent only the blocks that also fail on the level below.
        if self._lower_db < self.ebno_db:
            self.rate /= also_below
        return self._typical_move()

    def rise(self, highest_db: float) -> None:
        """Go to the Eb/N0 at which about ``_SURVIVAL`` of the walkers still fail."""
        for _ in range(8):
            is_last = self.ebno_db + 1.2 * self._rise_db >= highest_db
            higher_db = highest_db if is_last else self.ebno_db + self._rise_db
            (errors,) = self._sender.walk(self._walkers, [], [higher_db]).test_errors
            survival = np.mean(errors[:, 0] > 0)
            # The logarithm of the survival is about proportional to the rise.
            stretch = math.log(_SURVIVAL) / math.log(np.clip(survival / self._repeats, 0.01, 0.9))
            self._rise_db = (higher_db - self.ebno_db) * min(stretch, 2)
            if stretch > 0.7 and (stretch < 1.5 or is_last):
                break
        self._walkers = self._walkers._replace(errors=errors).take(errors[:, 0] > 0)
        self._lower_db, self.ebno_db = self.ebno_db, higher_db
        self.rate *= survival


def learn_levels(sender: BlockSender, ebno_db: float, rng: np.random.Generator) -> Levels:
    """Find the levels up to ``ebno_db`` in a pilot run. They affect only the variance."""
    pilot = _PilotRun(sender, _first_level(sender, ebno_db), rng)
    moves = [pilot.settle(3)]
    rates = [pilot.rate]
    while pilot.ebno_db < ebno_db:
        if pilot.rate < LOWEST_RATE:
            raise TooRare
        if len(moves) == _MOST_LEVELS:
            raise SplittingError(f"{_MOST_LEVELS} levels reach only {pilot.ebno_db:.1f} dB")
        pilot.rise(ebno_db)
        moves.append(pilot.settle(1))
        rates.append(pilot.rate)
    by_field = zip(*moves, strict=True)
    return Levels(Move(*map(np.array, by_field)), np.array(rates), sender.deadline)
