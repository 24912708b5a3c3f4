"""Information-theoretic limits: achievable rates and outage probabilities."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm import kernels
from sionna_afdm.analysis.theory.averages import Sampler, average
from sionna_afdm.analysis.theory.draws import TapAverage, noise_levels, precision_for
from sionna_afdm.core import checks, limits
from sionna_afdm.core.given_normals import GivenNormals
from sionna_afdm.frame import Frame
from sionna_afdm.frame.energy import energy_ratio
from sionna_afdm.link import Link

#: The standard error of a rate: this share of it, or this many bits if that is more.
_RATE_ERROR = 0.02
_Measure = Callable[[np.ndarray], np.ndarray]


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


def _uses_llrs(link: Link, inputs: str) -> bool:
    checks.instance("link", link, Link, "a Link, which tells the rate, the frame and the channel")
    if link.rv is not None:
        raise ValueError("this analysis covers one transmission. Use the link without rv.")
    return checks.choice("inputs", inputs, ("gaussian", "llr")) == "llr"


def _of_llrs(link: Link, ebno_db: ArrayLike, measure: _Measure) -> tuple[Sampler, np.ndarray]:
    """Samples ``measure`` of the bits per symbol in each block's LLRs. The levels are N0/Eb."""
    limits.POINTS.check("the number of Eb/N0 points", np.size(ebno_db))

    def rates(count: int, level: float) -> np.ndarray:
        size = link.signal_path.fixed_batch_size or count
        bits, llr = link(size, -10 * math.log10(level), soft=True)
        lost = tf.reduce_mean(tf.math.softplus((1 - 2 * bits) * llr), -1) / math.log(2)
        return link.num_bits_per_symbol * (1 - np.ravel(lost).astype(float))

    def values(count: int, _: GivenNormals | None, levels: np.ndarray) -> np.ndarray:
        return measure(np.array([rates(count, level) for level in levels]))

    levels = 10 ** (-checks.vector("ebno_db", np.ravel(ebno_db)) / 10)
    return Sampler(values, link.default_batch_size()), levels


def _of_taps(link: Link, ebno_db: ArrayLike, measure: _Measure) -> tuple[TapAverage, np.ndarray]:
    """Averages ``measure`` of each block's Gaussian limit, at the noise variances it returns."""
    frames, frame = link.num_frames, link.signal_path.scheme.frame
    is_impaired = link.tx_front_end or link.rx_front_end or link.csi != "perfect"
    if (
        is_impaired
        or link.per_stream
        or link.channel.overlaps
        or "modulator" in (link.stages or {})
    ):
        raise ValueError(
            "the Gaussian limit covers known channels within the guard, with no front end, no "
            "custom stage and no per_stream. Use inputs='llr' for this link."
        )
    levels = noise_levels(frame, ebno_db, link.coderate * link.num_bits_per_symbol)
    levels = levels * energy_ratio(frame, link.modulation)

    def values(h: tf.Tensor, levels: np.ndarray) -> np.ndarray:
        rates = list(_gaussian_rates(frame, h, levels))
        return measure(np.reshape(rates, [len(levels), -1, frames]).mean(-1))

    precision = precision_for(levels, link.precision)
    return TapAverage(link.channel, values, precision, frames), levels


def achievable_rate(
    link: Link,
    ebno_db: ArrayLike,
    *,
    inputs: str = "gaussian",
    num_draws: int = 4096,
    return_std: bool = False,
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """The achievable rate: the mean information of a block, in bits per data symbol and stream.

    Its standard error is at most 2%, or 0.02 bits if that is more.

    Args:
        link: The link. Its code rate and constellation set the noise variance at each Eb/N0.
        ebno_db: Eb/N0 in dB, of any shape. The result has the same shape.
        inputs: ``"gaussian"`` gives ``log2 det(I + Hᴴ H / no)`` divided by the number of symbols.
            No waveform or receiver exceeds this rate. With superimposed pilots, it counts only the
            data's share of the energy. ``"llr"`` gives the information that the link's own LLRs L
            carry about the sent bits c: ``m (1 - mean log2(1 + exp((1 - 2c) L)))``, for m bits per
            symbol. Overconfident LLRs lower this rate.
        num_draws: The number of blocks to begin with, at least 128.
        return_std: Also return the standard error of the average.
    """
    if _uses_llrs(link, inputs):
        sampler, levels = _of_llrs(link, ebno_db, np.asarray)
        estimate = average(sampler._replace(error=_RATE_ERROR, least_scale=1.0), levels, num_draws)
    else:
        taps, levels = _of_taps(link, ebno_db, np.asarray)
        estimate = taps.within(levels, num_draws, _RATE_ERROR)
    return estimate.result(np.shape(ebno_db), return_std)


def outage_probability(
    link: Link,
    ebno_db: ArrayLike,
    *,
    inputs: str = "gaussian",
    num_draws: int = 16384,
    return_std: bool = False,
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """How often a block's information is below the link's rate: the BLER of an ideal code.

    The arguments are those of ``achievable_rate``, and the errors are those of ``mmse_ber``.

    With ``inputs="llr"``, the information also depends on the noise samples of each block, so the
    result includes the penalty of a short block. Blocks are then sent until the standard error is
    at most 10%. A point that would need over 128 times ``num_draws`` is refused.
    """

    def is_lost(rates: np.ndarray) -> np.ndarray:
        return 1.0 * (rates < link.coderate * link.num_bits_per_symbol)

    if _uses_llrs(link, inputs):
        sampler, levels = _of_llrs(link, ebno_db, is_lost)
        estimate = average(sampler, levels, num_draws)
    else:
        taps, levels = _of_taps(link, ebno_db, is_lost)
        estimate = taps.of_probability(levels, num_draws, 1.0)
    return estimate.result(np.shape(ebno_db), return_std)
