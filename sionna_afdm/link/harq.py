"""Hybrid ARQ: a block is sent again until it decodes, and the decoder combines all its LLRs."""

import math
from functools import partial
from typing import NamedTuple

import tensorflow as tf

from sionna_afdm.channel import clock
from sionna_afdm.coding.fec.rate_matching import Versions
from sionna_afdm.core import checks, loop, sizes
from sionna_afdm.core.batch import update_selected
from sionna_afdm.core.runtime import carry_nan
from sionna_afdm.link.path import Moment, SignalPath

#: Failed blocks are sent again in groups of about this many frames, or segments of a frame.
_FRAMES_AT_ONCE, _FEWEST_AT_ONCE = 64, 2
_EAGER_GROUPS = 2
#: At most this many LLRs of retransmissions are kept at once. With long blocks, zeroing a buffer
#: for a whole batch would cost half as much as a transmission.
_KEPT_LLRS = 3 << 19
#: The default time from one transmission to the next, in durations of a block.
_USUAL_INTERVAL = 8


class _Decoded(NamedTuple):
    """The decisions on some blocks, and which of the blocks are acknowledged."""

    bits: tf.Tensor
    is_done: tf.Tensor


class _State(NamedTuple):
    """What passes from one retransmission to the next."""

    #: How many retransmissions have been made.
    step: tf.Tensor
    #: How often each block has been sent.
    counts: tf.Tensor
    #: The LLRs of all retransmissions, ``[B, len(rv) - 1, n]``.
    later_llrs: tf.Tensor
    decoded: _Decoded


