"""BERs that follow from each symbol's SINR, averaged over draws of the channel."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm import kernels
from sionna_afdm.analysis.theory.averages import Estimate, average, checked_draws, exact_mean
from sionna_afdm.analysis.theory.awgn import Term, ber_terms
from sionna_afdm.analysis.theory.draws import TapAverage, as_channel, noise_levels, precision_for
from sionna_afdm.analysis.theory.echoes import Echoes
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.models import fading
from sionna_afdm.channel.models.adapter import AnyModel
from sionna_afdm.channel.models.paths import Paths
from sionna_afdm.core import checks, trial_run
from sionna_afdm.core.batch import map_in_chunks
from sionna_afdm.core.given_normals import GivenNormals
from sionna_afdm.core.host.progress import with_progress
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.equalization import BandedMMSEEqualizer
from sionna_afdm.receiver.equalization.solvers import SLOW_WORK

#: Below this noise variance, the MMSE's equations are too ill-conditioned for double precision.
_LEAST_MMSE_NO = 1e-13
#: The relative error that the standard error allows for Craig's integral.
_INTEGRAL_ERROR = 2.5e-4


def mmse_sinr(
    frame: Frame,
    h: ArrayLike,
    no: ArrayLike,
    *,
    use_tail: bool = True,
    precision: str | None = "double",
) -> np.ndarray:
    """The SINR of each symbol after MMSE equalization, as a linear ratio.

    It is ``β_i = G(i,i) / (1 - G(i,i))``, with the gain G(i,i) of ``BandedMMSEEqualizer``, for the
    taps ``h`` and the noise variance ``no``. The result is ``[..., N]``, or ``[..., tx, N]`` with
    antennas. With superimposed pilots it is the SINR of the data alone.
    """
    checks.instance("frame", frame, Frame, "a Frame, such as link.frame")
    if np.ndim(h) < 2:
        raise TypeError(
            f"h must be taps [..., T, Q+1], but it is {h!r}. Draw them with "
            "DoublySelectiveChannel(frame, model).draw_taps(batch_size)."
        )
    checks.vector("no", np.ravel(no))
    equalizer = BandedMMSEEqualizer(frame, use_tail=use_tail, sinr="exact", precision=precision)
    return _sinr(equalizer, h, no)


def _sinr(equalizer: BandedMMSEEqualizer, h: ArrayLike, no: ArrayLike) -> np.ndarray:
    shape = np.shape(h)
    frame = equalizer.frame
    r = tf.zeros([*shape[: -2 - len(frame.tx_shape)], *shape[-2:-1]], equalizer.cdtype)
    no_eff = np.asarray(equalizer(r, h, no)[1], float)
    if np.isnan(no_eff).any():
        raise ValueError("the taps hold NaN or infinity. Remove those.")
    return frame.data_power / np.maximum(no_eff, np.finfo(float).tiny)


def _mean_ber(frame: Frame, terms: Sequence[Term], sinr: np.ndarray) -> np.ndarray:
    """The mean BER of the data symbols, which gives one number per draw."""
    of_data = sinr[..., frame.data_indices].reshape(len(sinr), -1)
    return np.sum([term.at(of_data).mean(1) for term in terms], 0)


def _energy_of_pairs(frame: Frame, h: tf.Tensor, use_tail: bool) -> tf.Tensor:
    """``‖H a_i‖²``, ``[B, N]``, for the taps ``[B, T, Q+1]`` of single pairs of antennas."""
    band = frame.band(h, use_tail)
    blocks = frame.blocks
    if blocks is not None and blocks.keeps_diagonals:
        taps = kernels.take_blocks(h, blocks.whole.indices, blocks.count, -2)
        energy = _energy_of_pairs(frame.block, taps, use_tail)
        return blocks.diagonal(tf.reshape(energy, [-1, frame.num_subcarriers]))
    if blocks is None and (form := frame.transform.chirp_form(h.dtype)):
        return kernels.symbol_energy(h, band, form)

    def of_some(taps: tf.Tensor) -> tf.Tensor:
        matrices = kernels.channel_matrix(taps, band)
        effective = kernels.transform_rows(matrices, frame.transform.demodulate)
        return tf.reduce_sum(kernels.abs2(effective), 1)

    return map_in_chunks(of_some, [h], 2**22 // band.shape[0] ** 2)


def _symbol_energy(frame: Frame, h: tf.Tensor, use_tail: bool) -> np.ndarray:
    """``‖H a_i‖²`` over all receive antennas: ``[draws, tx, N]``."""
    energy = _energy_of_pairs(frame, kernels.reshape(h, [-1, *h.shape[-2:]]), use_tail)
    by_pair = np.reshape(energy, (len(h), -1, frame.num_streams, frame.num_subcarriers))
    return np.maximum(by_pair.sum(1, dtype=float), 0)


def _gaussian_echoes(channel: DoublySelectiveChannel, use_tail: bool) -> Echoes | None:
    """The channel's echoes, if its gains are Gaussian."""
    model = channel.source.model
    is_gaussian = isinstance(model, Paths) and model.has_known_moments and model.is_random
    if not is_gaussian or channel.normalize is True:
        return None
    assert isinstance(model, Paths)
    power = 1 / channel.mean_power if channel.normalize else 1.0
    return Echoes(channel.frame, model, use_tail, power)


