"""Splitting for one link. A ``Simulator`` calls this module."""

import math

import numpy as np
from sionna.phy import config

from sionna_afdm.core.compat.packages import is_known
from sionna_afdm.core.host import memory
from sionna_afdm.core.inspection import members
from sionna_afdm.link import Link
from sionna_afdm.link.replay import Replay
from sionna_afdm.link.slot.receiver import SlotReceiver
from sionna_afdm.receiver.equalization import OneTapEqualizer
from sionna_afdm.simulation.rare import splitting
from sionna_afdm.simulation.rare.counts import Sums, WeightedCounts
from sionna_afdm.simulation.rare.levels import (
    LOWEST_RATE,
    POPULATION,
    Levels,
    SplittingError,
    TooRare,
    learn_levels,
)
from sionna_afdm.simulation.rare.walkers import BlockSender

#: The last walkers of a run fill only part of a batch, so a small batch wastes less. But a batch
#: needs about ``_BATCH_SAMPLES`` samples to hide the cost of a call.
_LEAST_BLOCKS, _BATCH_SAMPLES = 128, 2**15
#: The number of plain frames that check a run, per frame that the run sends.
_PLAIN_SHARE = 0.25
#: A round holds about this many copies of the walkers.
_COPIES = 5
#: The bytes per normal number of the channel. Each number has a separate step in each move.
_NORMAL_BYTES = 96


def _may_hide_errors(link: Link) -> bool:
    """Whether the link may fail for a rare cause that has no part in its errors at a low Eb/N0.

    Splitting never meets such a cause, and no test can rule it out. Foreign code can hold any rare
    event. A front end's distortion has rare peaks, which do not need a fade to cause errors.
    So has the interference that a receiver with one tap a subcarrier leaves, and that of a guard
    that is too short.
    """
    path = link.signal_path
    has_foreign_layer = not all(map(is_known, members.layers_of(link)))
    has_front_end = bool(path.transmitter.front_end or path.receiver.front_end)
    has_one_tap = isinstance(path.receiver.equalizer, OneTapEqualizer | SlotReceiver)
    leaves_interference = has_one_tap and path.channel.doppler_range != (0, 0)
    if has_front_end or leaves_interference or path.channel.overlaps:
        return True
    return has_foreign_layer or members.holds_users_code(link)


class Splitter:
    """Runs splitting on one link, and refuses a link whose random numbers it cannot control.

    The link is compiled when a point first needs it.
    """

    def __init__(self, link: object, batch_size: int) -> None:
        if not isinstance(link, Link):
            raise TypeError(
                "rare=True needs a Link, because it must choose the link's random "
                "numbers. Give your own code to a Link as its parts."
            )
        self._link = link
        self._replay = Replay(link)
        self._may_hide_errors = _may_hide_errors(link)
        self._sender: BlockSender | None = None
        bits, normals, samples = self._replay.sizes
        blocks = max(2 ** (_BATCH_SAMPLES // samples).bit_length() // 2, _LEAST_BLOCKS)
        self._batch_size = min(batch_size, blocks, POPULATION)
        walker_bytes = (bits + 2 * samples) * link.rdtype.size + _NORMAL_BYTES * normals
        needed = _COPIES * POPULATION * walker_bytes
        if needed > memory.batch_bytes():
            raise ValueError(
                f"rare=True would need {needed / 1e9:.0f} GB for its copies of frames, which is "
                "over half of the memory that this process may use. Use a smaller frame."
            )

    def _compiled(self, graph_mode: str | None, deadline: float) -> BlockSender:
        if self._sender is None:
            self._sender = BlockSender(
                self._replay, self._link.rdtype, self._batch_size, graph_mode
            )
        self._sender.deadline = deadline
        return self._sender

    def learn(self, ebno_db: float, graph_mode: str | None, deadline: float) -> Levels:
        """The levels that lead to a point."""
        try:
            return learn_levels(self._compiled(graph_mode, deadline), ebno_db, config.np_rng)
        except TooRare:
            if not self._may_hide_errors:
                raise
            raise SplittingError(
                f"the errors that it can follow are rarer than {LOWEST_RATE:g}, but your own code "
                "or a front end may cause others"
            ) from None

    def run(self, levels: Levels, graph_mode: str | None) -> WeightedCounts:
        """One run through the levels, and the plain frames that check it."""
        sender = self._compiled(graph_mode, levels.deadline)
        sender.num_sent = 0
        outcome = splitting.run(sender, levels, config.np_rng)
        batches = math.ceil(_PLAIN_SHARE * sender.num_sent / sender.batch_size)
        plain = sender.new_wrong_blocks(levels.moves.ebno_db[-1], batches)
        bits = sender.num_sent * self._replay.sizes.bits
        return WeightedCounts(
            batches=1,
            frames=sender.num_sent,
            bits=bits,
            blocks=bits // self._link.signal_path.scheme.code.k,
            bit_errors=outcome.num_bit_errors,
            block_errors=int(np.count_nonzero(outcome.errors[:, 0])),
            trials=outcome.num_trials,
            bit_sums=Sums.of(outcome.errors[:, 0]),
            block_sums=Sums.of(outcome.errors[:, 1]),
            plain_frames=batches * sender.batch_size,
            plain_wrong_frames=plain.size,
            plain_bit_errors=int(plain.errors[:, 0].sum()),
            cut_short=int(outcome.is_cut_short),
            unvouched=int(self._may_hide_errors),
        )
