"""Finds the links whose results depend on a checkpoint's revision, and so cannot be resumed."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.channel import CIRDataset

from sionna_afdm.channel import RayleighPaths
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.front_end import ADC, PhaseNoise
from sionna_afdm.channel.models.adapter import TapSource
from sionna_afdm.coding.fec.adapter import LinkCode
from sionna_afdm.coding.modulation.constellation import excess_amplitude
from sionna_afdm.core.inspection.parts import keeps_call_of
from sionna_afdm.core.randomness import trial_run
from sionna_afdm.link import Link, LinkBase, OFDMSlot
from sionna_afdm.receiver.equalization import (
    BandedMMSEEqualizer,
    DenseMMSEEqualizer,
    EPEqualizer,
    MessagePassingDetector,
)
from sionna_afdm.receiver.estimation import ChannelEstimator
from sionna_afdm.simulation.callables import held_by_users_code, uses

#: The revision of the simulation's results. A checkpoint stores it, or else counts as revision 1.
REVISION = 5
#: The first revision whose equalizers and estimators may be iterative.
ITERATIVE_SOLVERS = 4
_MMSE = BandedMMSEEqualizer | DenseMMSEEqualizer


def correction_since(revision: int, link: Any, levels: list[float]) -> str | None:
    """Why counts of ``revision`` are not valid for this link at these Eb/N0, or ``None``."""
    if revision >= REVISION:
        return None
    links = [link] if isinstance(link, LinkBase) else held_by_users_code(link, LinkBase)
    found = [_of_message_passing(link, links), _of_refinement(link, links)]
    if revision < 4:
        found += [_of_estimator(x) for x in links]
    if revision < 3:
        found += [rule(x) for x in links for rule in (_of_channel, _of_front_ends, _of_receiver)]
    if revision < 2 and isinstance(link, Link):
        found.append(_of_revision_2(link, levels))
    return next(filter(None, found), None)


def _of_message_passing(link: Any, links: list[Any]) -> str | None:
    receivers = [x.signal_path.receiver.equalizer for x in links]
    receivers += held_by_users_code(link, MessagePassingDetector)
    if any(isinstance(x, MessagePassingDetector) for x in receivers):
        return "message passing now has a sparse graph, and ends when all symbols have converged"
    return None


def _of_refinement(link: Any, links: list[Any]) -> str | None:
    estimators = [x.signal_path.receiver.estimator for x in links]
    estimators += held_by_users_code(link, ChannelEstimator)
    for each in estimators:
        points = isinstance(each, ChannelEstimator) and each.num_refinements and each.constellation
        if points and points.constellation_type == "pam" and points.num_bits_per_symbol > 1:
            return "refinement now detects PAM as PAM, and not as QAM"
    return None


def _of_estimator(link: LinkBase) -> str | None:
    estimators = [link.signal_path.receiver.estimator, *held_by_users_code(link, ChannelEstimator)]
    if any(isinstance(x, ChannelEstimator) and x.is_iterative for x in estimators):
        return "a channel of this size is now estimated by conjugate gradients"
    return None


def _has_other_line_of_sight(source: TapSource, rx: int, tx: int) -> bool:
    model = source.model
    if not isinstance(model, RayleighPaths) or model.k_factor_db is None:
        return False
    matrices = [x for x in (model.rx_corr, model.tx_corr) if x is not None]
    return min(rx, tx) > 1 or any(len(x) > 1 for x in matrices)


def _has_other_mean(channel: DoublySelectiveChannel, num_frames: int) -> bool:
    """Whether ``normalize="mean"`` differs from scaling all users by one long-term mean power."""
    source, wanted = channel.source, np.asarray(channel.source.model.device_powers)
    users = [user.model.mean_power or user.mean_powers().mean() for user in source.users]
    return not np.allclose(
        source.mean_powers(num_frames) / wanted, np.mean(users * wanted), 1e-5, 0
    )


def _of_channel(link: LinkBase) -> str | None:
    channel, layout = link.signal_path.channel_layer, link.signal_path.transmitter.layout
    source, (rx, tx) = channel.source, channel.frame.antenna_shape or (1, 1)
    if any(_has_other_line_of_sight(user, rx, tx // len(source.users)) for user in source.users):
        return "a line of sight is now one plane wave over the antennas"
    num_frames = layout.num_frames if channel.continuous else 1
    if channel.normalize == "mean" and _has_other_mean(channel, num_frames):
        return "the mean power is now that of each user, over the frames that are sent"
    if channel.normalize is True and source.num_devices != (1, 1):
        return "each user's channel is now normalised on its own"
    return None


def _of_front_ends(link: LinkBase) -> str | None:
    path, frame = link.signal_path, link.signal_path.channel_layer.frame
    for end in (path.transmitter, path.receiver):
        for part in end.front_end or ():
            if keeps_call_of(part, ADC) and frame.num_sent < frame.num_samples:
                return "the gain control of an ADC now leaves out the zero padding"
            if keeps_call_of(part, PhaseNoise) and end.num_devices > 1:
                return "each user now has an oscillator of its own"
    return None


def _stops_early(code: LinkCode) -> bool:
    """Whether the decoder reports which words have decoded, so that only the others iterate."""
    with trial_run():
        return code.extrinsic(tf.ones([2, code.n])).has_decoded is not None


def _of_receiver(link: LinkBase) -> str | None:
    receiver, frame = link.signal_path.receiver, link.signal_path.channel_layer.frame
    if receiver.extractor is not None and frame.pilots is None:
        return "an extractor now runs on a frame without pilots too"
    if (
        receiver.num_turbo_iter > 1
        and receiver.code.differs_by_word
        and _stops_early(receiver.code)
    ):
        return "each word now keeps its interleaver in the rounds with the decoder"
    if not isinstance(link, OFDMSlot):
        return None
    if link.starts_early:
        return "the slot now receives the end of its last symbol"
    # The noise variance does not change the decisions on one stream of BPSK or QPSK.
    is_binary = link.num_bits_per_symbol <= 2 and link.decoder is None and frame.num_streams == 1
    if link.has_interference and (not is_binary or link.interpolation == "lmmse"):
        return "the slot now counts the interference that its channel leaves as noise"
    return None


def _of_revision_2(link: Link, levels: list[float]) -> str | None:
    if link.constellation and excess_amplitude(link.constellation, tf.complex64) is not None:
        return "Eb/N0 now counts the energy of the constellation"
    if isinstance(link.channel.model, CIRDataset):
        return "all rows of a data set now count equally"
    if link.frame.pilots is not None and uses(link, lambda x: isinstance(x, _MMSE)):
        return "the MMSE now knows the pilots and their zeros"
    if isinstance(link.estimator, ChannelEstimator) and link.estimator.num_refinements:
        return "refinement now allows for wrong decisions"
    # The noise variance does not change the decisions on BPSK and QPSK.
    is_binary = link.num_bits_per_symbol <= 2 and link.decoder is None
    if not is_binary and uses(link, lambda x: isinstance(x, EPEqualizer) and x.num_iter > 1):
        return "EP's no_eff now rises in the frames that it gets wrong"
    # The equalizers' smallest diagonal loading is 16 eps times the channel's power, which may be 4.
    lowest = np.min(link.ebnodb2no(levels), initial=np.inf)
    if lowest < 64 * np.finfo(link.rdtype.as_numpy_dtype).eps:
        return "the MMSE now stays stable on nearly singular channels at the highest Eb/N0"
    return None