def _ber_without_interference(
    frame: Frame, echoes: Echoes, terms: Sequence[Term], levels: np.ndarray, num_draws: int
) -> Estimate:
    """The matched filter's BER. Only the symbols and the geometry of the paths are drawn."""
    size, num_draws = frame.num_data_symbols, checked_draws(num_draws)

    def of_symbols(
        symbols: np.ndarray, given: GivenNormals | None, levels: np.ndarray
    ) -> np.ndarray:
        geometry = echoes.geometry(1 if echoes.is_fixed else len(symbols), given)
        samples = echoes.samples(symbols[:, None] == np.arange(size))
        energy = echoes.distances(echoes(geometry, samples[:, None]))
        return np.array([sum(energy.mean_of(term, no) for term in terms) for no in levels])

    def values(count: int, given: GivenNormals | None, levels: np.ndarray) -> np.ndarray:
        symbols = np.asarray(fading.uniform(given, [count], 0, size, tf.int32))
        return of_symbols(symbols, None if echoes.is_fixed else given, levels)

    if echoes.is_fixed and size <= num_draws:
        chunks = np.split(np.arange(size), range(echoes.at_once(), size, echoes.at_once()))
        shown = with_progress(chunks, "integrating over the gains")
        mean, std = exact_mean(of_symbols(x, None, levels) for x in shown)
    else:
        mean, std = average(echoes.sampler(values, num_others=1), levels, num_draws)
    return Estimate(mean, np.maximum(std, _INTEGRAL_ERROR * mean))


def _equalizer(
    channel: DoublySelectiveChannel, use_tail: bool, precision: str | None
) -> BandedMMSEEqualizer:
    frame = channel.frame
    is_large = frame.block_size**2 * channel.num_taps * frame.num_streams > SLOW_WORK
    sinr = None if is_large else "exact"
    return BandedMMSEEqualizer(frame, use_tail=use_tail, sinr=sinr, precision=precision)


def _has_no_interference(channel: DoublySelectiveChannel, use_tail: bool) -> bool:
    """Whether the MMSE is the matched filter, as in flat fading or for OFDM on a static channel.

    The SINR is then inversely proportional to the noise variance.
    """
    if channel.doppler_range is None or np.ptp(channel.doppler_range):
        return False
    equalizer = _equalizer(channel, use_tail, "double")
    with trial_run():
        h = channel.draw_taps(16)
    low, high = (no * _sinr(equalizer, h, no)[..., channel.frame.data_indices] for no in (1, 1e-3))
    return np.allclose(low, high, rtol=1e-9, atol=1e-12)


