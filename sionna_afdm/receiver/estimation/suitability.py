"""Refuses pilots that would give an error floor."""

import math
import warnings

import numpy as np
import tensorflow as tf
from scipy import linalg, special

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.core import checks
from sionna_afdm.core.checks import SeparabilityWarning
from sionna_afdm.frame import OTFS, EmbeddedPilots, Frame
from sionna_afdm.receiver.estimation.tap_model import TapModel
from sionna_afdm.receiver.overlap import times_of_rows

#: A channel of unknown Doppler range is accepted if the basis misses at most this share of its
#: energy.
_MOST_MISSED = 1e-3
#: Dense symbols need a smaller unresolved share than this.
_MOST_UNRESOLVED, _TIME_STEPS = 1e-4, 256
#: A coefficient with this share of the channel's power counts as half an unknown.
_WEAK = 3e-3
#: Long frames get fewer trial draws, with about this many entries in all.
_TRIAL_TAPS = 2**22
#: Superimposed pilots with the energy share ρ need ``√ρ N / unknowns`` to be at least this, times
#: this factor for each information bit of a symbol. Measured from QPSK to 64-QAM, about one frame
#: in 100 then settles on wrong taps. The advice asks for this many times as much.
_LEAST_RATIO, _PER_BIT, _RESERVE = 1.45, 1.55, 1.25
#: A larger share leaves the data too little energy, and hardly helps.
_MOST_ADVISED_SHARE = 0.6


def check_pilots_alone(frame: Frame) -> None:
    """Refuse pilots that have a high error floor, unless it comes from the user's chirp rate."""
    assert frame.pilots is not None
    if problem := frame.pilots.error_floor(frame.waveform):
        raise checks.ArgumentError(
            f"{problem} To study that floor, use ChannelEstimator(frame, num_refinements=0).", "csi"
        )
    if problem := frame.pilots.overlap(frame.waveform):
        warnings.warn(problem, SeparabilityWarning, stacklevel=4)


def _unresolved_share(frame: Frame) -> float:
    """The least share of a tap's power that OTFS's pilot misses, with one pulse a Doppler bin."""
    waveform, pilots = frame.waveform, frame.pilots
    if not isinstance(waveform, OTFS) or waveform.keeps_frequencies or pilots is None:
        return 0.0
    lags = np.linspace(0, 1, _TIME_STEPS)
    powers = np.linalg.eigvalsh(linalg.toeplitz(special.j0(2 * np.pi * pilots.max_doppler * lags)))
    return float(powers[::-1][waveform.num_doppler_bins :].sum() / _TIME_STEPS)


def check_dense_symbols(frame: Frame, is_refined: bool) -> None:
    """Refuse embedded pilots that serve QPSK, but leave a floor under denser symbols."""
    pilots = frame.pilots
    if not isinstance(pilots, EmbeddedPilots) or not pilots.guards_doppler:
        return
    fix = "To study that floor, give a ChannelEstimator its num_refinements."
    if pilots.error_floor(frame.waveform):
        raise checks.ArgumentError(
            "the frame has no room for the zeros that its pilots need at fractional Doppler "
            "shifts. With over 2 bits per symbol, even refinement then leaves an error floor. Use "
            f"a frame with more symbols for each tap of the channel. {fix}",
            "num_subcarriers",
        )
    if not is_refined and _unresolved_share(frame) > _MOST_UNRESOLVED:
        raise checks.ArgumentError(
            f"the pilot of OTFS has too few Doppler bins for max_doppler = {pilots.max_doppler:g}, "
            "which causes an error floor with over 2 bits per symbol. Use more Doppler bins, or "
            f"csi='refined'. {fix}",
            "csi",
        )


def _missed_share(model: TapModel, channel: DoublySelectiveChannel) -> float:
    """The share of the taps' energy outside the basis, as the mean over trial draws."""
    h, samples = channel.trial_taps(), channel.frame.num_samples
    times = times_of_rows(channel.frame, model.frame)[model.rows.indices]
    rows, firsts = np.unique(times[times < samples], return_index=True)
    basis = model.basis[model.rows.indices][times < samples][firsts]
    axes, is_row = np.zeros((samples, basis.shape[1])), np.zeros(samples)
    axes[rows], is_row[rows] = np.linalg.qr(basis)[0], 1
    with tf.init_scope():
        total = np.sum(h.tap_energies(is_row), 1)
        kept = np.sum(np.abs(h.weighted_sums(axes.T)) ** 2, (1, 2))
    return float(np.mean(1 - kept[total > 0] / total[total > 0]))


def check_bounds(model: TapModel, channel: DoublySelectiveChannel) -> None:
    """Refuse a channel beyond the pilots' bounds."""
    pilots, known = model.frame.pilots, channel.doppler_range
    assert pilots is not None
    if known is None:
        is_too_fast = _missed_share(model, channel) > _MOST_MISSED
        doppler = "a larger max_doppler"
    else:
        largest = max(-known[0], known[1])
        is_too_fast = largest > pilots.max_doppler + 1e-6
        doppler = f"max_doppler >= {math.ceil(largest * 1e4 - 0.01) / 1e4:.10g}"
    if is_too_fast or channel.num_taps > model.num_taps:
        raise ValueError(
            f"the channel exceeds the bounds of {pilots}, which would cause an error floor. "
            f"Use max_delay >= {channel.num_taps - 1}{f' and {doppler}' * is_too_fast}."
        )


def _num_unknowns(model: TapModel, channel: DoublySelectiveChannel) -> float:
    """How many coefficients of one receive antenna are too strong to neglect."""
    weights = np.ones(channel.frame.num_samples)
    count = int(np.clip(_TRIAL_TAPS // (len(weights) * channel.num_taps), 2, 64))
    energies = np.concatenate(channel.source.trials(count, lambda h: h.tap_energies(weights)))
    energies = energies[energies.sum(1) > 0]
    shares = np.outer(energies / energies.sum(1, keepdims=True), model.energies)
    return model.frame.num_streams * np.sum(shares / (shares + _WEAK)) / max(len(energies), 1)


def check_superimposed(model: TapModel, channel: DoublySelectiveChannel, bits: float) -> None:
    """Refuse superimposed pilots too weak for symbols that carry so many information ``bits``."""
    frame, unknowns = model.frame, _num_unknowns(model, channel)
    n = frame.num_subcarriers
    share = 1 - frame.data_power * frame.num_data_symbols / model.sent
    needed = _LEAST_RATIO * _PER_BIT**bits * unknowns
    if math.sqrt(share) * n >= needed:
        return
    fix = f"a frame of {math.ceil(_RESERVE * needed / math.sqrt(share))} or more symbols"
    enough = math.ceil(20 * (_RESERVE * needed / n) ** 2) / 20
    if enough <= _MOST_ADVISED_SHARE:
        fix = f"energy_share={enough:g}"
    raise checks.ArgumentError(
        f"superimposed pilots with {share:.2g} of the energy of {n} symbols cannot find the "
        f"channel's {unknowns:.0f} unknowns under {bits:.3g} information bits per symbol, which "
        f"would cause an error floor. Use {fix}, or EmbeddedPilots. To study that floor, give a "
        "ChannelEstimator its num_refinements.",
        "energy_share" if enough <= _MOST_ADVISED_SHARE else "pilots",
    )
