"""Checks that the parts of a link belong together. They read only what the contracts name."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm.core.contracts import name_of
from sionna_afdm.frame import Frame
from sionna_afdm.inspection.signatures import parameters_of
from sionna_afdm.modulation.constellation import default_constellation, excess_amplitude
from sionna_afdm.saving import weights_of


def _constellation_of(part: Any) -> Constellation | None:
    found = getattr(part, "constellation", None)
    return found if isinstance(found, Constellation) else None


def choose_constellation(
    bits: int | None, given: Constellation | None, equalizer: Any, precision: str
) -> Constellation:
    """The given constellation, or the equalizer's, or the usual one for ``bits``."""
    expected = _constellation_of(equalizer)
    if given is None and expected is not None and bits in (None, expected.num_bits_per_symbol):
        given = expected
    return default_constellation(2 if given is None and bits is None else bits, given, precision)


def _check_constellation(part: Any, sent: Constellation) -> None:
    expected = _constellation_of(part)
    if expected is None:
        return
    same_size = expected.num_bits_per_symbol == sent.num_bits_per_symbol
    if not same_size or not np.allclose(expected(), sent(), atol=1e-6):
        raise ValueError(
            f"the {name_of(part)} expects a {expected.constellation_type} constellation with "
            f"{expected.num_bits_per_symbol} bits, but the link sends another, with "
            f"{sent.num_bits_per_symbol}. Give both the same num_bits_per_symbol."
        )


def _check_frame(part: Any, frame: Frame) -> None:
    own = getattr(part, "frame", None)
    if not isinstance(own, Frame) or own is frame:
        return
    if own != frame or list(map(id, weights_of(own))) != list(map(id, weights_of(frame))):
        raise ValueError(
            f"the {name_of(part)} was built for {own}, but the link has {frame}. Build both from "
            "the same Frame."
        )


def check_link(link: Any) -> None:
    """Refuse parts that do not fit the link's frame, constellation, channel or code."""
    front_ends = [*(link.tx_front_end or ()), *(link.rx_front_end or ())]
    for part in (link.channel, link.estimator, link.equalizer, *front_ends, *link.stages.values()):
        _check_frame(part, link.frame)
        _check_constellation(part, link.constellation)
    if link.decoder is not None and getattr(link.equalizer, "hard_out", False):
        raise ValueError("the decoder needs LLRs. Build the detector with hard_out=False.")
    if hasattr(link.estimator, "check_channel"):
        link.estimator.check_channel(link.channel)
    if link.num_turbo_iter > 1 and "prior" not in parameters_of(link.equalizer):
        raise ValueError("num_turbo_iter needs an equalizer that takes prior. Use EPEqualizer.")
    searches_points = link.frame.pilots is not None and hasattr(link.equalizer, "constellation")
    if searches_points and excess_amplitude(link.constellation, tf.complex64) is not None:
        raise ValueError(
            "beside pilots, the detector's constellation needs unit energy. Give it normalize=True."
        )
