"""Where a link's time goes."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

import sionna_afdm as afdm
from benchmarks.common import job, microseconds, reference, table
from sionna_afdm.link.layout import random_bits

_STAGES = ("bits", "encoder", "mapper", "modulator and guard", "channel and noise", "equalizer")
_STAGES += ("demapper", "decoder")


def _up_to(link: afdm.Link, count: int, no: tf.Tensor) -> Any:
    steps = [
        lambda _: random_bits(1024, link.num_info_bits, tf.float32),
        link.transmitter.code.encode,
        link.mapper,
        lambda x: link.guard(link.modulator(x)),
        lambda s: link.channel(s, no),
        lambda received: link.equalizer(*received, no),
        lambda estimate: link.demapper(*estimate),
        link.receiver.code.decode,
    ]
    result = functools.reduce(lambda value, step: step(value), steps[:count], None)
    return result[0] if steps[count - 1] is steps[4] else result  # The link never stores h.


def stages() -> str:
    """Each stage's time is what it adds to the compiled link before it."""
    encoder = afdm.LDPC5GEncoder(256, 512)
    columns = []
    for code in ({}, {"encoder": encoder, "decoder": afdm.LDPC5GDecoder(encoder)}):
        link = afdm.Link(*reference(), **code)
        counts = [i + 1 for i, name in enumerate(_STAGES) if code or not name.endswith("coder")]
        jobs = [job(functools.partial(_up_to, link, n), tf.constant(0.05)) for n in counts]
        totals = np.maximum.accumulate(microseconds(jobs))
        added = dict(zip(counts, np.diff(totals, prepend=0), strict=True))
        cells = {n: f"{time:.1f} ({time / totals[-1]:.0%})" for n, time in added.items()}
        columns.append([cells.get(i + 1, "") for i in range(len(_STAGES))] + [f"{totals[-1]:.1f}"])
    header = ["Stage", "Uncoded, µs", "Rate-1/2 LDPC, µs"]
    return table(header, zip([*_STAGES, "all"], *columns, strict=True))
