"""What a ``Link`` and an ``OFDMSlot`` share: a batch, from random bits to decisions."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm import kernels
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.coding.fec.rate_matching import Versions
from sionna_afdm.core import Batch, Size, as_tensor, weights_of
from sionna_afdm.core.compat.processes import check_not_forked
from sionna_afdm.link import trial
from sionna_afdm.link.batch_size import batch_shape, fitting_batch_size
from sionna_afdm.link.end import without_layers
from sionna_afdm.link.harq import Harq
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.options import HasOptions, Options
from sionna_afdm.link.path import SET_BY_LINK, SignalPath
from sionna_afdm.link.pilot_range import check_pilot_range
from sionna_afdm.link.scheme import ALTERNATIVES, as_stored
from sionna_afdm.link.stage_energy import EnergyGain


@dataclasses.dataclass(frozen=True, eq=False)
class _Setup:
    """What a call needs. Keras does not look inside, as the link shows it the parts themselves."""

    path: SignalPath
    harq: Harq | None
    energy_gain: EnergyGain
    bytes_per_block: int


class LinkBase(HasOptions):
    """A link that ``sweep`` may compile, and can recognise by its config."""

    alternative_arguments = ALTERNATIVES
    weights: list[keras.Variable]
    #: ``no`` at an Eb/N0 in dB, if the stages send the energy that the frame states.
    _nominal_no: Callable[[ArrayLike], tf.Tensor]

    def _use(self, path: SignalPath, rv: Versions | None) -> None:
        """Send all batches along ``path``, after a trial of it."""
        harq, size = None, path.bytes_per_block
        if rv is not None:
            harq = Harq(rv, path)
            size += 2 * len(rv) * path.scheme.code.n * self.rdtype.size
        trial.try_out(path)
        check_pilot_range(path)
        self._setup = _Setup(path, harq, EnergyGain(path.transmitter), size)

    def _parts(self) -> dict[str, Any]:
        """All parts by name. Their order is that of the weights in saved files, so keep it."""
        path = self.signal_path
        transmitter, receiver, code = path.transmitter, path.receiver, path.scheme.code
        sending = ("mapper", "inserter", "modulator", "guard")
        return {name: transmitter.stages.get(name) for name in sending} | {
            "channel": path.channel,
            "estimator": receiver.estimator,
            "equalizer": receiver.equalizer,
            "extractor": receiver.extractor,
            "demapper": receiver.demapper,
            "encoder": code.encoder,
            "decoder": code.decoder,
            "interleaver": code.interleaver,
            "tx_front_end": transmitter.tx_front_end,
            "rx_front_end": receiver.rx_front_end,
        }

    def _weights_outside_layers(self) -> list[keras.Variable]:
        """The weights of those parts that are not Keras layers."""
        scheme = self.signal_path.scheme
        coders = (scheme.code.encoder, scheme.code.decoder)
        blocks = [x for x in coders if not isinstance(x, keras.layers.Layer)]
        parts = [scheme.constellation, *tf.nest.flatten(list(self._parts().values()))]
        return weights_of([*blocks, *without_layers(parts), scheme.modulation, scheme.code.code])

    def _options_of_path(self) -> Options:
        path = self.signal_path
        options = {**path.transmitter._options, **path.receiver._options}  # noqa: SLF001
        return {name: x for name, x in options.items() if name not in SET_BY_LINK}

    def arguments(self) -> Options:
        """What the constructor needs to build an equal link."""
        return as_stored(super().arguments())

    def replace(self, **changes: Any) -> Any:
        """A new link with these arguments changed, and all others kept.

        The parts that were given as arguments are shared, and so are their weights. A new
        ``model`` keeps the options of the link's channel layer, such as ``normalize``.
        """
        layer = self._options["model"]
        if isinstance(layer, DoublySelectiveChannel) and self._takes("model"):
            of_layer = {x: changes[x] for x in ("frame", "model", "precision") if x in changes}
            if of_layer and not isinstance(changes.get("model"), DoublySelectiveChannel):
                changes["model"] = layer.replace(**of_layer)
        return super().replace(**changes)

    @property
    def signal_path(self) -> SignalPath:
        """The link's transmitter, channel and receiver."""
        return self._setup.path

    @property
    def bytes_per_block(self) -> int:
        """An estimate of the memory that a batch needs for each of its blocks."""
        return self._setup.bytes_per_block

    @property
    def peak_spectral_efficiency(self) -> float:
        """The spectral efficiency in bit/s/Hz if no block is lost.

        The bits that a codeword leaves free in its last frame count as bits of other codewords.
        """
        scheme = self.signal_path.scheme
        frame, layout = scheme.frame, scheme.layout
        bits_per_stream = layout.bits_per_stream * scheme.coderate - frame.num_side_bits
        return frame.num_streams * bits_per_stream / frame.num_samples

    def ebnodb2no(self, ebno_db: ArrayLike) -> tf.Tensor:
        """The noise variance ``no`` that gives this link the Eb/N0 ``ebno_db``, in dB."""
        no, gain = self._nominal_no(ebno_db), self._setup.energy_gain()
        return no if gain is None else gain * no

    def default_batch_size(self) -> int:
        """The batch size that ``sweep`` takes unless it is given one."""
        return self.signal_path.fixed_batch_size or fitting_batch_size(self.bytes_per_block)

    def call(
        self,
        batch_size: Size | Sequence[int],
        ebno_db: ArrayLike,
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
        self.check_may_be_used()
        path, harq = self._setup.path, self._setup.harq
        code, layout = path.scheme.code, path.scheme.layout
        blocks = batch_shape(batch_size, self._setup.bytes_per_block)
        no = self.ebnodb2no(as_tensor(ebno_db, tf.float64))
        if no.shape.rank:
            no = Batch(tf.zeros(blocks), 0).variance(no, "ebno_db")

        bits = random_bits(math.prod(blocks) * layout.words_per_block, code.k, self.rdtype)
        codewords = code.encode(bits)
        if soft or harq is None:
            found, counts = path.send(codewords, no, soft), None
        else:
            found, counts = harq.finish(bits, path.send(codewords, no), no)

        sent = codewords if soft else bits
        shape = [*blocks, *layout.word_shape, sent.shape[-1]]
        results = kernels.reshape(sent, shape), kernels.reshape(found, shape)
        if not count_transmissions:
            return results
        counts = tf.ones(blocks, tf.int32) if counts is None else tf.reshape(counts, blocks)
        return *results, counts
