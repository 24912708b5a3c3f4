"""Information-theoretic limits: achievable rates and outage probabilities."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm import kernels
from sionna_afdm.analysis.theory.draws import average, draw_taps, noise_levels
from sionna_afdm.core import checks, limits
from sionna_afdm.core.host.progress import with_progress
from sionna_afdm.frame import Frame
from sionna_afdm.frame.energy import energy_ratio
from sionna_afdm.link import Link


def _gaussian_rates(frame: Frame, h: tf.Tensor, levels: np.ndarray) -> Iterator[np.ndarray]:
    """``log2 det(I + Hᴴ H / no)`` over the number of symbols, for each draw and noise variance."""
    if frame.has_reserved_symbols:
        raise ValueError(
            "the Gaussian limit assumes data on all symbols. Use a frame without pilots, or "
            "inputs='llr', which measures the link's own LLRs."
        )
    taps = kernels.Taps.of(h)
    segments = frame.num_blocks
    if segments > 1:
        taps = kernels.taps_of_blocks(taps, tuple(range(segments)), segments)
    r = tf.zeros([len(h) * segments, *frame.rx_shape, frame.block.num_samples], h.dtype)
    band = frame.block.band(taps, True)
    for no in levels:
        variances = tf.fill([len(r)], tf.cast(no / frame.data_power, h.dtype.real_dtype))
        nats = np.asarray(kernels.log_determinant(r, taps, variances, band), float)
        nats = nats.reshape(-1, segments).sum(1)
        yield nats / (math.log(2) * frame.num_subcarriers * frame.num_streams)


def _llr_rates(link: Link, ebno_db: ArrayLike, count: int) -> Iterator[np.ndarray]:
    """``[points, blocks]`` in chunks: the bits per symbol that each block's LLRs carry."""
    limits.POINTS.check("the number of Eb/N0 points", np.size(ebno_db))
    count = checks.bounded("num_draws", count, limits.DRAWS)
    size = link.signal_path.fixed_batch_size or min(count, 1024)

    def rates(level: float) -> np.ndarray:
        bits, llr = link(size, level, soft=True)
        lost = tf.reduce_mean(tf.math.softplus((1 - 2 * bits) * llr), -1) / math.log(2)
        return link.num_bits_per_symbol * (1 - np.ravel(lost))

    for _ in with_progress(range(math.ceil(count / size)), "simulating blocks"):
        yield np.array([rates(level) for level in np.ravel(ebno_db)])


def _average_over_rates(
    link: Link,
    ebno_db: ArrayLike,
    inputs: str,
    num_draws: int,
    return_std: bool,
    measure: Callable[[np.ndarray], np.ndarray],
) -> Any:
    checks.instance("link", link, Link, "a Link, which tells the rate, the frame and the channel")
    if link.rv is not None:
        raise ValueError("this analysis covers one transmission. Use the link without rv.")
    shape = np.shape(ebno_db)
    if checks.choice("inputs", inputs, ("gaussian", "llr")) == "llr":
        return average(_llr_rates(link, ebno_db, num_draws), measure, shape, return_std)
    frames, frame = link.num_frames, link.frame
    is_impaired = link.tx_front_end or link.rx_front_end or link.estimator is not None
    is_joint = not link.per_stream and not (frames > 1 and link.channel.continuous)
    if is_impaired or not is_joint or "modulator" in (link.stages or {}):
        raise ValueError(
            "the Gaussian limit covers known channels and independent frames, with no front end, "
            "no custom stage and no per_stream. Use inputs='llr' for this link."
        )
    levels = noise_levels(frame, ebno_db, link.coderate * link.num_bits_per_symbol)
    levels = levels * energy_ratio(frame, link.modulation)
    streams = [draw_taps(frame, link.channel, num_draws, link.precision) for _ in range(frames)]
    blocks = (
        np.mean([list(_gaussian_rates(frame, h, levels)) for h in taps], 0)
        for taps in zip(*streams, strict=True)
    )
    return average(blocks, measure, shape, return_std)


def achievable_rate(
    link: Link,
    ebno_db: ArrayLike,
    *,
    inputs: str = "gaussian",
    num_draws: int = 4096,
    return_std: bool = False,
) -> Any:
    """The achievable rate: the mean information of a block, in bits per data symbol and stream.

    Args:
        link: The link. Its code rate and constellation set the noise variance at each Eb/N0.
        ebno_db: Eb/N0 in dB, of any shape. The result has the same shape.
        inputs: ``"gaussian"`` gives ``log2 det(I + Hᴴ H / no)`` divided by the number of symbols.
            No waveform or receiver exceeds this rate. With superimposed pilots, it counts only the
            data's share of the energy. ``"llr"`` gives the information that the link's own LLRs L
            carry about the sent bits c: ``m (1 - mean log2(1 + exp((1 - 2c) L)))``, for m bits per
            symbol. Overconfident LLRs lower this rate.
        num_draws: The number of blocks.
        return_std: Also return the standard error of the average.
    """
    return _average_over_rates(link, ebno_db, inputs, num_draws, return_std, lambda rates: rates)


def outage_probability(
    link: Link,
    ebno_db: ArrayLike,
    *,
    inputs: str = "gaussian",
    num_draws: int = 16384,
    return_std: bool = False,
) -> Any:
    """How often a block's information is below the link's rate: the BLER of an ideal code.

    The arguments are those of ``achievable_rate``. With ``inputs="llr"``, the information also
    depends on the noise samples of each block, so the result includes the penalty of a short block.
    """

    def is_lost(rates: np.ndarray) -> np.ndarray:
        return rates < link.coderate * link.num_bits_per_symbol

    return _average_over_rates(link, ebno_db, inputs, num_draws, return_std, is_lost)
