"""The received samples that an estimator reads."""

import numpy as np
import tensorflow as tf

from sionna_afdm.core import pad_last_axis
from sionna_afdm.frame import Frame


class Rows:
    """The samples of each segment after any prefix, including the echoes in any zero padding.

    Attributes:
        indices: The indices of these samples among the frame's T samples.
        tail: How many of these samples per segment lie in the padding.
        is_tail: For each of these samples, whether it lies in the padding.
    """

    def __init__(self, frame: Frame, num_taps: int) -> None:
        self._frame, self.indices = frame, frame.rows(num_taps)
        length = len(self.indices) // frame.num_blocks
        self.tail = length - frame.block_size
        self.is_tail = np.arange(len(self.indices)) % length >= frame.block_size

    def of(self, r: tf.Tensor) -> tf.Tensor:
        """The rows of ``r [..., T]``."""
        frame = self._frame
        return frame.on_blocks(
            lambda x: x[..., frame.prefix_length : frame.num_active + self.tail], r
        )

    def restore(self, y: tf.Tensor) -> tf.Tensor:
        """``[..., T]``, with the rows ``y`` in their places and zeros between them."""
        frame = self._frame
        after = frame.block.num_samples - frame.num_active - self.tail
        return frame.on_blocks(lambda x: pad_last_axis(x, frame.prefix_length, after), y)
