"""Our LDPC decoder and Sionna's default, on the same words of the AWGN channel."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.fec import ldpc

import sionna_afdm as afdm
from benchmarks.common import table
from benchmarks.studies import curve
from sionna_afdm.link.layout import random_bits

_BATCH, _MOST_HARD = 2000, 1000


def _errors(link: afdm.Link, theirs: Any, step: Any, ebno_db: float, words: int) -> tuple[int, int]:
    """Our wrong words, and Sionna's among those that need the most of our iterations."""
    config.seed, no, hard, ours = 1, link.ebnodb2no(ebno_db), [], 0
    for _ in range(words // _BATCH):
        b, llr, is_wrong, slowness = step(no)
        ours += np.count_nonzero(is_wrong)
        if len(rows := np.flatnonzero(slowness)):
            chosen = (tf.gather(x, rows).numpy() for x in (slowness, b, llr))
            hard = sorted([*hard, *zip(*chosen, strict=True)], key=lambda x: -x[0])[:_MOST_HARD]
    if not hard:
        return ours, 0
    _, b, llr = map(np.array, zip(*hard, strict=True))
    return ours, int(np.any(np.asarray(theirs(llr)) != b, 1).sum())


def _rows(k: int, n: int, grid: np.ndarray) -> list[tuple[Any, ...]]:
    encoder, frame = afdm.LDPC5GEncoder(k, n), afdm.Frame(afdm.SingleCarrier(n // 2), "zp", 0)
    link = afdm.Link(
        frame, afdm.FixedPaths([1], [0], [0]), None, 2, encoder, afdm.LDPC5GDecoder(encoder)
    )
    hurried = afdm.LDPC5GDecoder(encoder, num_iter=7)

    @tf.function(jit_compile=True)
    def step(no: tf.Tensor) -> tuple[tf.Tensor, ...]:
        b = random_bits(_BATCH, k, tf.float32)
        llr = link.receiver(*link.channel(link.transmitter(b), no), no, soft=True)
        is_wrong, left = (
            tf.reduce_any(link.decoder(llr) != b, 1),
            tf.reduce_sum(abs(hurried(llr) - b), 1),
        )
        return b, llr, is_wrong, left + k * tf.cast(is_wrong, tf.float32)

    rough = curve(link, grid, 100_000, _BATCH, target_frame_errors=30)
    seen = rough.bler > 0
    usual, rare = np.interp([2, 4], -np.log10(rough.bler[seen]), grid[seen])
    theirs = tf.function(ldpc.LDPC5GDecoder(encoder), input_signature=[tf.TensorSpec([None, n])])
    points = {usual: 10_000, rare: 400_000, 2 * rare - usual: 2_000_000}
    return [
        (f"{k}, {n}", f"{ebno_db:.2f}", f"{words:,}", *_errors(link, theirs, step, ebno_db, words))
        for ebno_db, words in points.items()
    ]


def decoders() -> str:
    """Short and long codes at low and high rates."""
    codes = [
        (100, 300, 1.5, 0.25),
        (200, 240, 3.5, 0.25),
        (768, 2304, 0.5, 0.1),
        (1920, 2304, 3, 0.1),
    ]
    rows = [row for k, n, first, step in codes for row in _rows(k, n, first + step * np.arange(20))]
    return table(["k, n", "Eb/N0, dB", "Words", "Ours wrong", "Sionna's wrong, at least"], rows)
