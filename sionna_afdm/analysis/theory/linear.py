"""BERs that follow from each symbol's SINR, averaged over draws of the channel."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm import kernels
from sionna_afdm.analysis.theory.awgn import awgn_ber
from sionna_afdm.analysis.theory.draws import average, draw_taps, noise_levels
from sionna_afdm.core import checks
from sionna_afdm.core.batch import map_in_chunks
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.equalization import BandedMMSEEqualizer
from sionna_afdm.receiver.equalization.solvers import SLOW_WORK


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


def _mean_over_data(frame: Frame, values: np.ndarray) -> np.ndarray:
    """Average ``values`` over the data symbols, which gives one number per draw."""
    return values[..., frame.data_indices].reshape(len(values), -1).mean(1)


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


def mmse_ber(
    frame: Frame,
    model: object,
    ebno_db: ArrayLike,
    num_bits_per_symbol: int = 2,
    *,
    modulation: str = "qam",
    nearest_neighbors: bool = False,
    use_tail: bool = True,
    num_draws: int = 4096,
    return_std: bool = False,
    precision: str | None = None,
) -> Any:
    """The BER of MMSE detection, with each symbol's residual interference taken as Gaussian.

    If N² times the number of taps exceeds 268 million, and the waveform spreads its symbols as AFDM
    does, all symbols are given their mean SINR.

    Args:
        frame: The frame. The receiver knows the channel.
        model: object channel model, or a ``DoublySelectiveChannel``.
        ebno_db: Eb/N0 in dB, of any shape. The result has the same shape.
        num_bits_per_symbol: The bits per symbol. One bit is BPSK.
        modulation: As in ``awgn_ber``.
        nearest_neighbors: As in ``awgn_ber``.
        use_tail: As in the equalizers.
        num_draws: The number of channels, drawn from ``config.tf_rng``. Low BERs come from rare
            fades and need more draws.
        return_std: Also return the standard error of the average over the draws.
        precision: ``"single"`` or ``"double"``.
    """
    levels = noise_levels(frame, ebno_db, checks.bits_per_symbol(num_bits_per_symbol))
    each, mean = (
        BandedMMSEEqualizer(frame, use_tail=use_tail, sinr=sinr, precision=precision)
        for sinr in ("exact", None)
    )
    options: dict[str, Any] = {"modulation": modulation, "nearest_neighbors": nearest_neighbors}

    def rates(h: tf.Tensor) -> Iterator[np.ndarray]:
        is_large = frame.block_size**2 * h.shape[-1] * frame.num_streams > SLOW_WORK
        equalizer = mean if is_large else each
        for no in levels:
            ber = awgn_ber(_sinr(equalizer, h, no), num_bits_per_symbol, **options)
            yield _mean_over_data(frame, ber)

    draws = draw_taps(frame, model, num_draws, precision)
    return average(draws, rates, np.shape(ebno_db), return_std)


def matched_filter_ber(
    frame: Frame,
    model: object,
    ebno_db: ArrayLike,
    num_bits_per_symbol: int = 2,
    *,
    modulation: str = "qam",
    use_tail: bool = True,
    num_draws: int = 16384,
    return_std: bool = False,
    precision: str | None = None,
) -> Any:
    """The BER of a receiver that knows all other symbols: a lower bound for any detector.

    Symbol i then has the SNR ``frame.data_power ‖H a_i‖² / no``, where H is the channel matrix and
    ``a_i`` is the symbol's subcarrier in the time domain. So the bound depends on the waveform. The
    arguments are those of ``mmse_ber``.
    """
    levels = noise_levels(frame, ebno_db, checks.bits_per_symbol(num_bits_per_symbol))

    def rates(h: tf.Tensor) -> Iterator[np.ndarray]:
        energy = frame.data_power * _symbol_energy(frame, h, use_tail)
        for no in levels:
            ber = awgn_ber(energy / no, num_bits_per_symbol, modulation=modulation)
            yield _mean_over_data(frame, ber)

    draws = draw_taps(frame, model, num_draws, precision)
    return average(draws, rates, np.shape(ebno_db), return_std)
