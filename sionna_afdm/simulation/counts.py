"""Error counts, and the confidence intervals that follow from them."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.special import betaincinv

from sionna_afdm.simulation.rare.counts import WeightedCounts

_TAIL = 0.025
#: Another CPU rounds differently, and flips at most this share of the errors.
_MOST_FLIPPED = 5e-4


def _interval(errors: int, scatter: float, total: int, frames: int) -> tuple[float, float]:
    """A 95% interval for ``errors / total``, where only whole frames are independent.

    This is the Clopper-Pearson interval for an effective number of independent trials. That number
    is chosen to give the variance that was seen between the frames (Korn and Graubard, 1998).
    Without errors, each frame counts as one trial. ``scatter`` is ``frames`` times the sum of the
    squared deviations of each frame's errors from the number that the overall rate predicts.
    """
    if not frames:
        return float("nan"), float("nan")
    rate = errors / total
    trials = float(frames)
    if scatter > 0:
        variance = scatter / ((frames - 1) * total**2)
        trials = min(rate * (1 - rate) / variance, total)
    wrong, right = rate * trials, (1 - rate) * trials
    low = betaincinv(wrong, right + 1, _TAIL) if errors else 0.0
    high = betaincinv(wrong + 1, right, 1 - _TAIL) if errors < total else 1.0
    return float(low), float(high)


class Counts(NamedTuple):
    """Sums over frames. A frame is one entry along the first axis of a link's output.

    ``repeats`` counts HARQ's retransmissions, and ``lost_repeats`` counts the retransmissions of
    blocks that stayed wrong.
    """

    batches: int = 0
    frames: int = 0
    bits: int = 0
    blocks: int = 0
    bit_errors: int = 0
    bit_error_squares: int = 0
    block_errors: int = 0
    block_error_squares: int = 0
    repeats: int = 0
    repeat_squares: int = 0
    lost_repeats: int = 0

    def as_json(self) -> dict[str, int]:
        """The fields by name. The HARQ fields are left out if no block was sent twice."""
        names = self._fields if self.repeats else self._fields[: self._fields.index("repeats")]
        return {name: getattr(self, name) for name in names}

    def plus(self, other: Any) -> "Counts":
        """The counts of both runs together."""
        return Counts(*(a + b for a, b in zip(self, other, strict=True)))

    @property
    def is_weighted(self) -> bool:
        """Whether the rates come from weighted frames."""
        return False

    @property
    def ber(self) -> float:
        """The share of wrong bits."""
        return self.bit_errors / self.bits if self.bits else float("nan")

    @property
    def bler(self) -> float:
        """The share of wrong blocks."""
        return self.block_errors / self.blocks if self.blocks else float("nan")

    @property
    def is_contradicted(self) -> bool:
        """Always false. Only weighted counts have a check that can contradict them."""
        return False

    def sample_sufficiency(self) -> float:
        """Always 1, which means enough frames: the intervals of plain counts always hold."""
        return 1.0

    def distrust_reason(self) -> str | None:
        """Always ``None``: there is no reason to distrust the intervals of plain counts."""
        return None

    def vouched(self) -> "Counts":
        """The same counts, as plain frames need nobody's word."""
        return self

    def relative_width(self) -> float:
        """The width of the BER's interval over the BER."""
        low, high = self.ber_interval()
        return (high - low) / self.ber

    def agrees_with(self, other: "Counts | WeightedCounts") -> bool:
        """Whether two runs of the same batches are the same, up to rounding."""
        sizes = ("batches", "frames", "bits", "blocks")
        if any(getattr(self, name) != getattr(other, name) for name in sizes):
            return False
        pairs = [(self.bit_errors, other.bit_errors), (self.block_errors, other.block_errors)]
        pairs.append((self.repeats, other.repeats))
        return all(abs(a - b) <= _MOST_FLIPPED * a for a, b in pairs)

    def ber_interval(self) -> tuple[float, float]:
        """The 95% interval of the BER."""
        scatter = self.frames * self.bit_error_squares - self.bit_errors**2
        return _interval(self.bit_errors, scatter, self.bits, self.frames)

    def bler_interval(self) -> tuple[float, float]:
        """The 95% interval of the BLER."""
        scatter = self.frames * self.block_error_squares - self.block_errors**2
        return _interval(self.block_errors, scatter, self.blocks, self.frames)

    def efficiency(self) -> tuple[float, float, float]:
        """The ratio of correct blocks to transmissions, and its 95% interval."""
        if not self.frames:
            return float("nan"), float("nan"), float("nan")
        # Of a frame's Y transmissions, Z deliver no block. Integers keep the sums exact.
        each = self.blocks // self.frames
        z = self.block_errors + self.repeats
        y = self.blocks + self.repeats
        zz = self.block_error_squares + 2 * self.lost_repeats + self.repeat_squares
        zy = each * z + self.lost_repeats + self.repeat_squares
        yy = each * (self.blocks + 2 * self.repeats) + self.repeat_squares
        scatter = self.frames * (zz * y**2 - 2 * zy * z * y + yy * z**2) / y**2
        low, high = _interval(z, scatter, y, self.frames)
        return 1 - z / y, 1 - high, 1 - low


