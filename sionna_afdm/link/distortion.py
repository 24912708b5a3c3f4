"""Measures the distortion of the front ends, so that the receiver can allow for it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.front_end.chain import Filters, FrontEndChain
from sionna_afdm.core import as_tensor
from sionna_afdm.link.transmitter import Transmitter

#: The largest distortion power that is reported. It applies when y holds almost nothing of x.
_LARGEST_POWER = 1e6


class Distortion(NamedTuple):
    """The complex gain, and the power of the distortion, which is uncorrelated with x."""

    gain: tf.Tensor
    power: tf.Tensor

    @classmethod
    def between(cls, x: tf.Tensor, y: tf.Tensor, axes: list[int]) -> "Distortion":
        """The least-squares fit over these axes."""
        tiny = kernels.tiny(x.dtype.real_dtype)
        energy = tf.reduce_mean(kernels.abs2(x), axes, keepdims=True) + tiny
        gain = kernels.scale(tf.reduce_mean(y * tf.math.conj(x), axes, keepdims=True), 1 / energy)
        rest = tf.reduce_mean(kernels.abs2(y - gain * x), axes, keepdims=True)
        power = rest / (kernels.abs2(gain) + rest / (_LARGEST_POWER * energy) + tiny)
        return cls(tf.squeeze(gain, axes), tf.squeeze(power, axes))

    def undo_gain(self, y: tf.Tensor) -> tf.Tensor:
        """``x + distortion``, for a fit over the last axis."""
        size = kernels.abs2(self.gain) + kernels.tiny(self.power.dtype)
        return y * kernels.scale(tf.math.conj(self.gain), 1 / size)[..., None]


#: This many samples give the power of a front end's distortion to within a few percent.
_TRIAL_SAMPLES = 2**14


class Corrected(NamedTuple):
    """A receiver's inputs, corrected for the front ends' gains, with their distortion as noise.

    Attributes:
        no: For each frame, the noise and the distortion of the receiver's front end.
        echoes: For each frame, the power of the transmitter's distortion after the channel.
        sent_distortion: The ratio of the transmitter's distortion power to its signal power,
            ``[tx]``, or ``None`` if the transmitter has no front end.
        guard_residual: For each of the frame's T samples, the share of the transmitter's distortion
            that does not have the structure of the guard (a prefix or zeros).
    """

    r: tf.Tensor
    h: kernels.Taps | None
    no: tf.Tensor
    echoes: tf.Tensor
    sent_distortion: tf.Tensor | None = None
    guard_residual: tf.Tensor | None = None


def _times_gains(h: kernels.Taps, gains: tf.Tensor) -> kernels.Taps:
    """The taps ``h``, times a gain for each transmit antenna."""
    pairs, leading = h.merge_pairs(), h.batch_shape
    scaled = pairs.scale(tf.tile(gains, [pairs.batch_shape[0] // gains.shape[0]]))
    return scaled.rebatch(lambda x, rank: kernels.reshape(x, [*leading, *x.shape[-rank:]]))


@dataclasses.dataclass(frozen=True)
class FrontEnds:
    """A link's transmitter, and the front end of its receiver.

    Attributes:
        is_estimated: Whether the receiver estimates the channel from the samples. The estimate then
            includes the front ends' gains, and the front ends that are linear.
    """

    transmitter: Transmitter
    receiving: FrontEndChain | None
    is_estimated: bool

    @property
    def filters(self) -> Filters:
        """The linear parts of the front ends, which a channel estimate includes."""
        return Filters(self.transmitter.chain(), self.receiving)

    def _expected(self, chain: FrontEndChain, x: tf.Tensor) -> tf.Tensor:
        """The chain's output for ``x``, up to a gain, if it had no distortion."""
        return chain.filter(x) if self.is_estimated else x

    def _fit(self, x: tf.Tensor, y: tf.Tensor, each: bool) -> Distortion:
        """Fit a gain and a distortion power per antenna: per frame if ``each``, else over all."""
        layout = self.transmitter.layout
        x, y = map(layout.active, (x, y))
        if each:
            return Distortion.between(x, y, [-1])
        antennas = x.shape[-2] if layout.frame.antenna_shape else 1
        x, y = (tf.reshape(signal, [-1, antennas, layout.active_length]) for signal in (x, y))
        return Distortion.between(x, y, [0, 2])

    def _trial_blocks(self) -> int:
        layout = self.transmitter.layout
        return math.ceil(_TRIAL_SAMPLES / (layout.num_frames * layout.active_length))

    def _guard_residual(self, d: tf.Tensor, distortion: Distortion) -> tf.Tensor:
        """``[T]``: how far the distortion ``d`` is from having a correct guard, per sample."""
        layout, frame = self.transmitter.layout, self.transmitter.layout.frame
        if layout.grid is not None:  # The frame's guard is not sent.
            return tf.zeros([frame.num_samples], d.dtype.real_dtype)
        d = tf.reshape(d, [-1, frame.num_samples])
        errors = kernels.abs2(d - frame.add_guard(frame.remove_guard(d)))
        power = tf.reduce_mean(kernels.abs2(distortion.gain) * distortion.power)
        return tf.math.divide_no_nan(tf.reduce_mean(errors, 0), power * frame.num_subcarriers)

    def _of_transmitter(self) -> tuple[Distortion, tf.Tensor] | tuple[None, None]:
        """The transmitter's distortion and ``guard_residual``, as means over trial frames.

        A receiver can know only these means.
        """
        transmitter, layout = self.transmitter, self.transmitter.layout
        if (chain := transmitter.chain()) is None:
            return None, None
        shape = self._trial_blocks() * layout.words_per_block, layout.n
        bits = as_tensor(np.random.default_rng(0).integers(0, 2, shape), transmitter.rdtype)
        s, _ = transmitter.modulate(bits)
        y = chain(s)
        expected = self._expected(chain, s)
        distortion = self._fit(expected, y, each=False)
        return distortion, self._guard_residual(y - distortion.gain[:, None] * expected, distortion)

    def _of_receiver(self, power: float) -> Distortion | None:
        """The distortion of the receiver's front end, for Gaussian samples of this ``power``."""
        layout, frame = self.transmitter.layout, self.transmitter.layout.frame
        if self.receiving is None:
            return None
        shape = self._trial_blocks(), *layout.frame_shape, *frame.rx_shape, frame.num_samples, 2
        parts = np.random.default_rng(0).normal(0, (power / 2) ** 0.5, shape)
        r = as_tensor(parts @ [1, 1j], self.transmitter.cdtype)
        return self._fit(self._expected(self.receiving, r), self.receiving(r), each=False)

    def ignored_share(self, channel_power: float) -> float:
        """The power of the distortion that a receiver ignores, relative to the signal's power."""
        total = 0.0
        received = channel_power * self.transmitter.frame.antennas.tx
        found = [(self._of_transmitter()[0], 1), (self._of_receiver(received), received)]
        for distortion, signal_power in found:
            if distortion is not None:
                gain, power = map(np.asarray, distortion)
                share = power / signal_power
                errors = share if self.is_estimated else abs(gain) ** 2 * share + abs(gain - 1) ** 2
                total += float(errors.mean())
        return total

    def _mean_over_antennas(self, values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(values, -1) if self.transmitter.layout.frame.rx_shape else values

    def receive(self, r: tf.Tensor, h: kernels.Taps | None, no: tf.Tensor) -> Corrected:
        """Run the receiver's front end on ``r``, and allow for the distortion at both ends."""
        layout = self.transmitter.layout
        if no.shape.rank and layout.frame_shape:
            no = no[:, None]
        if self.receiving is not None:
            y = self.receiving(r)
            own = self._fit(self._expected(self.receiving, r), y, each=True)
            r, no = own.undo_gain(y), no + self._mean_over_antennas(own.power)
        sent, guard_residual = self._of_transmitter()
        if sent is None:
            return Corrected(r, h, no, tf.zeros_like(no))
        powers = tf.reduce_mean(kernels.abs2(layout.active(r)), -1)
        signal = tf.nn.relu(self._mean_over_antennas(powers) - no)
        echoes = signal * tf.reduce_mean(sent.power / (1 + sent.power))
        h = None if h is None else _times_gains(h, sent.gain)
        return Corrected(r, h, no, echoes, sent.power, guard_residual)
