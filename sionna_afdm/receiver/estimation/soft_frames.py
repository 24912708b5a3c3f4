"""The mean and variance of the sent samples, given what is known about the data."""

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Batch, as_tensor, check_size
from sionna_afdm.frame import Frame
from sionna_afdm.frame.energy import UNINFORMED
from sionna_afdm.receiver.equalization import alphabet

Moments = tuple[tf.Tensor, tf.Tensor]


class SoftFrames:
    """Each method returns the expected samples ``[B, tx, T]`` and their variance ``[B, tx]``."""

    def __init__(self, frame: Frame, assumed: alphabet.Alphabet | None, dtype: tf.DType) -> None:
        self._frame, self._assumed, self._dtype = frame, assumed, dtype
        self._item = [*frame.stream_shape, frame.num_subcarriers]

    def _of_moments(self, mean: tf.Tensor, variance: tf.Tensor) -> Moments:
        frame, streams = self._frame, [-1, self._frame.num_streams]
        s = frame.samples_of(frame.add_pilots(kernels.reshape(mean, [-1, *self._item])))
        variance = frame.data_power * tf.reduce_mean(variance, -1)
        return tf.reshape(s, [*streams, frame.num_samples]), tf.reshape(variance, streams)

    def _of_posterior(
        self, x: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None, phases: tf.Tensor | None
    ) -> Moments:
        assert self._assumed is not None
        frame, rows = self._frame, [-1, self._frame.num_subcarriers]
        x, no_eff = kernels.reshape(x, rows), kernels.reshape(no_eff, rows)
        if phases is None:
            return self._of_moments(*alphabet.posterior(self._assumed, frame, x, no_eff, prior))
        phases = kernels.reshape(frame.spread(phases), rows)
        mapped = x * tf.math.conj(phases)
        mean, variance = alphabet.posterior(self._assumed, frame, mapped, no_eff, prior)
        return self._of_moments(mean * phases, variance)

    def _zeros(self, frames: Batch) -> tf.Tensor:
        return frames.broadcast(tf.zeros([], self._dtype), self._item)

    def of_pilots(self, no: tf.Tensor) -> Moments:
        """From the pilots alone, with unknown data. ``no [B]`` gives the number of frames."""
        zeros = self._zeros(Batch(no, 0))
        return self._of_moments(zeros, tf.ones_like(zeros, no.dtype) * self._frame.data_mask)

    def of_llrs(self, llr: tf.Tensor, phases: tf.Tensor | None) -> Moments:
        """From the LLRs of the data bits."""
        assert self._assumed is not None
        size = alphabet.bits_per_stream(self._assumed, self._frame)
        check_size("prior", llr, size, "one LLR per data bit", "Use the demapper's layout.")
        zeros = self._zeros(Batch(llr, len(self._item)))
        return self._of_posterior(zeros, tf.ones_like(zeros, llr.dtype) * UNINFORMED, llr, phases)

    def of_estimates(
        self, x_hat: tf.Tensor, no_eff: tf.Tensor, phases: tf.Tensor | None
    ) -> Moments:
        """From an equalizer's results."""
        frame = self._frame
        if frame.has_superimposed_pilots:
            x_hat -= as_tensor(frame.pilot_symbols, self._dtype)
        x_hat, no_eff = x_hat * frame.data_power**-0.5, no_eff / frame.data_power
        return self._of_posterior(x_hat, no_eff, None, phases)