def mmse_ber(
    frame: Frame,
    model: AnyModel | DoublySelectiveChannel,
    ebno_db: ArrayLike,
    num_bits_per_symbol: int = 2,
    *,
    modulation: str = "qam",
    nearest_neighbors: bool = False,
    use_tail: bool = True,
    num_draws: int = 4096,
    return_std: bool = False,
    precision: str | None = None,
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """The BER of MMSE detection, with each symbol's residual interference taken as Gaussian.

    The true interference has lighter tails, so a very low simulated BER can be somewhat lower.
    The mean over the channels has a standard error of at most 10%, or is refused:

    - ``RayleighPaths`` and ``RandomPaths`` reach any depth, by importance sampling. A BER below
      1e-20 may be given as 0.
    - A channel that is not random has no error, and nor have ``FixedTaps`` of up to 65,536
      realisations.
    - Other models are drawn as they are, and a point that would need over 128 times ``num_draws``
      is refused. For your own model or a data set, the error allows for a rare state that no draw
      has shown.

    If N² times the number of taps exceeds 268 million, and the waveform spreads its symbols as AFDM
    does, all symbols are given their mean SINR.

    Args:
        frame: The frame. The receiver knows the channel.
        model: Any channel model, or a ``DoublySelectiveChannel``.
        ebno_db: Eb/N0 in dB, of any shape. The result has the same shape.
        num_bits_per_symbol: The bits per symbol. One bit is BPSK.
        modulation: As in ``awgn_ber``.
        nearest_neighbors: As in ``awgn_ber``.
        use_tail: As in the equalizers.
        num_draws: The number of channels to begin with, at least 128. ``config.seed`` determines
            them.
        return_std: Also return the standard error.
        precision: ``"single"`` or ``"double"``, for curves up to an Es/N0 of 40 dB. Longer curves
            always take double precision.
    """
    levels = noise_levels(frame, ebno_db, checks.bits_per_symbol(num_bits_per_symbol))
    terms = ber_terms(num_bits_per_symbol, modulation, nearest_neighbors)
    precision = precision_for(levels, precision)
    channel = as_channel(frame, model, precision)
    echoes = _gaussian_echoes(channel, use_tail)
    if echoes and _has_no_interference(channel, use_tail):
        estimate = _ber_without_interference(frame, echoes, terms, levels, num_draws)
        return estimate.result(np.shape(ebno_db), return_std)
    if levels.min() < _LEAST_MMSE_NO:
        raise checks.ArgumentError(
            f"ebno_db reaches {np.max(ebno_db):g} dB, where rounding errors would decide the "
            "MMSE's SINR. Keep Es/N0 below 130 dB.",
            "ebno_db",
        )
    equalizer = _equalizer(channel, use_tail, precision)

    def rates(h: tf.Tensor, levels: np.ndarray) -> np.ndarray:
        return np.array([_mean_ber(frame, terms, _sinr(equalizer, h, no)) for no in levels])

    estimate = TapAverage(channel, rates, precision).of_probability(levels, num_draws, 0.5)
    return estimate.result(np.shape(ebno_db), return_std)


def matched_filter_ber(
    frame: Frame,
    model: AnyModel | DoublySelectiveChannel,
    ebno_db: ArrayLike,
    num_bits_per_symbol: int = 2,
    *,
    modulation: str = "qam",
    use_tail: bool = True,
    num_draws: int = 4096,
    return_std: bool = False,
    precision: str | None = None,
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """The BER of a receiver that knows all other symbols: a lower bound for any detector.

    Symbol i then has the SNR ``frame.data_power ‖H a_i‖² / no``, where H is the channel matrix and
    ``a_i`` is the symbol's subcarrier in the time domain. So the bound depends on the waveform. The
    receiver decides for the nearest point.

    For ``RayleighPaths`` and ``RandomPaths``, the mean over the gains is an integral. With fixed
    delays and shifts or with ``jakes_spectrum``, and at most ``num_draws`` data symbols, the result
    is right within 0.1% at any depth. Otherwise its errors are those of ``mmse_ber``, which also
    explains the arguments.
    """
    levels = noise_levels(frame, ebno_db, checks.bits_per_symbol(num_bits_per_symbol))
    terms = ber_terms(num_bits_per_symbol, modulation)
    precision = precision_for(levels, precision)
    channel = as_channel(frame, model, precision)

    def rates(h: tf.Tensor, levels: np.ndarray) -> np.ndarray:
        energy = frame.data_power * _symbol_energy(frame, h, use_tail)
        return np.array([_mean_ber(frame, terms, energy / no) for no in levels])

    if echoes := _gaussian_echoes(channel, use_tail):
        estimate = _ber_without_interference(frame, echoes, terms, levels, num_draws)
    else:
        estimate = TapAverage(channel, rates, precision).of_probability(levels, num_draws, 0.5)
    return estimate.result(np.shape(ebno_db), return_std)
