"""Walkers, which are wrong blocks with their random numbers, and the moves that change them."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm import kernels
from sionna_afdm.core import loop
from sionna_afdm.core.randomness import random_words, tf_rng
from sionna_afdm.core.runtime import own_error
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.replay import Draws, Replay

#: One call of the compiled program sends its blocks at most this often.
_MOST_MOVES = 21
#: The last few walkers of a run can take many rounds. Their batches are smaller by this factor.
_SMALL_SHARE = 8
_Program = Callable[..., list[tf.Tensor]]


class OutOfTime(Exception):
    """The point's ``max_seconds`` have passed."""


def check_time(deadline: float) -> None:
    """Raise ``OutOfTime`` after the ``deadline``, which is on the clock of ``time.time``."""
    if time.time() > deadline:
        raise OutOfTime


class Walkers(NamedTuple):
    """Blocks as NumPy arrays, one row per block: the ``Draws``, and the bit and block errors."""

    bits: np.ndarray
    channel: np.ndarray
    noise: np.ndarray
    errors: np.ndarray

    @property
    def size(self) -> int:
        """The number of walkers."""
        return len(self.errors)

    def take(self, rows: np.ndarray) -> "Walkers":
        """The walkers that ``rows`` selects. It holds indices or a mask."""
        return Walkers(*(x[rows] for x in self))

    @staticmethod
    def join(parts: Sequence["Walkers"]) -> "Walkers":
        """The walkers of all ``parts``, in order."""
        return Walkers(*map(np.concatenate, zip(*parts, strict=True)))


class Move(NamedTuple):
    """An Eb/N0, and how much of each kind of ``Draws`` to renew, from 0 for none to 1 for all.

    ``channel`` has a step for each number. All fields may have a first axis for the walkers.
    """

    ebno_db: Any
    bits: Any = 0.0
    channel: Any = 0.0
    noise: Any = 0.0


class Walk(NamedTuple):
    """The outcome of ``BlockSender.walk``."""

    walkers: Walkers
    #: ``[moves, walkers]``: whether each move was kept.
    are_kept: np.ndarray
    #: ``[tests, walkers, 2]``: the bit and block errors in each test.
    test_errors: np.ndarray


def propose(draws: Draws, move: Move) -> Draws:
    """Propose nearby draws. If ``draws`` are distributed like new draws, so is the result.

    A normal number x becomes ``√(1 - step²) x + step ξ``, where ξ is a new normal number
    (preconditioned Crank-Nicolson). A run of consecutive bits is drawn again, and its mean length
    is ``step`` times the number of bits. Both changes are reversible.
    """
    blocks, num_bits = draws.bits.shape
    real = draws.bits.dtype
    start, rounding = tf.unstack(tf_rng().uniform([2, blocks, 1], dtype=tf.float64))
    length = tf.cast(move.bits[:, None] * num_bits + rounding, tf.int32)
    distance = tf.range(num_bits) - tf.cast(start * num_bits, tf.int32)
    is_renewed = tf.where(distance < 0, distance + num_bits, distance) < length
    bits = tf.where(is_renewed, random_bits(blocks, num_bits, real), draws.bits)

    fresh = tf.cast(tf_rng().normal(draws.channel.shape), tf.float64)
    channel = tf.sqrt(1 - move.channel**2) * draws.channel + move.channel * fresh

    variance = move.noise**2
    kept = kernels.scale(draws.noise, tf.cast(tf.sqrt(1 - variance), real)[:, None])
    noise = kernels.add_noise(kept, tf.cast(variance, real), random_words([2], tf.uint32))
    return Draws(bits, channel, noise)


def _count_errors(sent: tf.Tensor, found: tf.Tensor) -> tf.Tensor:
    """``[blocks, 2]``: the wrong bits and the wrong words. A NaN decision gives a NaN count."""
    marks = tf.abs(sent - tf.cast(found, sent.dtype))
    by_word = tf.cast(tf.linalg.matvec(marks, tf.ones_like(marks[0, 0])), tf.float32)
    return tf.stack([tf.reduce_sum(x, 1) for x in (by_word, tf.minimum(by_word, 1))], 1)


