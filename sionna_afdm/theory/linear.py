"""BERs that follow from each symbol's SINR, averaged over draws of the channel."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel import DoublySelectiveChannel, FixedPaths
from sionna_afdm.core import checks
from sionna_afdm.equalization import BandedMMSEEqualizer
from sionna_afdm.frame import Frame
from sionna_afdm.theory.awgn import awgn_ber

_TAPS_AT_ONCE = 2**22


def noise_levels(frame: Frame, ebno_db: Any, num_bits_per_symbol: int) -> np.ndarray:
    """The noise variances of an uncoded link, as a flat array."""
    checks.instance("frame", frame, Frame, "a Frame")
    levels = checks.vector("ebno_db", np.ravel(ebno_db))
    return np.asarray(frame.ebnodb2no(levels, num_bits_per_symbol, precision="double"))


def mmse_sinr(
    frame: Frame, h: Any, no: Any, *, use_tail: bool = True, precision: str | None = "double"
) -> np.ndarray:
    """``β_i = T(i,i) / (1 - T(i,i))``, ``[..., N]``, for taps ``h [..., T, Q+1]``."""
    equalizer = BandedMMSEEqualizer(frame, use_tail=use_tail, sinr="exact", precision=precision)
    return _sinr(equalizer, h, no)


def _sinr(equalizer: BandedMMSEEqualizer, h: Any, no: Any) -> np.ndarray:
    _, no_eff = equalizer(tf.zeros(np.shape(h)[:-1], equalizer.cdtype), h, no)
    return 1 / np.maximum(np.asarray(no_eff, float), np.finfo(float).tiny)


def _draws(frame: Frame, model: Any, count: int, precision: str | None) -> Iterator[tf.Tensor]:
    given = isinstance(model, DoublySelectiveChannel)
    channel = model if given else DoublySelectiveChannel(frame, model, precision=precision)
    if channel.frame != frame:
        raise ValueError("the channel was built for another frame. Pass the same Frame to both.")
    count = 1 if isinstance(channel.model, FixedPaths) else checks.integer("num_draws", count, 1)
    size = max(1, min(1024, _TAPS_AT_ONCE // (frame.num_samples * channel.num_taps)))
    for first in range(0, count, size):
        yield channel.draw_taps(min(size, count - first))


def _average(
    frame: Frame,
    draws: Iterator[tf.Tensor],
    sinrs: Callable[[tf.Tensor], Iterator[np.ndarray]],
    ber: Callable[[np.ndarray], np.ndarray],
    shape: tuple[int, ...],
    return_std: bool,
) -> Any:
    """The mean BER. All Eb/N0 share the draws, which keeps the curve smooth."""
    chunks = [[ber(x[:, frame.data_indices]).mean(1) for x in sinrs(h)] for h in draws]
    per_draw = np.concatenate(chunks, axis=1).reshape(*shape, -1)
    mean, std = per_draw.mean(-1), per_draw.std(-1) / np.sqrt(per_draw.shape[-1])
    return (np.asarray(mean), np.asarray(std)) if return_std else np.asarray(mean)


def mmse_ber(
    frame: Frame,
    model: Any,
    ebno_db: Any,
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

    Args:
        frame: The frame. The receiver knows the channel.
        model: Any channel model, or a ``DoublySelectiveChannel``.
        ebno_db: Of any shape, which the result takes.
        num_bits_per_symbol: One bit is BPSK.
        modulation: As in ``awgn_ber``.
        nearest_neighbors: As in ``awgn_ber``.
        use_tail: As in the equalizers.
        num_draws: The number of channels, drawn from ``config.tf_rng``. Low BERs come from rare
            fades and need more.
        return_std: Also return the standard error of the average over the draws.
        precision: ``"single"`` or ``"double"``.
    """
    levels = noise_levels(frame, ebno_db, num_bits_per_symbol)
    equalizer = BandedMMSEEqualizer(frame, use_tail=use_tail, sinr="exact", precision=precision)
    return _average(
        frame,
        _draws(frame, model, num_draws, precision),
        lambda h: (_sinr(equalizer, h, no) for no in levels),
        lambda sinr: awgn_ber(
            sinr, num_bits_per_symbol, modulation=modulation, nearest_neighbors=nearest_neighbors
        ),
        np.shape(ebno_db),
        return_std,
    )


def matched_filter_ber(
    frame: Frame,
    model: Any,
    ebno_db: Any,
    num_bits_per_symbol: int = 2,
    *,
    modulation: str = "qam",
    use_tail: bool = True,
    num_draws: int = 16384,
    return_std: bool = False,
    precision: str | None = None,
) -> Any:
    """The BER of a receiver that is told all other symbols: a lower bound for any detector.

    Symbol i then has the SNR ``‖H a_i‖² / no``, with ``a_i`` its subcarrier. So the bound depends
    on the waveform. The arguments are those of ``mmse_ber``.
    """
    levels = noise_levels(frame, ebno_db, num_bits_per_symbol)

    def snrs(h: tf.Tensor) -> Iterator[np.ndarray]:
        energy = kernels.symbol_energy(h, frame._band(h, use_tail), frame.waveform._basis(h.dtype))
        return (np.maximum(np.asarray(energy, float), 0) / no for no in levels)

    return _average(
        frame,
        _draws(frame, model, num_draws, precision),
        snrs,
        lambda snr: awgn_ber(snr, num_bits_per_symbol, modulation=modulation),
        np.shape(ebno_db),
        return_std,
    )
