"""A whole link, from random bits to decisions."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import keras
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm import kernels
from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.models.adapter import AnyModel
from sionna_afdm.coding.fec.rate_matching import checked_versions
from sionna_afdm.core import Batch, Size, as_tensor, checks, register, weights_of
from sionna_afdm.core.compat.processes import check_not_forked
from sionna_afdm.frame import Frame
from sionna_afdm.frame.energy import energy_ratio
from sionna_afdm.link import sharing, stored_defaults, trial
from sionna_afdm.link.batch_size import batch_shape, fitting_batch_size
from sionna_afdm.link.end import without_layers
from sionna_afdm.link.harq import Harq
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.options import Options, takes_options_of
from sionna_afdm.link.path import SET_BY_LINK, SignalPath, as_channel, connect
from sionna_afdm.link.pilot_range import check_pilot_range
from sionna_afdm.link.receiver import Receiver
from sionna_afdm.link.scheme import ALTERNATIVES, Scheme, Stage, as_stored
from sionna_afdm.link.stage_energy import EnergyGain
from sionna_afdm.link.training import TrainableLink
from sionna_afdm.link.transmitter import Transmitter


@dataclasses.dataclass(frozen=True, eq=False)
class _Setup:
    """What a call needs. Keras does not look inside, as the link shows it the parts themselves."""

    path: SignalPath
    harq: Harq | None
    energy_gain: EnergyGain
    #: The mean energy of the modulation's symbols, as the frame counts it.
    energy_ratio: float
    bytes_per_block: int


@register
@takes_options_of(Scheme, Transmitter, Receiver, without=SET_BY_LINK)
class Link(TrainableLink):
    """Simulates a whole link: random bits, code, mapper, waveform, channel and receiver.

    ``link(batch_size, ebno_db)`` sends ``batch_size`` blocks at an Eb/N0 in dB. A block is one
    codeword, or one frame if there is no code. The call returns ``b, b_hat``: the k information
    bits of each block and the receiver's decisions on them, both ``[batch_size, k]``. So a link can
    be passed to ``sweep`` and to Sionna's ``sim_ber``. ``batch_size`` may also be a shape, and
    ``ebno_db`` may vary along the leading axes of that shape.

    With ``soft=True``, the call returns the n sent bits of each block and their LLRs before any
    decoder, both ``[batch_size, n]``. ``compile`` and ``fit`` train the link's weights on these two
    outputs.

    All frames of a block, and all its retransmissions, see one evolving channel, and the front ends
    run on from one to the next. Different blocks are independent.

    A codeword takes as many frames as it needs, and random bits fill the rest of the last frame.
    These bits stand for other codewords, so their energy does not count towards Eb. Eb is measured
    at the input of ``tx_front_end``, or at its output if that has more energy. N0 is measured at
    the input of ``rx_front_end``.

    A link is a ``Transmitter``, a ``DoublySelectiveChannel`` and a ``Receiver``, which it shows as
    ``transmitter``, ``channel`` and ``receiver``. It does not change once it is built:
    ``link.replace(equalizer=other)`` returns a new link.

    Args:
        frame: The ``Frame``, which sets the waveform, the guard, the pilots and the antennas.
        model: A channel model. To set the channel's options, give a ``DoublySelectiveChannel``.
        equalizer: An ``Equalizer``, a ``Detector`` or any callable ``(r, h, no)``. The default is
            ``BandedMMSEEqualizer``.
        num_bits_per_symbol: 1 is BPSK, and larger values are square QAM. The default comes from the
            constellation, the equalizer or the ``code``, and is otherwise 2.
        encoder: ``LDPC5GEncoder``, one of Sionna's encoders, or your own.
        decoder: The decoder that matches ``encoder``.
        interleaver: One of Sionna's interleavers, over the bits of a codeword.
        num_info_bits: The number k of information bits per block, for an encoder that takes any
            length. By default the codeword fills one frame.
        constellation: A Sionna ``Constellation``, in place of BPSK or QAM. It is sent at unit mean
            energy.
        csi: The receiver's channel state information. ``"perfect"`` gives the receiver the true
            taps. ``"estimated"`` estimates them from the frame's pilots. ``"refined"`` also uses
            the detected data and, with superimposed pilots, iterates with the decoder. You can also
            give an estimator, such as ``NoisyCSI``.
        num_turbo_iter: The number of rounds of detection and decoding. With 1, the decoder gives no
            feedback to the equalizer.
        tx_front_end: A callable on the frame's T samples ``[..., T]``, or a list of such callables.
            It runs just before the channel.
        rx_front_end: Like ``tx_front_end``, but it runs just after the channel and its noise.
        per_stream: If true, each stream carries its own codeword, as separate users do. The
            outputs are then ``[batch_size, streams, k]``. By default one codeword spans all
            streams.
        stages: A dict of layers that replace the link's built-in stages. Its keys may be
            ``"mapper"``, ``"inserter"``, ``"modulator"``, ``"guard"``, ``"extractor"`` and
            ``"demapper"``.
        modulation: A ``Modulation``, in place of the constellation, its mapper and its demapper.
            The default is the equalizer's modulation, if the equalizer has one.
        code: A ``Code``, in place of ``encoder`` and ``decoder``.
        distortion: With ``"known"``, the default, the receiver corrects for the gain of the front
            ends, and counts their distortion as noise. With ``"ignored"``, it does neither.
        rv: For hybrid ARQ (HARQ), the redundancy version of each transmission, such as
            ``(0, 2, 3, 1)``. The first must be 0. A block is sent until it decodes or the versions
            run out. Eb, ``soft``, ``transmitter`` and ``receiver`` refer to the first transmission.
        harq_interval: The seconds from the start of one transmission of a block to that of the
            next. The default is eight times a block's duration. ``math.inf`` gives independent
            channels.

    >>> frame = afdm.Frame(afdm.AFDM(64, max_doppler=1), guard_length=4)
    >>> b, b_hat = afdm.Link(frame, afdm.RayleighPaths([0, 2], max_doppler=1))(10, 60.0)
    >>> b.shape, bool(tf.reduce_all(b == b_hat))
    (TensorShape([10, 128]), True)
    """

    alternative_arguments = ALTERNATIVES
    final_methods: ClassVar = {"__call__": "Override call, or wrap the link in a function."}

    def __init__(
        self,
        frame: Frame,
        model: AnyModel,
        equalizer: Stage | None = None,
        num_bits_per_symbol: int | None = None,
        encoder: Stage | None = None,
        decoder: Stage | None = None,
        *,
        rv: Sequence[int] | None = None,
        harq_interval: float | None = None,
        precision: str | None = None,
        **options: Any,
    ) -> None:
        self._start_keras(keras.Model, precision, False, self._split_keras(options))
        options |= {
            "equalizer": equalizer,
            "num_bits_per_symbol": num_bits_per_symbol,
            "encoder": encoder,
            "decoder": decoder,
        }
        channel = as_channel(frame, model, self.precision)
        path = connect(frame, channel, self.precision, options, has_harq=rv is not None)
        own = self._use(path, rv, harq_interval)
        self.frame = frame
        for name, part in self._parts().items():
            setattr(self, name, part)
        self._outer_weights = self._weights_outside_layers()
        self._close(self._options_of_path() | own | {"model": model})

    def _use(self, path: SignalPath, rv: Sequence[int] | None, interval: float | None) -> Options:
        """Send all batches along ``path``, after a trial of it. Return HARQ's checked options."""
        harq, versions, size = None, None, path.bytes_per_block
        if rv is not None:
            versions = checked_versions(rv)
            harq = Harq(versions, interval, path)
            size += 2 * len(versions) * path.scheme.code.n * self.rdtype.size
        elif interval is not None:
            raise checks.ArgumentError(
                "harq_interval needs retransmissions. Give rv too, such as (0, 2, 3, 1).",
                "harq_interval",
            )
        trial.try_out(path)
        check_pilot_range(path)
        ratio = energy_ratio(path.scheme.frame, path.scheme.modulation)
        self._setup = _Setup(path, harq, EnergyGain(path.transmitter), ratio, size)
        self.built = True
        return {"rv": versions, "harq_interval": harq and harq.interval}

    @property
    def coderate(self) -> float:
        """k / n, where n includes any termination bits."""
        return self.signal_path.scheme.coderate

    @property
    def num_frames(self) -> int:
        """The number of frames in a block."""
        return self.signal_path.scheme.layout.num_frames

    @property
    def transmitter(self) -> Transmitter:
        """The layer from information bits ``[..., k]`` to the samples that enter the channel."""
        return self.signal_path.transmitter

    @property
    def receiver(self) -> Receiver:
        """The layer ``(r, h, no, soft=False)`` from the channel's output to bits, or to LLRs."""
        return self.signal_path.receiver

    def _nominal_no(self, ebno_db: ArrayLike) -> tf.Tensor:
        """``no`` at an Eb/N0 in dB, if the stages send the energy that the frame states."""
        scheme, ratio = self.signal_path.scheme, self._setup.energy_ratio
        rate = scheme.bits_per_symbol * scheme.coderate
        no = scheme.frame.noise_variance(ebno_db, rate, self.precision)
        return no if ratio == 1 else ratio * no

    def _built_arguments(self) -> Options:
        """The parts that a file holds in place of the arguments from which they were built."""
        return {"model": self.channel, "csi": self.estimator or "perfect"}

    def arguments(self) -> Options:
        """What the constructor needs to build an equal link."""
        values = as_stored(super().arguments())
        return values | {
            name: part for name, part in self._built_arguments().items() if name in values
        }

    def get_config(self) -> dict[str, Any]:
        """The constructor arguments, as JSON data. The parts' shared frame is stored once."""
        return sharing.without_frames(super().get_config())

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Link":
        """The link that ``get_config`` of this or an earlier release describes."""
        link = super().from_config(sharing.with_frames(config))
        link._forget_defaults(not config.keys().isdisjoint({"as_given", "harq_interval"}))  # noqa: SLF001
        return link

    def _forget_defaults(self, is_recorded: bool) -> None:
        """Let ``replace`` treat a loaded link like the one that was saved."""
        if not is_recorded:  # Files up to release 0.3 do not say which arguments were given.
            self._restate(stored_defaults.of_link(self.signal_path))
            if self.num_frames == 1 and self.rv is None and not self.channel.continuous:
                self.channel._restate({"continuous": None})  # noqa: SLF001
        if self.channel.has_default_options:
            self._close(dict(self._options) | {"model": self.channel.model})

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

    def replace(self, **changes: Any) -> Any:
        """A new link with these arguments changed, and all others kept.

        The parts that were given as arguments are shared, and so are their weights. A new
        ``model`` keeps the options of the link's channel layer, such as ``normalize``.
        """
        if changes.get("rv", ()) is None and self.harq_interval is not None:
            changes.setdefault("harq_interval", None)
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

        It includes the overhead of guards and pilots. The bits that a codeword leaves free in its
        last frame count as bits of other codewords.
        """
        scheme = self.signal_path.scheme
        frame, layout = scheme.frame, scheme.layout
        bits_per_stream = layout.bits_per_stream * scheme.coderate - frame.num_side_bits
        return frame.num_streams * bits_per_stream / scheme.outer.num_samples

    def ebnodb2no(self, ebno_db: ArrayLike) -> tf.Tensor:
        """The noise variance ``no`` that gives this link the Eb/N0 ``ebno_db``, in dB."""
        no, gain = self._nominal_no(ebno_db), self._setup.energy_gain()
        return no if gain is None else gain * no

    def default_batch_size(self) -> int:
        """The batch size that ``sweep`` takes unless it is given one."""
        return self.signal_path.fixed_batch_size or fitting_batch_size(self.bytes_per_block)

    def _follow_setters(self) -> None:
        """Measure again what a setter of one of Sionna's models has made stale."""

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
        self._follow_setters()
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
            found, counts = harq.send(bits, codewords, no)

        sent = codewords if soft else bits
        shape = [*blocks, *layout.word_shape, sent.shape[-1]]
        results = kernels.reshape(sent, shape), kernels.reshape(found, shape)
        if not count_transmissions:
            return results
        counts = tf.ones(blocks, tf.int32) if counts is None else tf.reshape(counts, blocks)
        return *results, counts
