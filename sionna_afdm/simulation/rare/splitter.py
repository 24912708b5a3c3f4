"""Splitting for one link. A ``Simulator`` calls this module."""

import math

import numpy as np
from sionna.phy import config

from sionna_afdm.core import limits
from sionna_afdm.link import LinkBase
from sionna_afdm.link.replay import Replay
from sionna_afdm.simulation.rare.counts import Sums, WeightedCounts
from sionna_afdm.simulation.rare.levels import POPULATION, Ladder, learn_ladder
from sionna_afdm.simulation.rare.splitting import climb
from sionna_afdm.simulation.rare.walkers import Mover

#: The last walkers of a climb fill only part of a batch, so a small batch wastes less. But a batch
#: needs about ``_BATCH_SAMPLES`` samples to hide the cost of a call.
_LEAST_BLOCKS, _BATCH_SAMPLES = 128, 2**15
#: The number of plain frames that check a climb, per frame that the climb sends.
_PLAIN_SHARE = 0.25
#: A round holds about this many copies of the walkers.
_COPIES = 5
#: The bytes per normal number of the channel. Each number has a separate step in each move.
_NORMAL_BYTES = 96


class Splitter:
    """Runs splitting on one link, and refuses a link whose random numbers it cannot control.

    The link is compiled when a point first needs it.
    """

    def __init__(self, link: object, batch_size: int) -> None:
        if not isinstance(link, LinkBase):
            raise TypeError(
                "rare=True needs a Link or an OFDMSlot, because it must choose the link's random "
                "numbers. Give your own code to a Link as its parts."
            )
        self._link, self._replay = link, Replay(link)
        self._mover: Mover | None = None
        bits, normals, samples = self._replay.sizes
        blocks = max(2 ** (_BATCH_SAMPLES // samples).bit_length() // 2, _LEAST_BLOCKS)
        self._batch_size = min(batch_size, blocks, POPULATION)
        needed = (
            _COPIES
            * POPULATION
            * ((bits + 2 * samples) * link.rdtype.size + _NORMAL_BYTES * normals)
        )
        if needed > limits.batch_bytes():
            raise ValueError(
                f"rare=True would need {needed / 1e9:.0f} GB for its copies of frames, which is "
                "over half of this machine's memory. Use a smaller frame."
            )

    def prepare(self, graph_mode: str | None) -> None:
        """Set the graph mode, once it is known. Only the first call has an effect."""
        if self._mover is None:
            self._mover = Mover(self._replay, self._link.rdtype, self._batch_size, graph_mode)

    def learn(self, ebno_db: float) -> Ladder:
        """The ladder to a point."""
        assert self._mover is not None
        return learn_ladder(self._mover, ebno_db, config.np_rng)

    def run(self, ladder: Ladder) -> WeightedCounts:
        """One climb, and the plain frames that check it."""
        mover = self._mover
        assert mover is not None
        mover.num_sent = 0
        outcome = climb(mover, ladder, config.np_rng)
        batches = math.ceil(_PLAIN_SHARE * mover.num_sent / mover.batch_size)
        plain = mover.fresh(ladder.moves.ebno_db[-1], batches)
        bits = mover.num_sent * self._replay.sizes.bits
        return WeightedCounts(
            batches=1,
            frames=mover.num_sent,
            bits=bits,
            blocks=bits // self._link.signal_path.scheme.code.k,
            bit_errors=outcome.num_bit_errors,
            block_errors=int(np.count_nonzero(outcome.errors[:, 0])),
            trials=outcome.num_trials,
            bit_sums=Sums.of(outcome.errors[:, 0]),
            block_sums=Sums.of(outcome.errors[:, 1]),
            plain_frames=batches * mover.batch_size,
            plain_wrong_frames=plain.size,
            plain_bit_errors=int(plain.errors[:, 0].sum()),
            cut_short=int(outcome.is_cut_short),
        )
