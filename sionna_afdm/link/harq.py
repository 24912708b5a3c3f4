"""Hybrid ARQ: a block is sent again until it decodes, and the decoder combines all its LLRs."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import tensorflow as tf

from sionna_afdm.coding.fec.adapter import LinkCode
from sionna_afdm.coding.fec.rate_matching import Versions
from sionna_afdm.core.batch import sizes, update_selected
from sionna_afdm.core.runtime import carry_nan
from sionna_afdm.core.tensors import loop
from sionna_afdm.link.layout import Layout

#: Failed blocks are sent again in groups of about this many frames, or guarded blocks of a frame.
_FRAMES_AT_ONCE, _FEWEST_AT_ONCE = 64, 2
_EAGER_GROUPS = 2
#: At most this many LLRs of retransmissions are kept at once. With long blocks, zeroing a buffer
#: for a whole batch would cost half as much as a transmission.
_KEPT_LLRS = 3 << 19
_Deliver = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]


class Harq:
    """The retransmissions of a link. Each one meets a new, independent draw of the channel.

    Args:
        rv: The redundancy version of each transmission.
        code: The link's code.
        layout: The link's layout.
        num_turbo_iter: The link's number of turbo iterations, which must be 1.
        has_fixed_batch: Whether the channel model can only draw whole batches.
    """

    def __init__(
        self,
        rv: Versions,
        code: LinkCode,
        layout: Layout,
        num_turbo_iter: int,
        has_fixed_batch: bool,
    ) -> None:
        self.rv, self._code = rv, code
        _check(self.rv, code, layout, num_turbo_iter)
        size = math.ceil(_FRAMES_AT_ONCE / (layout.num_frames * layout.num_blocks))
        keeps_places = has_fixed_batch or code.depends_on_place()
        self._size = None if keeps_places else max(size, _FEWEST_AT_ONCE)

    def _decode(self, llr: tf.Tensor, rv: Versions, sent: tf.Tensor) -> list[tf.Tensor]:
        """Decode, and tell which words to acknowledge. Without a CRC, compare with ``sent``."""
        bits, has_decoded = self._code.decode_versions(llr, rv)
        bits = carry_nan(bits, llr)
        return [bits, tf.reduce_all(bits == sent, 1) if has_decoded is None else has_decoded]

    def finish(
        self,
        bits: tf.Tensor,
        llr: tf.Tensor,
        no: tf.Tensor,
        deliver: _Deliver,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The decisions on ``bits [B, k]``, and how often each block was sent.

        ``llr`` holds the LLRs of the first transmission. ``deliver(codewords, no)`` sends another
        transmission and returns its LLRs.
        """
        found, is_done = self._decode(llr[:, None], self.rv[:1], bits)
        counts = tf.ones_like(is_done, tf.int32)
        if len(self.rv) == 1:
            return found, counts
        size = self._size
        room = _KEPT_LLRS // ((len(self.rv) - 1) * self._code.n)
        num_kept = None if size is None else max(room // size, 1) * size
        if size and tf.executing_eagerly():  # Each group costs many calls from Python.
            size, num_kept = max(size, len(bits) // _EAGER_GROUPS), len(bits)

        def repeat(rows: tf.Tensor) -> list[tf.Tensor]:
            """Retransmit ``rows``. A repeated row only pads the group, and is not sent again."""
            is_new = tf.concat([[True], rows[1:] != rows[:-1]], 0)
            own, heard, noise = (tf.gather(x, rows) if x.shape.rank else x for x in (bits, llr, no))
            first = tf.gather(found, rows), tf.gather(is_done, rows) | ~is_new
            results = self._rounds(own, heard, noise, first, deliver, size)
            return [tf.gather(x, tf.cumsum(tf.cast(is_new, tf.int32)) - 1) for x in results]

        decided, sent = update_selected(repeat, ~is_done, [found, counts], num_kept)
        return decided, sent

    def _rounds(
        self,
        bits: tf.Tensor,
        llr: tf.Tensor,
        no: tf.Tensor,
        first: tuple[tf.Tensor, tf.Tensor],
        deliver: _Deliver,
        size: int | None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """``finish`` for some blocks, after the ``first`` decisions and acknowledgements."""
        code, rv = self._code, self.rv

        def resend(index: tf.Tensor, later: tf.Tensor, rows: tf.Tensor) -> list[tf.Tensor]:
            versions = code.encode_versions(tf.gather(bits, rows), rv[1:])
            noise = tf.gather(no, rows) if no.shape.rank else no
            news = deliver(tf.gather(versions, index, axis=1), noise)[:, None]
            return [tf.where(tf.range(len(rv) - 1)[:, None] == index, news, tf.gather(later, rows))]

        def decode(count: int, later: tf.Tensor, rows: tf.Tensor) -> list[tf.Tensor]:
            heard = [tf.gather(llr, rows)[:, None], tf.gather(later, rows)[:, :count]]
            return self._decode(tf.concat(heard, 1), rv[: count + 1], tf.gather(bits, rows))

        def next_round(index: Any, counts: Any, later: Any, *results: Any) -> Any:
            """Retransmit once. All rounds share one traced link, but each has its own decoder."""
            is_open = ~results[1]
            (later,) = update_selected(partial(resend, index, later), is_open, [later], size)
            for count in range(1, len(rv)):
                is_due = is_open & (index == count - 1)
                results = tuple(
                    update_selected(partial(decode, count, later), is_due, results, size)
                )
            return index + 1, counts + tf.cast(is_open, tf.int32), later, *results

        later = tf.zeros([sizes(llr)[0], len(rv) - 1, code.n], llr.dtype)
        start = (tf.constant(0), tf.ones_like(first[1], tf.int32), later, *first)
        _, counts, _, found, _ = loop(
            next_round, start, len(rv) - 1, lambda *x: ~tf.reduce_all(x[4])
        )
        return found, counts


def _check(rv: Versions, code: LinkCode, layout: Layout, num_turbo_iter: int) -> None:
    if not code.needs_llrs:
        raise ValueError("rv needs a code, whose decoder combines the transmissions. Give one.")
    if rv[0]:
        raise ValueError(f"rv is {rv}, but a block is first sent as version 0. Start with 0.")
    if any(rv) and not code.has_versions:
        raise ValueError(
            "this code has no redundancy versions. Use this package's LDPC5GEncoder and "
            "LDPC5GDecoder, or a TransportBlock. Or repeat the same word with "
            f"rv={(0,) * len(rv)}."
        )
    if layout.word_shape or num_turbo_iter > 1:
        name, value = ("per_stream", False) if layout.word_shape else ("num_turbo_iter", 1)
        raise ValueError(f"rv cannot be combined with {name}. Use {name}={value}, or leave out rv.")
