"""Checks that the parts of a link agree on the frame and on the symbols."""

from typing import Any

import numpy as np
from sionna.phy.mapping import Constellation

from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.coding.modulation.base import modulation_of
from sionna_afdm.core import checks, name_of, weights_of
from sionna_afdm.core.inspection.parts import constellation_of
from sionna_afdm.frame import Frame


def check_groups(part: object, sent: Modulation | None) -> None:
    """Raise an error if a part assumes a modulation that the link does not send."""
    expected = modulation_of(part)
    if expected is None or expected is sent:
        return
    is_alike = type(expected) is type(sent) and _share_weights(expected, sent)
    if sent is None or not is_alike or expected.get_config() != sent.get_config():
        raise ValueError(
            f"the {name_of(part)} was built for another modulation than the link's. Give both the "
            "same object as their modulation."
        )


def _check_constellation(part: object, sent: Constellation | None) -> None:
    """Raise an error if a part assumes a constellation that the link does not send."""
    expected = constellation_of(part)
    if expected is None:
        return
    kind, bits = expected.constellation_type, expected.num_bits_per_symbol
    expects = f"the {name_of(part)} expects a {kind} constellation with {bits} bits"
    if sent is None:
        raise ValueError(
            f"{expects}, but the link's modulation states none. Build that part with modulation=, "
            "as EP, ML and ChannelEstimator allow. BandedMMSEEqualizer works with any modulation."
        )
    if bits != sent.num_bits_per_symbol or not np.allclose(expected(), sent(), atol=1e-6):
        raise ValueError(
            f"{expects}, but the link would send a {sent.constellation_type} constellation with "
            f"{sent.num_bits_per_symbol} bits. Build both with the same num_bits_per_symbol and "
            "constellation."
        )
    is_trainable = any(weight.trainable for weight in weights_of([expected, sent]))
    if is_trainable and (problem := unshared_constellation(part, sent)):
        checks.refuse(problem, "constellation")


def _share_weights(first: Any, second: Any) -> bool:
    return list(map(id, weights_of(first))) == list(map(id, weights_of(second)))


def unshared_constellation(part: object, sent: Constellation | None) -> str | None:
    """A message if training would move the part's constellation away from ``sent``, or ``None``."""
    if (expected := constellation_of(part)) is None or _share_weights(expected, sent):
        return None
    return (
        f"the {name_of(part)} has its own copy of the link's constellation, so training would "
        "move the two apart. Give both the same object as their constellation."
    )


def check_frame(part: object, frame: Frame) -> None:
    """Raise an error if a part was built for a frame other than the link's."""
    own = getattr(part, "frame", None)
    if not isinstance(own, Frame) or own is frame:
        return
    if own != frame:
        raise ValueError(
            f"the {name_of(part)} was built for {own}, but the link has {frame}. Build both from "
            "the same Frame, for example with part.replace(frame=frame)."
        )
    if not _share_weights(own, frame):
        raise ValueError(
            f"the {name_of(part)} was built for a copy of the link's frame, which has weights of "
            "its own. Build both from the same Frame."
        )


def check_part(part: object, frame: Frame, sent: Constellation | None) -> None:
    """Raise an error if a part was built for another frame or constellation than the link's."""
    check_frame(part, frame)
    _check_constellation(part, sent)
