"""The mean and variance of the sent samples, given what is known about the data."""

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Batch, as_tensor, check_size
from sionna_afdm.frame import Frame
from sionna_afdm.frame.energy import UNINFORMED
from sionna_afdm.receiver.equalization import alphabet

Moments = tuple[tf.Tensor, tf.Tensor]
#: A slope is kept this far below 1, and its level is found in this many steps.
_LEAST_GAP, _NEWTON_STEPS = 1e-3, 4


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

    def _posterior(
        self, x: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None, phases: tf.Tensor | None
    ) -> Moments:
        """The mean and the variance of each data symbol, ``[B tx, N]``."""
        assert self._assumed is not None
        frame = self._frame
        x, no_eff = self._by_stream(x), self._by_stream(no_eff)
        if phases is None:
            return alphabet.posterior(self._assumed, frame, x, no_eff, prior)
        phases = self._by_stream(frame.spread(phases))
        mapped = x * tf.math.conj(phases)
        mean, variance = alphabet.posterior(self._assumed, frame, mapped, no_eff, prior)
        return mean * phases, variance

    def _by_stream(self, x: tf.Tensor) -> tf.Tensor:
        return kernels.reshape(x, [-1, self._frame.num_subcarriers])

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
        no_eff = tf.ones_like(zeros, llr.dtype) * UNINFORMED
        return self._of_moments(*self._posterior(zeros, no_eff, llr, phases))

    def _of_data(self, x_hat: tf.Tensor, no_eff: tf.Tensor) -> Moments:
        """An equalizer's results without any pilots, for data of unit energy: ``[B tx, N]``."""
        frame = self._frame
        if frame.has_superimposed_pilots:
            x_hat -= as_tensor(frame.pilot_symbols, self._dtype)
        x_hat, no_eff = x_hat * frame.data_power**-0.5, no_eff / frame.data_power
        return self._by_stream(x_hat), self._by_stream(no_eff)

    def of_estimates(
        self, x_hat: tf.Tensor, no_eff: tf.Tensor, phases: tf.Tensor | None
    ) -> Moments:
        """The posterior, from an equalizer's results."""
        return self._of_moments(*self._posterior(*self._of_data(x_hat, no_eff), None, phases))

    def extrinsic(self, x_hat: tf.Tensor, no_eff: tf.Tensor, phases: tf.Tensor | None) -> Moments:
        """What the alphabet adds to an equalizer's results, as in expectation propagation.

        The posterior mean follows ``x_hat`` with the mean slope α, and so repeats the errors of the
        taps that gave ``x_hat``. ``(mean - α x_hat) / (1 - α)`` does not follow those errors. It is
        0 if the alphabet cannot be seen in the noise, and the sent symbol if decisions are safe.
        """
        x, no_eff = self._of_data(x_hat, no_eff)
        no_eff = kernels.as_divisor(no_eff + kernels.tiny(no_eff.dtype))
        mean, variance = self._posterior(x, no_eff, None, phases)
        slope = self._slopes(variance / no_eff, 1 / (1 + no_eff))
        gain = 1 / tf.maximum(1 - slope, _LEAST_GAP) * self._frame.data_mask
        mean = kernels.scale(mean - kernels.scale(x, slope), gain)
        return self._of_moments(mean, no_eff * slope * gain)

    def _slopes(self, found: tf.Tensor, of_gaussian: tf.Tensor) -> tf.Tensor:
        """Slopes with the mean of ``found``: all equal, but none above that ``of_gaussian``."""

        def mean(x: tf.Tensor) -> tf.Tensor:
            total = tf.reduce_sum(x * self._frame.data_mask, 1, keepdims=True)
            return total / self._frame.num_data_symbols

        level = target = mean(found)
        for _ in range(_NEWTON_STEPS):
            share = mean(tf.cast(level < of_gaussian, level.dtype))
            level += (target - mean(tf.minimum(level, of_gaussian))) / tf.maximum(share, 0.05)
        return tf.minimum(level, of_gaussian)
