"""Measures the distortion of the front ends, so that the receiver can allow for it."""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.front_end.chain import FrontEndChain
from sionna_afdm.channel.front_end.placement import Clock
from sionna_afdm.core import Batch, as_tensor, require_numbers, trial_run
from sionna_afdm.core.inspection.members import generators_of
from sionna_afdm.link.layout import Layout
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
        rest = require_numbers(rest, "the samples at a front end")
        power = rest / (kernels.abs2(gain) + rest / (_LARGEST_POWER * energy) + tiny)
        return cls(tf.squeeze(gain, axes), tf.squeeze(power, axes))

    def undo_gain(self, y: tf.Tensor) -> tf.Tensor:
        """``x + distortion``, for a fit over the last axis."""
        size = kernels.abs2(self.gain) + kernels.tiny(self.power.dtype)
        return y * kernels.scale(tf.math.conj(self.gain), 1 / size)[..., None]


#: This many samples give the power of a front end's distortion to within a few percent.
_TRIAL_SAMPLES = 2**14
#: One front end undoes another if it leaves at most this share of the other's distortion.
_MOST_LEFT = 0.5


class Timeline(NamedTuple):
    """When a link sends some blocks, and what it knows of the front ends at that time.

    Attributes:
        sending: The clock of the transmitter's front end, for the blocks' own frames.
        receiving: The clock of the receiver's front end.
        common_phases: For a receiver that is told the channel, the phasor by which the
            transmitter's oscillators have turned each frame and antenna.
    """

    sending: Clock | None = None
    receiving: Clock | None = None
    common_phases: tf.Tensor | None = None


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
    """The taps ``h``, times ``gains`` that broadcast to their leading axes."""
    leading = h.batch_shape
    scaled = h.merge_pairs().scale(tf.reshape(tf.broadcast_to(gains, leading), [-1]))
    return scaled.rebatch(lambda x, rank: kernels.reshape(x, [*leading, *x.shape[-rank:]]))


def _gaussian(shape: tuple[int, ...], dtype: tf.DType) -> tf.Tensor:
    """Fixed Gaussian samples, with a mean power of exactly 1 along the last axis."""
    x = np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]
    return as_tensor(x / np.sqrt(np.mean(abs(x) ** 2, -1, keepdims=True)), dtype)


