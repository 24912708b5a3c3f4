"""The base of the receivers that return LLRs or bits."""

from typing import Any

import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.core import checks
from sionna_afdm.core.batch import Batch
from sionna_afdm.core.runtime import require_numbers
from sionna_afdm.equalization.base import Equalizer
from sionna_afdm.frame import Frame
from sionna_afdm.modulation.constellation import default_constellation


class Detector(Equalizer):
    """It searches a constellation, and returns one value for each data bit."""

    def __init__(
        self,
        frame: Frame,
        num_bits_per_symbol: int,
        constellation: Constellation | None,
        use_tail: bool,
        hard_out: bool,
        demapping_method: str,
        precision: str | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, use_tail, precision, **kwargs)
        self.constellation = default_constellation(
            num_bits_per_symbol, constellation, self.precision
        )
        self.num_bits_per_symbol = self.constellation.num_bits_per_symbol
        self.hard_out = checks.flag("hard_out", hard_out)
        self.demapping_method = checks.choice(
            "demapping_method", demapping_method, ("app", "maxlog")
        )
        self._track_weights([frame, self.constellation])
        self._num_symbols = frame.num_streams * frame.num_data_symbols
        self._num_bits = self._num_symbols * self.num_bits_per_symbol

    def _combine(self, logits: tf.Tensor, axis: int) -> tf.Tensor:
        """The logarithm of the summed probabilities, or of the largest."""
        reduce = tf.reduce_logsumexp if self.demapping_method == "app" else tf.reduce_max
        return reduce(logits, axis)

    def _bits(self, batch: Batch, values: tf.Tensor) -> tf.Tensor:
        """A row of LLRs or bits for each frame, with the batch's axes and the antenna's."""
        rows = kernels.reshape(values, [-1, self._num_bits // self.frame.num_streams])
        return self._by_frame(batch, require_numbers(rows, "the detector's metrics"))