def _rows_of(x: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    """The ``rows`` of ``x``. A scalar applies to all rows."""
    return tf.gather(x, rows) if x.shape.rank else x


class Harq:
    """The transmissions of a link's blocks.

    Args:
        rv: The redundancy version of each transmission.
        interval: The link's ``harq_interval``.
        path: The link's signal path.

    Attributes:
        interval: The seconds from one transmission to the next.
    """

    def __init__(self, rv: Versions, interval: float | None, path: SignalPath) -> None:
        _check(rv, path)
        self._rv, self._path, self._code = rv, path, path.scheme.code
        self.interval = _checked_interval(interval, path)
        layout, source = path.scheme.layout, path.channel.source
        keeps_places = bool(path.fixed_batch_size) or self._code.depends_on_place()
        self._duration = None
        if len(rv) > 1 and self.interval < math.inf:
            self._duration = (len(rv) - 1) * self.interval + path.block_duration
            need = "retransmissions see the same channel later on, unless harq_interval=math.inf"
            clock.check_runs_on(source, layout.num_frames, self._duration, need)
            keeps_places |= not clock.draws_blocks_alone(source)
        size = math.ceil(_FRAMES_AT_ONCE / (layout.num_frames * layout.frame.num_blocks))
        self._size = None if keeps_places else max(size, _FEWEST_AT_ONCE)

    def _decode(self, llr: tf.Tensor, rv: Versions, sent: tf.Tensor) -> _Decoded:
        """Decode, and tell which words to acknowledge. Without a CRC, compare with ``sent``."""
        bits, has_decoded = self._code.decode_versions(llr, rv)
        bits = carry_nan(bits, llr)
        if has_decoded is None:
            has_decoded = tf.reduce_all(bits == sent, 1)
        return _Decoded(bits, has_decoded)

    def send(
        self, bits: tf.Tensor, codewords: tf.Tensor, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The decisions on ``bits [B, k]``, and how often each block was sent.

        The ``codewords`` are those of the first transmission.
        """
        moment = None if self._duration is None else Moment.first(sizes(bits)[0], self._duration)
        llr = self._path.send(codewords, no, moment=moment)
        first = self._decode(llr[:, None], self._rv[:1], bits)
        counts = tf.ones_like(first.is_done, tf.int32)
        if len(self._rv) == 1:
            return first.bits, counts
        size = self._size
        room = _KEPT_LLRS // ((len(self._rv) - 1) * self._code.n)
        num_kept = None if size is None else max(room // size, 1) * size
        if size and tf.executing_eagerly():  # Each group costs many calls from Python.
            size, num_kept = max(size, len(bits) // _EAGER_GROUPS), len(bits)

        def repeat(rows: tf.Tensor) -> list[tf.Tensor]:
            """Retransmit ``rows``. A repeated row only pads the group, and is not sent again."""
            is_new = tf.concat([[True], rows[1:] != rows[:-1]], 0)
            is_done = tf.gather(first.is_done, rows) | ~is_new
            start = _Decoded(tf.gather(first.bits, rows), is_done)
            inputs = (_rows_of(x, rows) for x in (bits, llr, no))
            own = moment and moment.later(rows, moment.start_time)
            end = self._retransmit(start, size, own, *inputs)
            places = tf.cumsum(tf.cast(is_new, tf.int32)) - 1
            return [tf.gather(end.decoded.bits, places), tf.gather(end.counts, places)]

        decided, counts = update_selected(repeat, ~first.is_done, [first.bits, counts], num_kept)
        return decided, counts

    def _retransmit(
        self,
        first: _Decoded,
        size: int | None,
        moment: Moment | None,
        bits: tf.Tensor,
        llr: tf.Tensor,
        no: tf.Tensor,
    ) -> _State:
        """Send some blocks again until they decode, in groups of ``size``."""
        code, rv = self._code, self._rv

        def resend(state: _State, rows: tf.Tensor) -> list[tf.Tensor]:
            versions = code.encode_versions(tf.gather(bits, rows), rv[1:])
            words = tf.gather(versions, state.step, axis=1)
            now = moment and moment.later(rows, tf.cast(state.step + 1, tf.float64) * self.interval)
            new_llrs = self._path.send(words, _rows_of(no, rows), moment=now)
            is_this_step = tf.range(len(rv) - 1)[:, None] == state.step
            return [tf.where(is_this_step, new_llrs[:, None], tf.gather(state.later_llrs, rows))]

        def decode(count: int, later_llrs: tf.Tensor, rows: tf.Tensor) -> _Decoded:
            received = [tf.gather(llr, rows)[:, None], tf.gather(later_llrs, rows)[:, :count]]
            return self._decode(tf.concat(received, 1), rv[: count + 1], tf.gather(bits, rows))

        def next_step(state: _State) -> tuple[_State]:
            """Retransmit once. All steps share one traced link, but each has its own decoder."""
            decoded, is_open = state.decoded, ~state.decoded.is_done
            (later,) = update_selected(partial(resend, state), is_open, [state.later_llrs], size)
            for count in range(1, len(rv)):
                is_due = is_open & (state.step == count - 1)
                updated = update_selected(partial(decode, count, later), is_due, decoded, size)
                decoded = _Decoded(*updated)
            counts = state.counts + tf.cast(is_open, tf.int32)
            return (_State(state.step + 1, counts, later, decoded),)

        def is_any_open(state: _State) -> tf.Tensor:
            return ~tf.reduce_all(state.decoded.is_done)

        no_llrs = tf.zeros([sizes(llr)[0], len(rv) - 1, code.n], llr.dtype)
        start = _State(tf.constant(0), tf.ones_like(first.is_done, tf.int32), no_llrs, first)
        (end,) = loop(next_step, (start,), len(rv) - 1, is_any_open)
        return end


def _checked_interval(interval: float | None, path: SignalPath) -> float:
    """The seconds between two transmissions, which are infinite for independent channels."""
    is_continuous, least = path.scheme.layout.is_continuous, path.block_duration
    if interval is None:
        return _USUAL_INTERVAL * least if is_continuous else math.inf
    if isinstance(interval, float) and interval == math.inf:
        return math.inf
    seconds = checks.real("harq_interval (in seconds)", interval)
    if not is_continuous:
        raise checks.ArgumentError(
            "harq_interval has no effect on a channel with continuous=False, whose frames are all "
            "independent. Leave out one of the two.",
            "harq_interval",
        )
    if seconds < least * (1 - 1e-9):
        raise checks.ArgumentError(
            f"harq_interval is {seconds:g} s, but a block itself takes {least:g} s. Use at least "
            "that, as the interval runs from the start of one transmission to that of the next.",
            "harq_interval",
        )
    return seconds


def _check(rv: Versions, path: SignalPath) -> None:
    code, problem = path.scheme.code, None
    if not code.is_coded:
        problem = "rv needs a code, whose decoder combines the transmissions. Give one."
    elif rv[0]:
        problem = f"rv is {rv}, but a block is first sent as version 0. Start with 0."
    elif any(rv) and not code.has_versions:
        problem = (
            "this code has no redundancy versions. Use this package's LDPC5GEncoder and "
            "LDPC5GDecoder, or a TransportBlock. Or repeat the same word with "
            f"rv={(0,) * len(rv)}."
        )
    elif path.scheme.layout.word_shape:
        problem = "rv cannot be combined with per_stream. Use per_stream=False, or leave out rv."
    elif path.receiver.num_turbo_iter > 1:
        problem = (
            "rv cannot be combined with num_turbo_iter. Use num_turbo_iter=1, or leave out rv."
        )
    if problem:
        raise checks.ArgumentError(problem, "rv")