def count_errors(
    b: tf.Tensor, b_hat: tf.Tensor, *transmissions: tf.Tensor, soft: bool
) -> tf.Tensor:
    """Count one batch: the fields of ``Counts`` after ``batches``, then a flag for invalid bits.

    With HARQ, ``transmissions`` holds how often each frame was sent.
    """
    b = tf.convert_to_tensor(b)
    b_hat = tf.cast(b_hat, tf.float32)
    if not b.shape.rank or not b.shape.is_compatible_with(b_hat.shape):
        raise ValueError(
            f"the link returned b {b.shape} and b_hat {b_hat.shape}. "
            "It must return two tensors of one shape, [batch_size, ..., bits of a block]."
        )
    invalid = tf.math.is_nan(b_hat) if soft else b_hat - tf.round(b_hat) != 0
    invalid |= tf.math.is_nan(tf.cast(b, tf.float32))
    wrong = tf.cast(b, tf.float32) != (tf.cast(b_hat > 0, tf.float32) if soft else b_hat)
    frames = tf.shape(b)[0] if b.shape.rank > 1 else 1
    # A product with ones sums far faster than a reduction, and keeps the NaN of invalid bits.
    marks = tf.reshape(tf.where(invalid, np.nan, tf.cast(wrong, tf.float32)), [-1, tf.shape(b)[-1]])
    totals = tf.linalg.matvec(marks, tf.ones_like(marks[0]))
    per_block = tf.reshape(tf.cast(totals, tf.int32), [frames, -1])
    sums = [frames, tf.size(b, tf.int64), tf.size(per_block)]
    for errors in (per_block, tf.minimum(per_block, 1)):
        per_frame = tf.reduce_sum(tf.cast(errors, tf.int64), 1)
        sums += [tf.reduce_sum(per_frame), tf.reduce_sum(per_frame * per_frame)]
    repeats = tf.cast(transmissions[0] - 1, tf.int64) if transmissions else tf.zeros_like(per_frame)
    sums += [tf.reduce_sum(x) for x in (repeats, repeats * repeats, repeats * per_frame)]
    is_invalid = tf.reduce_any(tf.math.is_nan(totals))
    return tf.stack([tf.cast(x, tf.int64) for x in (*sums, is_invalid)])


class Point(NamedTuple):
    """What is known at one Eb/N0."""

    ebno_db: float
    counts: Counts | WeightedCounts = Counts()
    seconds: float = 0.0
    status: str = "not simulated"

    def plus(self, batch: Counts | WeightedCounts, seconds: float) -> "Point":
        """The point after one more batch. A point's batches are all plain or all weighted."""
        counts = self.counts.plus(batch) if self.counts.batches else batch
        return Point(self.ebno_db, counts, seconds, "interrupted")
