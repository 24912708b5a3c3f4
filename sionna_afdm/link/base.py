"""What a ``Link`` and an ``OFDMSlot`` share: the path of a batch from random bits to decisions."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.core.batch import Batch
from sionna_afdm.core.compat.processes import check_not_forked
from sionna_afdm.core.layer import HasPrecision
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.link.batch_size import batch_shape, fitting_batch_size
from sionna_afdm.link.estimator_range import EstimatorRange
from sionna_afdm.link.harq import Harq
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.overconfidence import Overconfidence
from sionna_afdm.link.probes import probe, probe_taps
from sionna_afdm.link.receiver import Receiver
from sionna_afdm.link.transmitter import Transmitter

#: While a graph is traced, its Eb/N0 is unknown. The distortion is then checked up to this Eb/N0.
_HIGHEST_USUAL_DB = 40.0


@dataclasses.dataclass(frozen=True, eq=False)
class SignalPath:
    """A link's transmitter, channel and receiver, and an estimate of the memory per block."""

    transmitter: Transmitter
    channel: Callable[..., tuple[tf.Tensor, kernels.Taps]]
    receiver: Receiver
    #: The layer behind ``channel``.
    channel_layer: DoublySelectiveChannel
    bytes_per_block: int
    front_end_checks: tuple[Overconfidence | EstimatorRange, ...] = ()
    harq: Harq | None = None

    def deliver(self, codewords: tf.Tensor, no: tf.Tensor, soft: bool = True) -> tf.Tensor:
        """Send ``codewords [words, n]`` once. Return their LLRs if ``soft``, or else decisions."""
        s, phases = self.transmitter.emit(codewords)
        r, h = self.channel(s, no)
        h, r = probe_taps("taps", h), probe("channel", as_tensor(r, self.receiver.cdtype))
        return self.receiver.receive(r, h, no, soft, phases)


class LinkBase(HasPrecision):
    """A link that ``sweep`` may compile, and can recognise by its config."""

    _signal_path: SignalPath
    weights: list[Any]
    ebnodb2no: Callable[[Any], tf.Tensor]

    @property
    def signal_path(self) -> SignalPath:
        """The link's transmitter, channel and receiver."""
        return self._signal_path

    @property
    def is_its_signal_path(self) -> bool:
        """Whether a call only sends random bits along ``signal_path``. A subclass may do more."""
        return self.inherits(LinkBase, "call") and self.inherits(keras.Model, "__call__")

    @property
    def peak_spectral_efficiency(self) -> float:
        """The spectral efficiency in bit/s/Hz if no block is lost.

        The bits that a codeword leaves free in its last frame count as bits of other codewords.
        """
        layout, code = self._signal_path.transmitter.layout, self._signal_path.transmitter.code
        frame, bits = layout.frame, layout.bits_per_stream * layout.frame.num_streams
        return (
            bits * code.k / code.n - frame.num_streams * frame.num_side_bits
        ) / frame.num_samples

    def default_batch_size(self) -> int:
        """The batch size that ``sweep`` takes unless it is given one."""
        path = self._signal_path
        channel, layout = path.channel_layer, path.transmitter.layout
        if fixed := channel.source.model.fixed_batch_size:
            return max(fixed // (1 if channel.continuous else layout.num_frames), 1)
        return fitting_batch_size(path.bytes_per_block)

    def check_distortion(self, ebno_db: Any) -> None:
        """Warn if the front ends spoil the decoding or the estimate at these Eb/N0."""
        if not self._signal_path.front_end_checks:
            return
        known = tf.get_static_value(ebno_db)
        highest_db = _HIGHEST_USUAL_DB if known is None else float(np.max(known))
        with tf.init_scope():
            no_at_0_db = float(self.ebnodb2no(0.0))
            for each in self._signal_path.front_end_checks:
                each.check(highest_db, no_at_0_db)

    def call(
        self,
        batch_size: Any,
        ebno_db: Any,
        soft: bool = False,
        training: bool | None = None,
        *,
        count_transmissions: bool = False,
    ) -> tuple[tf.Tensor, ...]:
        """Simulate ``batch_size`` blocks, and return the sent bits and the decisions.

        Args:
            batch_size: The number of blocks, or a shape.
            ebno_db: Eb/N0 in dB. It may vary along the leading axes of ``batch_size``.
            soft: Return the sent bits after any encoder, and their LLRs before any decoder.
            training: Keras passes this flag on to the Keras layers among the parts.
            count_transmissions: Also return how often each block was sent, as a third result.
        """
        check_not_forked()
        path, code = self._signal_path, self._signal_path.transmitter.code
        blocks = batch_shape(batch_size, path.bytes_per_block)
        words = [*blocks, *path.transmitter.layout.word_shape]
        no = self.ebnodb2no(as_tensor(ebno_db, tf.float64))
        if not soft:
            self.check_distortion(ebno_db)
        if no.shape.rank:
            no = Batch(tf.zeros(blocks), 0).variance(no, "ebno_db")

        b = random_bits(math.prod(words), code.k, self.rdtype)
        c = probe("encoder", code.encode(b))
        if soft or path.harq is None:
            found, counts = path.deliver(c, no, soft), None
        else:
            found, counts = path.harq.finish(b, path.deliver(c, no), no, path.deliver)
            found = probe("decoder", found)

        sent, found = (kernels.reshape(x, [*words, x.shape[-1]]) for x in (c if soft else b, found))
        if not count_transmissions:
            return sent, found
        return (
            sent,
            found,
            tf.ones(blocks, tf.int32) if counts is None else tf.reshape(counts, blocks),
        )
