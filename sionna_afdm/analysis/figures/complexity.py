"""The cost of the detectors, counted and measured."""

import math
import statistics
import timeit
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

from sionna_afdm.analysis.figures.study import LETTER_SWEEPS, Study, eva_setup
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.kernels import get_backend
from sionna_afdm.receiver.equalization import (
    BandedMMSEEqualizer,
    DenseMMSEEqualizer,
    MRCTDEqualizer,
)


def _timer(layer: Any, channel: DoublySelectiveChannel) -> Callable[[], float]:
    """A function that measures the median time per frame, in µs.

    The dense equalizer runs without XLA, because TensorFlow's dense algebra is fastest that way.
    """
    dense = isinstance(layer, DenseMMSEEqualizer)
    count = 32 if dense else 1024
    r, h = channel(tf.ones([count, channel.frame.num_samples]), 0.1)
    run = tf.function(lambda r, h: layer(r, h, 0.1), jit_compile=not dense, autograph=False)
    compiled = run.get_concrete_function(r, h)
    timer = timeit.Timer(lambda: compiled(r, h)[0].numpy())
    return lambda: statistics.median(timer.repeat(3 if dense else 15, 1)) / count * 1e6


def complexity(study: Study) -> Figure:
    """Complex multiplications for the estimate, and the time of the whole layer, on EVA."""
    frame, paths = eva_setup("ZP-AFDM")
    n, q, delays = frame.num_subcarriers, int(paths.delays.max()), len(set(paths.delays))
    daft = n * math.log2(n) / 2 + 2 * n
    # A Gram matrix and its Cholesky factor, Hᴴ r, and two substitutions: dense, then banded.
    dense = n**3 / 2 + n**3 / 6 + 2 * n**2 + daft
    banded = n * ((q + 1) * (q + 2) / 2 + q * (q + 1) / 2 + (q + 1) + 2 * q) + daft
    detectors = {
        "dense MMSE": (dense, DenseMMSEEqualizer(frame, use_tail=False)),
        "banded MMSE": (banded, BandedMMSEEqualizer(frame, use_tail=False)),
    } | {
        f"MRC-TD K={k}": (n * delays * (2 * k + 1) + daft, MRCTDEqualizer(frame, k, use_tail=False))
        for k in LETTER_SWEEPS.values()
    }
    channel = DoublySelectiveChannel(frame, paths)
    counts = [count for count, _ in detectors.values()]
    # The detectors take turns, so that a busy moment does not count against one of them.
    timers = [_timer(layer, channel) for _, layer in detectors.values()]
    times = np.min([[timer() for timer in timers] for _ in range(study.scaled(20))], 0).tolist()
    figure, axes = plt.subplots(2, figsize=(3.5, 3.2))
    labels = ("complex multiplications a frame", f"microseconds a frame ({get_backend()} kernels)")
    for ax, values, label, form in zip(
        axes, (counts, times), labels, ("{:,.0f}", "{:,.1f}"), strict=True
    ):
        ax.bar_label(ax.barh(list(detectors), values, log=True, color="0.55"), fmt=form, padding=3)
        ax.set(xlabel=label, xlim=(min(values) / 3, max(values) * 20))
        study.record(label, list(detectors), values)
        ax.invert_yaxis()
    for name, count, time in zip(detectors, counts, times, strict=True):
        study.find(Detector=name, Multiplications=f"{count:,.0f}", Microseconds=f"{time:,.1f}")
    return figure