class BlockSender:
    """Sends walkers through the link, ``batch_size`` at a time.

    Attributes:
        num_sent: The blocks that it has sent so far.
        deadline: After this time, sending raises ``OutOfTime``.
    """

    def __init__(
        self, replay: Replay, real: tf.DType, batch_size: int, graph_mode: str | None
    ) -> None:
        self._replay, self.batch_size, self._graph_mode = replay, batch_size, graph_mode
        self.num_sent, self.deadline = 0, math.inf
        self._programs: dict[int, _Program] = {}
        complex_type = tf.complex64 if real == tf.float32 else tf.complex128
        pairs = zip(replay.sizes, (real, tf.float64, complex_type), strict=True)
        self._blank = [tf.zeros([batch_size, n], dtype) for n, dtype in pairs]

    def _program(self, inputs: Sequence[tf.Tensor]) -> _Program:
        """``_try_moves``, traced once for each number of walkers."""
        if self._graph_mode is None:
            return self._try_moves
        if (count := inputs[0].shape[0]) not in self._programs:
            function = tf.function(self._try_moves, jit_compile=self._graph_mode == "xla")
            specs = (tf.TensorSpec(x.shape, x.dtype) for x in inputs)
            self._programs[count] = function.get_concrete_function(*specs)
        return self._programs[count]

    def _try_moves(self, *inputs: tf.Tensor) -> list[tf.Tensor]:
        """The ``Draws`` after the moves, and each proposal's errors. Failing proposals are kept."""
        draws, moves, num_moves = inputs[:3], inputs[3:-1], inputs[-1]

        def try_move(index: tf.Tensor, errors: tf.Tensor, *old: tf.Tensor) -> tuple[tf.Tensor, ...]:
            move = Move(*(tf.gather(x, index) for x in moves))
            new = propose(Draws(*old), move)
            found = _count_errors(*self._replay(new, move.ebno_db))
            kept = (tf.where(found[:, :1] > 0, *pair) for pair in zip(new, old, strict=True))
            is_this_move = tf.range(_MOST_MOVES)[:, None, None] == index
            return index + 1, tf.where(is_this_move, found, errors), *kept

        start = (tf.constant(0), tf.zeros([_MOST_MOVES, draws[0].shape[0], 2]), *draws)
        _, errors, *draws = loop(try_move, start, _MOST_MOVES, lambda i, *_: i < num_moves)
        return [*draws, errors]

    def _stacked(self, moves: Sequence[Move], count: int) -> list[np.ndarray]:
        """The fields of the moves, each ``[_MOST_MOVES, count, ...]``."""
        shapes = Move((), (), (self._replay.sizes.channel,), ())
        fields = [np.zeros([_MOST_MOVES, count, *shape]) for shape in shapes]
        for index, move in enumerate(moves):
            for field, value in zip(fields, move, strict=True):
                field[index] = value
        return fields

    def _send(
        self, draws: Sequence[ArrayLike], moves: Sequence[ArrayLike], num_moves: int
    ) -> tuple[list[np.ndarray], np.ndarray]:
        check_time(self.deadline)
        inputs = [tf.convert_to_tensor(x) for x in (*draws, *moves, num_moves)]
        try:
            outputs = self._program(inputs)(*inputs)
        except tf.errors.InvalidArgumentError as error:
            raise own_error(error) or error from None
        self.num_sent += num_moves * len(inputs[0])
        *moved, errors = map(np.asarray, outputs)
        if np.any(errors != np.round(errors)):
            highest_db = np.max(np.asarray(moves[0])[0])
            raise ValueError(
                f"near {highest_db:g} dB, b_hat holds NaN or values that are not bits. "
                "Check what the receiver does in a deep fade."
            )
        return moved, errors[:num_moves].astype(int)

    def new_wrong_blocks(self, ebno_db: float, num_batches: int) -> Walkers:
        """Send ``num_batches`` batches of new blocks, and return the wrong blocks."""
        renew_all = Move(ebno_db, bits=1, channel=1, noise=1)
        moves = [tf.constant(x) for x in self._stacked([renew_all], self.batch_size)]
        found = []
        for _ in range(num_batches):
            (bits, channel, noise), (errors,) = self._send(self._blank, moves, 1)
            found.append(Walkers(bits, channel, noise, errors).take(errors[:, 0] > 0))
        return Walkers.join(found)

    def walk(self, walkers: Walkers, moves: Sequence[Move], tests: Sequence[ArrayLike]) -> Walk:
        """Try the ``moves``, and then send the walkers as they are at each Eb/N0 of ``tests``.

        A move is kept only if the block stays wrong.
        """
        count = walkers.size
        every = [*moves, *map(Move, tests)]
        fields = self._stacked(every, count)
        moved, found = [], []
        small = math.ceil(self.batch_size / _SMALL_SHARE)
        size = small if count <= self.batch_size / 2 else self.batch_size
        for first in range(0, count, size):
            rows = np.arange(first, first + size) % count  # Copies fill the last batch.
            own_moves = [x[:, rows] for x in fields]
            draws, errors = self._send(walkers.take(rows)[:3], own_moves, len(every))
            moved.append(draws)
            found.append(errors)
        bits, channel, noise = (np.concatenate(x)[:count] for x in zip(*moved, strict=True))
        errors = np.concatenate(found, 1)[:, :count]
        latest = walkers.errors
        for proposed in errors[: len(moves)]:
            latest = np.where(proposed[:, :1] > 0, proposed, latest)
        are_kept = errors[: len(moves), :, 0] > 0
        return Walk(Walkers(bits, channel, noise, latest), are_kept, errors[len(moves) :])
