"""The front ends of both ends, as a receiver that allows for their distortion sees them."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.adapters.front_end import FrontEndChain
from sionna_afdm.core.batch import Batch
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.link.distortion import Distortion
from sionna_afdm.link.probes import probe
from sionna_afdm.link.transmitter import Transmitter

#: They give the power of a front end's distortion to a few percent.
_TRIAL_SAMPLES = 2**14


class Corrected(NamedTuple):
    """A receiver's inputs, after the front ends' gains and with their distortion as noise.

    Attributes:
        no: For each frame, the noise and the distortion of the receiver's front end.
        echoes: For each frame, the power of the transmitter's distortion after the channel.
        sent_distortion: The transmitter's distortion over its signal, ``[tx]``, if there is any.
    """

    r: tf.Tensor
    h: tf.Tensor | None
    no: tf.Tensor
    echoes: tf.Tensor
    sent_distortion: tf.Tensor | None


def _times_gains(h: tf.Tensor, gains: tf.Tensor) -> tf.Tensor:
    """The taps ``h``, times a gain for each transmit antenna."""
    pairs, leading = kernels.Taps.of(h).merge_pairs(), Batch(h, 2)
    factors = tf.tile(gains, [Batch(pairs.dense, 2).shape[0] // gains.shape[0]])
    return pairs.scale(factors).rebatch(lambda x, _: leading.restore(x)).to_tensor()


@dataclasses.dataclass(frozen=True)
class FrontEnds:
    """A link's transmitter, and the front end of its receiver.

    Attributes:
        is_estimated: Whether the receiver learns the channel from the samples. It then learns the
            gains too, and the front ends that are filters.
    """

    transmitter: Transmitter
    receiving: FrontEndChain | None
    is_estimated: bool

    def _fit(self, chain: FrontEndChain, x: tf.Tensor, y: tf.Tensor, each: bool) -> Distortion:
        """For ``each`` frame and antenna, or else for each antenna over all frames."""
        layout = self.transmitter.layout
        x = chain.filter(x) if self.is_estimated else x
        x, y = (signal[..., : layout.active_length] for signal in (x, y))
        if each:
            return Distortion.between(x, y, [-1])
        antennas = x.shape[-2] if layout.frame.antenna_shape else 1
        x, y = (tf.reshape(signal, [-1, antennas, layout.active_length]) for signal in (x, y))
        return Distortion.between(x, y, [0, 2])

    def _trial_blocks(self) -> int:
        layout = self.transmitter.layout
        return math.ceil(_TRIAL_SAMPLES / (layout.num_frames * layout.active_length))

    def _of_transmitter(self) -> Distortion | None:
        """A receiver does not know the sent frames, so this is the mean over trial frames."""
        transmitter, layout = self.transmitter, self.transmitter.layout
        if (chain := transmitter.chain()) is None:
            return None
        shape = self._trial_blocks() * math.prod(layout.word_shape), layout.n
        bits = as_tensor(np.random.default_rng(0).integers(0, 2, shape), transmitter.rdtype)
        s = transmitter.modulate(bits)
        return self._fit(chain, s, chain(s), each=False)

    def _of_receiver(self) -> Distortion | None:
        """For Gaussian samples at the power that a channel of unit power delivers."""
        layout, frame = self.transmitter.layout, self.transmitter.layout.frame
        if self.receiving is None:
            return None
        shape = self._trial_blocks(), *layout.frame_shape, *frame.rx_shape, frame.num_samples, 2
        parts = np.random.default_rng(0).normal(0, (frame.num_streams / 2) ** 0.5, shape)
        r = as_tensor(parts @ [1, 1j], self.transmitter.cdtype)
        return self._fit(self.receiving, r, self.receiving(r), each=False)

    def ignored_share(self) -> float:
        """What a receiver that ignores the front ends takes for signal, over the signal's power."""
        total = 0.0
        found = [
            (self._of_transmitter(), 1),
            (self._of_receiver(), self.transmitter.layout.frame.num_streams),
        ]
        for distortion, signal_power in found:
            if distortion is not None:
                gain, share = (
                    np.asarray(distortion.gain),
                    np.asarray(distortion.power) / signal_power,
                )
                errors = share if self.is_estimated else abs(gain) ** 2 * share + abs(gain - 1) ** 2
                total += float(errors.mean())
        return total

    def _mean_over_antennas(self, values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(values, -1) if self.transmitter.layout.frame.rx_shape else values

    def receive(self, r: tf.Tensor, h: tf.Tensor | None, no: tf.Tensor) -> Corrected:
        """Run the receiver's front end on blocks ``r``, and allow for both ends."""
        layout = self.transmitter.layout
        if no.shape.rank and layout.frame_shape:
            no = no[:, None]
        if self.receiving is not None:
            y = probe("rx_front_end", self.receiving(r))
            own = self._fit(self.receiving, r, y, each=True)
            r, no = own.undo_gain(y), no + self._mean_over_antennas(own.power)
        sent = self._of_transmitter()
        if sent is None:
            return Corrected(r, h, no, tf.zeros_like(no), None)
        powers = tf.reduce_mean(kernels.abs2(r[..., : layout.active_length]), -1)
        signal = tf.nn.relu(self._mean_over_antennas(powers) - no)
        echoes = signal * tf.reduce_mean(sent.power / (1 + sent.power))
        h = None if h is None else _times_gains(h, sent.gain)
        return Corrected(r, h, no, echoes, sent.power)
