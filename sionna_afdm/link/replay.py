"""A link as a function of its random numbers, so that a block can be changed and sent again."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import trial_run
from sionna_afdm.core.given_normals import CountedNormals, GivenNormals
from sionna_afdm.core.inspection import members
from sionna_afdm.core.inspection.members import generators_of
from sionna_afdm.link.link import Link
from sionna_afdm.link.path import GivenDraws

#: Few other axes have this size, which reveals a draw whose first axis is not the batch.
_TRIAL_BLOCKS = 7


class Draws(NamedTuple):
    """The random numbers of some blocks, each ``[blocks, numbers]``."""

    #: The information bits.
    bits: tf.Tensor
    #: The standard normal numbers from which the model makes its taps, as float64.
    channel: tf.Tensor
    #: Complex noise of unit variance.
    noise: tf.Tensor


class Replay:
    """Sends the blocks that ``Draws`` describe. Other random numbers, like phase noise, are new.

    Attributes:
        sizes: For each field of ``Draws``, how many numbers one block has.
    """

    def __init__(self, link: Link) -> None:
        self._link, self._path = link, link.signal_path
        self._refuse_other_paths()
        scheme = self._path.scheme
        frame, layout = scheme.frame, scheme.layout
        with trial_run(self._path.channel.source.generators()):
            counted = CountedNormals(_TRIAL_BLOCKS)
            self._trial_taps(counted)
            self._check_repeats(counted.num_used)
        num_samples = layout.num_frames * frame.antennas.rx * frame.num_samples
        self.sizes = Draws(layout.words_per_block * scheme.code.k, counted.num_used, num_samples)
        if members.holds_users_code(link):
            self.check_blocks_are_apart()

    def _refuse_other_paths(self) -> None:
        if self._link.overrides_method(Link, "call"):
            raise ValueError(
                "rare=True sends given bits and noise through the link's parts, which would skip "
                "the call of your subclass. Make that code a part, such as a front end or a model."
            )
        if self._link.rv is not None:
            raise ValueError(
                "rare=True does not work with retransmissions, which have noise of their own. "
                "Leave out either rv or rare."
            )
        if self._path.scheme.code.depends_on_place():
            raise ValueError(
                "rare=True moves blocks within a batch, but the code or its interleaver depends "
                "on a block's position in the batch. Give the interleaver "
                "keep_batch_constant=True."
            )

    def _trial_taps(self, tf_rng: GivenNormals) -> np.ndarray:
        """The energies of the taps that the model draws from ``tf_rng``, one row per block."""
        frames = [_TRIAL_BLOCKS, *self._path.scheme.layout.frame_shape]
        h = self._path.channel.draw_for(frames, tf_rng=tf_rng)
        return np.reshape(h.merge_pairs().energy(), [_TRIAL_BLOCKS, -1])

    def _check_repeats(self, size: int) -> None:
        """Refuse a model whose taps depend on anything but the random numbers of their block."""
        normals = np.random.default_rng(0).normal(size=[_TRIAL_BLOCKS, size])
        first = self._trial_taps(GivenNormals(tf.constant(normals)))
        second = self._trial_taps(GivenNormals(tf.constant(normals[::-1])))
        if not np.allclose(first, second[::-1], rtol=1e-3):
            raise ValueError(
                "the model gives other taps for the same numbers from tf_rng, so rare=True cannot "
                "steer it. Draw all the model's random numbers from tf_rng, with the batch as "
                "first axis."
            )

    def check_blocks_are_apart(self) -> None:
        """Refuse a link in which a block's outcome depends on the rest of its batch."""
        link, half = self._link, _TRIAL_BLOCKS // 2
        rng = np.random.default_rng(0)
        bits, channel, noise = (rng.normal(size=[2, _TRIAL_BLOCKS, size]) for size in self.sizes)
        is_other = np.arange(_TRIAL_BLOCKS) >= half

        def first_blocks(fade: float) -> np.ndarray:
            """The first blocks' outputs, when the others have a faded channel and more noise."""
            factors = np.where(is_other, fade, 1)
            draws = Draws(
                tf.cast(bits[0] > 0, link.rdtype),
                tf.constant(channel[0] * factors[:, None]),
                tf.constant((noise[0] + 1j * noise[1]) / 2**0.5, link.cdtype),
            )
            with trial_run(generators_of(link)):
                ebno_db = tf.constant(5 + 10 * np.log10(factors), link.rdtype)
                found = self._send(draws, ebno_db, self._path.receiver.gives_llrs)
            return np.reshape(found, [_TRIAL_BLOCKS, -1])[:half]

        usual, again, beside_fades = map(first_blocks, (1, 1, 0.01))
        norm = np.linalg.norm
        if norm(beside_fades - usual) > 0.02 * norm(usual) + 3 * norm(again - usual):
            raise ValueError(
                "a part of the link makes a frame's output depend on the other frames of its "
                "batch, as a mean without axis= does. With rare=True those frames are all in deep "
                "fades, so the result would be wrong. Let the part work on each frame alone."
            )

    def __call__(self, draws: Draws, ebno_db: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """``b`` and ``b_hat``, both ``[blocks, words, k]``, at ``ebno_db [blocks]``."""
        shape = [draws.bits.shape[0], -1, self._path.scheme.code.k]
        return tf.reshape(draws.bits, shape), tf.reshape(self._send(draws, ebno_db, False), shape)

    def _send(self, draws: Draws, ebno_db: tf.Tensor, soft: bool) -> tf.Tensor:
        code = self._path.scheme.code
        codewords = code.encode(kernels.reshape(draws.bits, [-1, code.k]))
        given = GivenDraws(GivenNormals(draws.channel), draws.noise)
        return self._path.send(codewords, self._link.ebnodb2no(ebno_db), soft, given)
