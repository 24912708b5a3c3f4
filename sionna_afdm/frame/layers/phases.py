"""The layer that applies a frame's ``ChirpPhases``."""

from typing import Any

import tensorflow as tf

from sionna_afdm.core.batch import Batch, check_size
from sionna_afdm.core.contracts import checked_output
from sionna_afdm.core.inspection.graphs import guarded
from sionna_afdm.core.saving import register
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layers.base import FrameLayer

_CONTRACT = "ChirpPhases asks for choose(frame, x) -> complex phasors in the shape of x"


@register
class PhaseSelector(FrameLayer):
    """Choose the phases of each frame's data symbols, and apply them. Use it after the mapper.

    Input: complex ``[..., frame.num_data_symbols]``. Outputs: the rotated symbols, and the phasors
    by which they were multiplied. Give the phasors to the receiver as ``phases``, and divide an
    equalizer's estimates by them.

    >>> frame = afdm.Frame(afdm.OFDM(64), guard_length=0, phases=afdm.ChirpPhases(4))
    >>> x, phases = afdm.PhaseSelector(frame)(tf.ones(64))
    >>> bool(tf.reduce_max(abs(afdm.AFDMModulator(frame)(x))) < 3)  # Without them it is 8.
    True
    """

    def __init__(self, frame: Frame, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(frame, precision, **kwargs)
        if frame.phases is None:
            raise ValueError("the frame has no phases. Use Frame(..., phases=ChirpPhases(8)).")
        self._choose = guarded(frame.phases.choose)

    def call(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Choose the phases and apply them. No gradient passes through the choice."""
        frame, item_rank = self.frame, 1 + len(self.frame.stream_shape)
        check_size("x", x, frame.num_data_symbols, "the data symbols", "Map that many per frame.")
        self._check_antennas("x", x, frame.stream_shape)
        batch, x = Batch(x, item_rank), self._complex(x)
        flat = tf.stop_gradient(batch.flatten(x, item_rank))
        chosen = self._choose(frame, flat)
        phases = checked_output(chosen, frame.phases, _CONTRACT, flat.shape, x.dtype)
        phases = tf.stop_gradient(batch.restore(phases))
        return x * phases, phases
