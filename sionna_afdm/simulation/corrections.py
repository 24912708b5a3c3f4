"""The links whose results a later release corrected. Their old checkpoints must not grow."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.channel import CIRDataset

from sionna_afdm.adapters.link import uses
from sionna_afdm.equalization import BandedMMSEEqualizer, DenseMMSEEqualizer, EPEqualizer
from sionna_afdm.estimation import ChannelEstimator
from sionna_afdm.link import Link
from sionna_afdm.modulation.constellation import excess_amplitude

#: A checkpoint holds this number. A file without one counts as 1.
REVISION = 3
_MMSE = BandedMMSEEqualizer | DenseMMSEEqualizer


def correction_since(revision: int, link: Any, levels: list[float]) -> str | None:
    """What was corrected in this link at these Eb/N0, after a checkpoint of ``revision``."""
    if revision >= REVISION or not isinstance(link, Link):
        return None
    if link.extractor is not None and link.frame.pilots is None:
        return "an extractor now runs on a frame without pilots too"
    if revision >= 2:
        return None
    if link.constellation and excess_amplitude(link.constellation, tf.complex64) is not None:
        return "Eb/N0 now counts the energy of the constellation"
    if isinstance(link.channel.model, CIRDataset):
        return "all rows of a data set now count equally"
    if link.frame.pilots is not None and uses(link, lambda x: isinstance(x, _MMSE)):
        return "the MMSE now knows the pilots and their zeros"
    if isinstance(link.estimator, ChannelEstimator) and link.estimator.num_refinements:
        return "refinement now allows for wrong decisions"
    # The variance does not move the decisions on BPSK and QPSK.
    is_binary = link.num_bits_per_symbol <= 2 and link.decoder is None
    if not is_binary and uses(link, lambda x: isinstance(x, EPEqualizer) and x.num_iter > 1):
        return "EP's no_eff now rises in the frames that it gets wrong"
    # The equalizers' least loading is 16 rounding errors of a channel's power, which may be 4.
    lowest = np.min(link.ebnodb2no(levels), initial=np.inf)
    if lowest < 64 * np.finfo(link.rdtype.as_numpy_dtype).eps:
        return "the MMSE now stays stable on nearly singular channels at the highest Eb/N0"
    return None
