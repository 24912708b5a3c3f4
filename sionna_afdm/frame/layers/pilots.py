"""Data symbols to a whole frame, and back."""

import tensorflow as tf

from sionna_afdm.core.batch import check_size
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.saving import register
from sionna_afdm.frame.layers.base import FrameLayer


@register
class PilotInserter(FrameLayer):
    """Place the data symbols around the frame's pilots and their zeros, or add the pilots to them.

    Input: complex ``[..., frame.num_data_symbols]``. Output: complex ``[..., N]``.

    >>> pilots = afdm.EmbeddedPilots(max_delay=1, max_doppler=0, energy=4)
    >>> frame = afdm.Frame(afdm.AFDM(5, max_doppler=0), guard_length=1, pilots=pilots)
    >>> afdm.PilotInserter(frame)([1, -1]).numpy().real
    array([ 0.,  2.,  0.,  1., -1.], dtype=float32)
    """

    def call(self, x: tf.Tensor) -> tf.Tensor:
        """Insert the pilots."""
        frame = self.frame
        check_size("x", x, frame.num_data_symbols, "the data symbols", "Map that many per frame.")
        if frame.pilots is None:
            return self._complex(x)
        self._check_antennas("x", x, frame.stream_shape)
        return frame.insert_pilots(self._complex(x))


@register
class DataExtractor(FrameLayer):
    """Keep the data positions of an equalizer's ``x_hat`` or ``no_eff``.

    Input: real or complex ``[..., N]``. Output: ``[..., frame.num_data_symbols]``.

    A complex input is taken as a symbol estimate: the layer subtracts any superimposed pilots, and
    scales the result so that data symbols have unit energy. A real input is taken as a variance,
    and is scaled to match.
    """

    def call(self, x: tf.Tensor) -> tf.Tensor:
        """Drop the pilots and their zeros."""
        frame = self.frame
        check_size("x", x, frame.num_subcarriers, "all symbols", "Pass the equalizer's output.")
        if x.dtype.is_complex and frame.has_superimposed_pilots:
            self._check_antennas("x", x, frame.stream_shape)
            x -= as_tensor(frame.pilot_symbols, x.dtype)
        if frame.data_power != 1:
            x *= frame.data_power ** (-0.5 if x.dtype.is_complex else -1)
        return tf.gather(x, frame.data_indices, axis=-1) if frame.has_reserved_symbols else x