class FrontEnds:
    """The front ends that a receiver allows for.

    Args:
        transmitter: The transmitter, if it has a front end.
        receiving: The receiver's own front end.
        is_estimated: Whether the receiver estimates the channel from the samples. The estimate then
            includes the front ends' gains, and the front ends that are linear.
    """

    def __init__(
        self,
        layout: Layout,
        transmitter: Transmitter | None,
        receiving: FrontEndChain | None,
        is_estimated: bool,
    ) -> None:
        self._layout, self._transmitter = layout, transmitter
        self._receiving, self._is_estimated = receiving, is_estimated
        self._cancel = False
        if transmitter is not None and receiving is not None and not is_estimated:
            with trial_run(generators_of([transmitter, receiving.parts()])):
                self._cancel = self._undoes(transmitter, receiving)

    def _fit_each(self, x: tf.Tensor, y: tf.Tensor) -> Distortion:
        """Fit a gain and a distortion power to each frame and antenna."""
        return Distortion.between(self._layout.active(x), self._layout.active(y), [-1])

    def _fit_all(self, x: tf.Tensor, y: tf.Tensor) -> Distortion:
        """Fit a gain and a distortion power to each antenna, over all frames."""
        layout = self._layout
        antennas = x.shape[-2] if layout.frame.antenna_shape else 1
        shape = -1, antennas, layout.frame.num_sent
        x, y = (tf.reshape(layout.active(signal), shape) for signal in (x, y))
        return Distortion.between(x, y, [0, 2])

    def _trial(
        self, transmitter: Transmitter, num_samples: int, clock: Clock | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Fixed blocks with ``num_samples`` in all, before and after the front end."""
        layout = self._layout
        blocks = math.ceil(num_samples / (layout.num_frames * layout.frame.num_sent))
        bits = np.random.default_rng(0).integers(0, 2, (blocks * layout.words_per_block, layout.n))
        return transmitter.rehearse(as_tensor(bits, transmitter.rdtype), clock)

    def _undoes(self, transmitter: Transmitter, receiving: FrontEndChain) -> bool:
        """Whether the receiver's front end undoes the transmitter's, if a cable joins the two."""
        frame = self._layout.frame
        s, sent = self._trial(transmitter, _TRIAL_SAMPLES)
        if frame.antenna_shape:
            cables = np.arange(frame.antennas.rx) % frame.antennas.tx
            s, sent = (tf.gather(x, cables, axis=-2) for x in (s, sent))
        left = np.mean(kernels.abs2(self._layout.active(receiving(sent) - s)))
        return bool(left < _MOST_LEFT * np.mean(self._fit_each(s, sent).power))

    def _guard_residual(self, d: tf.Tensor, distortion: Distortion) -> tf.Tensor:
        """``[T]``: how far the distortion ``d`` is from having a correct guard, per sample."""
        frame = self._layout.frame
        d = tf.reshape(d, [-1, frame.num_samples])
        errors = kernels.abs2(d - frame.add_guard(frame.remove_guard(d)))
        power = tf.reduce_mean(kernels.abs2(distortion.gain) * distortion.power)
        return tf.math.divide_no_nan(tf.reduce_mean(errors, 0), power * frame.num_subcarriers)

    @property
    def needs_common_phases(self) -> bool:
        """Whether the true taps would lack a phase that runs on in the transmitter's front end."""
        chain = self._transmitter and self._transmitter.chain()
        return bool(chain and chain.drifts) and not self._is_estimated and not self._cancel

    def common_phases(self, s: tf.Tensor, sent: tf.Tensor) -> tf.Tensor:
        """The phasor by which each frame and antenna of ``sent`` is turned against ``s``."""
        return tf.stop_gradient(tf.sign(self._fit_each(s, sent).gain))

    def _of_transmitter(
        self, transmitter: Transmitter, timeline: Timeline
    ) -> tuple[Distortion, tf.Tensor]:
        """The transmitter's distortion and ``guard_residual``, as means over trial frames.

        A receiver can know only these means.
        """
        s, y = self._trial(transmitter, _TRIAL_SAMPLES, timeline.sending)
        expected = s
        if self._is_estimated:  # Each frame's estimate has the filters, and its own phase error.
            expected = transmitter.chain().filter(s, timeline.sending)  # type: ignore[union-attr]
            y = self._fit_each(expected, y).undo_gain(y)
        elif timeline.common_phases is not None:
            y *= tf.math.conj(self.common_phases(s, y))[..., None]
        distortion = self._fit_all(expected, y)
        return distortion, self._guard_residual(y - distortion.gain[:, None] * expected, distortion)

    def _mean_power(self, r: tf.Tensor) -> tf.Tensor:
        """The power of each frame, over its active samples and its antennas."""
        return self._mean_over_antennas(tf.reduce_mean(kernels.abs2(self._layout.active(r)), -1))

    def _mean_over_antennas(self, values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(values, -1) if self._layout.frame.rx_shape else values

    def _end_to_end(
        self, r: tf.Tensor, h: kernels.Taps, no: tf.Tensor, timeline: Timeline
    ) -> Corrected:
        """Measure the noise on a known block, which passes both front ends and the same taps."""
        assert self._transmitter is not None
        assert self._receiving is not None
        frame = self._layout.frame
        frames = Batch(r, 1 + len(frame.rx_shape))
        taps = h.rebatch(lambda x, rank: frames.flatten(x, rank + len(frame.antenna_shape), "h"))

        def echoes(s: tf.Tensor) -> tf.Tensor:
            copies = frames.flatten(s[0], 1 + len(frame.tx_shape))
            return frames.restore(kernels.propagate(copies, taps))

        ideal, real = map(echoes, self._trial(self._transmitter, 1, timeline.sending))
        deviation = tf.sqrt(no)[..., None, None] if frame.rx_shape else tf.sqrt(no)[..., None]
        noise = kernels.scale(_gaussian((*frame.rx_shape, frame.num_samples), r.dtype), deviation)
        measured = self._mean_power(self._receiving.apply(real + noise, timeline.sending) - ideal)
        y = self._receiving.apply(r, timeline.receiving)
        return Corrected(y, h, measured, tf.zeros_like(measured))

    def _through_own(
        self, chain: FrontEndChain, r: tf.Tensor, no: tf.Tensor, clock: Clock | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The samples after the receiver's front end, and their noise with the distortion."""
        y, expected = chain.apply(r, clock), r
        if self._is_estimated:  # The filters stay in the samples, so they scale the noise too.
            noise = _gaussian((1, *r.shape[1:]), r.dtype)
            filtered = chain.filter(tf.concat([noise, r], 0), clock and clock._replace(keys=None))
            before, after = (tf.reduce_mean(self._mean_power(x)) for x in (noise, filtered[:1]))
            expected, no = filtered[1:], no * after / before
        own = self._fit_each(expected, y)
        return own.undo_gain(y), no + self._mean_over_antennas(own.power)

    def receive(
        self, r: tf.Tensor, h: kernels.Taps | None, no: tf.Tensor, timeline: Timeline
    ) -> Corrected:
        """Run the receiver's front end on ``r``, and allow for the distortion at both ends."""
        if no.shape.rank and self._layout.frame_shape:
            no = no[:, None]
        if self._cancel and h is not None:
            return self._end_to_end(r, h, no, timeline)
        if self._receiving is not None:
            r, no = self._through_own(self._receiving, r, no, timeline.receiving)
        if self._transmitter is None:
            return Corrected(r, h, no, tf.zeros_like(no))
        sent, guard_residual = self._of_transmitter(self._transmitter, timeline)
        signal = tf.nn.relu(self._mean_power(r) - no)
        echoes = signal * tf.reduce_mean(sent.power / (1 + sent.power))
        gains = sent.gain
        if (phases := timeline.common_phases) is not None:
            gains *= phases[..., None, :] if self._layout.frame.antenna_shape else phases
        h = None if h is None else _times_gains(h, gains)
        return Corrected(r, h, no, echoes, sent.power, guard_residual)
